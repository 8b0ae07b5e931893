"""The Brownie model's predictions (Vandergoot 2014, equations 1-3 and 6 of chapter 3), and its variants'."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...engine.padding import CellMaps, Padding
from ...engine.problem import AbstractKernel, Observed, Prediction
from ...likelihood import AbstractDistribution
from ...likelihood.tag_returns import TagReturns, tally
from ...likelihood.tag_variants import ClumpedReturns, ConditionalReturns
from ...observation.tags import TagCohorts, tag_retention
from ...population import exploitation, survival, total_mortality
from ..open_population.tracks import Tracked, padded_tracks
from .padding import TagAxes

LIKELIHOODS = ("multinomial", "conditional", "dirichlet_multinomial")
_BY_FLEET = ("fishing_mortality", "catchability", "selectivity", "reporting", "mixing")


def _year(fishing: Array, natural: Array, reporting: Array) -> tuple[Array, Array]:
    """The share of tags that outlive a year, and the share that each fleet catches and reports."""
    return survival(total_mortality(fishing, natural)), exploitation(fishing, natural) * reporting


class BrownieKernel(AbstractKernel):
    """Rates have the axes (fleet,) region, group, age, year; movement has to_region after those.

    The quantities that `values` has say which form and options the model takes.
    """

    cohorts: TagCohorts
    likelihood: str = eqx.field(static=True)
    moves_first: bool = eqx.field(static=True)
    tracked: Tracked | None = None

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        cohorts, derived = self.cohorts, {}
        first: tuple = None, None
        if "survival" in values:
            surviving, capture = values["survival"], values["recovery_rate"]
        else:
            if "effort" in values:
                derived["fishing_mortality"] = values["catchability"] * values["effort"]
            fishing = (values | derived)["fishing_mortality"] * values["selectivity"]
            natural = values["natural_mortality"]
            surviving, capture = _year(fishing, natural, values["reporting"])
            if "catch_mortality" in values:
                derived["total_mortality"] = total_mortality(fishing * values["catch_mortality"], natural)
            if cohorts.first_year_differs:
                left = 1 - values["release_timing"]
                first = _year(fishing * values["mixing"] * left[None], natural * left, values["reporting"])
        moving, ever = jnp.moveaxis(values["movement"], -1, 1), None
        paths = cohorts.paths(moving, surviving, first[0], self.moves_first)
        at_large = jnp.arange(len(cohorts.age))[:, None] + 0.5  # at the middle of each year's fishing
        if cohorts.first_year_differs:
            at_large -= values["tag_timing"][None] * jnp.where(at_large < 1, 0.5, 1.0)
        retention = tag_retention(values["initial_retention"][None], values["shedding"][None], at_large)
        if cohorts.can_work_backwards:
            kept = jnp.broadcast_to(jnp.exp(-values["shedding"]), retention.shape[1:])
            ever = cohorts.ever_caught(moving, surviving, capture.sum(axis=0), kept, self.moves_first)
            ever *= retention[0][cohorts.tag]
        whole = TagReturns(paths, capture, retention, cohorts, first[1], ever)
        returns: AbstractDistribution = whole
        if self.likelihood != "multinomial":
            clumped = self.likelihood == "dirichlet_multinomial"
            returns = ClumpedReturns(whole, values["dispersion"]) if clumped else ConditionalReturns(whole)
        data = {"recoveries": returns}
        if self.tracked is not None:
            data["histories"] = self.tracked.encounters(
                moving, surviving, first[0], values["detection"], self.moves_first
            )
        return Prediction(data, derived, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        axes, counts, found = TagAxes.of(self.cohorts, pad), observed["recoveries"], {}
        fleets, regions, _, ages, years = counts.by_capture.shape
        for name, each in pad.estimable(cells, but=["effort", "catch_mortality"]).items():
            if name in _BY_FLEET:  # whichever dimensions its rules name
                each = each.widened((fleets, regions, 1, ages, years))
            if name == "detection":
                found[name] = each
            elif each.fixed.ndim == 1:
                found[name] = (axes.cohorts if name == "dispersion" else axes.tags)(each)
            else:
                year = -2 if name == "movement" else -1
                found[name] = axes.groups(axes.years(each, year), year - 2)
        return (
            replace(
                self, cohorts=axes.padded(self.cohorts), tracked=self.tracked and replace(self.tracked, kinds=None)
            ),
            found,
            padded_tracks(observed, pad) | {"recoveries": axes.counts(counts)},
        )

    @property
    def is_linear_in_data(self) -> bool:
        return self.likelihood != "dirichlet_multinomial" and self.tracked is None

    def observing(self, drawn: Observed, observed: Observed) -> dict[str, Any] | None:
        returns = drawn["recoveries"].returns
        same = returns.shape == observed["recoveries"].returns.shape and self.tracked is None
        return {"recoveries": tally(returns, self.cohorts)} if same else None
