"""Murphy's (2006) model: its arguments, predictions and assembly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...engine.padding import CellMaps, Padding
from ...engine.problem import AbstractKernel, Prediction
from ...errors import InputError, refuse_unknown
from ...inference.design import Design, Sampling, Source
from ...inference.model import Rules
from ...io.table import TableLike
from ...labels import Label, Layout
from ...likelihood import Multinomial, Poisson
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, RulesLike
from ...parameters.space import Guess
from ..brownie.data import without_cohorts
from ..builtin import BuiltInModel
from ..rows import assembled
from .data import read_monthly

_LIKELIHOODS = ("hilborn", "mcgarvey", "mcgarvey_by_fleet")
_SURVIVAL = ("natural_mortality", "initial_retention")


class _Kernel(AbstractKernel):
    released: Float[Array, " group"]
    effort: Float[Array, "group season month fleet region"]
    waits: Float[Array, " month"]  # years from the start of each month to that of the next that is modelled
    likelihood: str = eqx.field(static=True)

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        harvest = values["catchability"] * self.effort * values["distribution"]
        reported = (harvest * values["reporting"]).reshape(observed["recoveries"].shape)
        if self.likelihood != "hilborn":
            return Prediction({"recoveries": Multinomial(reported)}, {}, {})
        monthly = jnp.log1p(-harvest.sum(axis=(3, 4))) - values["natural_mortality"] * self.waits[None, None]
        monthly = monthly.reshape(len(monthly), -1)
        alive = (self.released * values["initial_retention"])[:, None] * jnp.exp(jnp.cumsum(monthly, axis=1) - monthly)
        return Prediction({"recoveries": Poisson(reported * alive.reshape(*reported.shape[:3], 1))}, {}, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: dict[str, Any]) -> tuple[Self, CellMaps, dict[str, Any]]:
        groups, seasons = pad.years("group", len(self.released)), pad.years("season", self.effort.shape[1])

        def longer(tree: Any, fill: float | None = None) -> Any:
            return seasons(groups(tree, 0, fill), 1, fill)

        kernel = replace(self, released=groups(self.released, fill=0), effort=longer(self.effort, 0))
        return kernel, longer(pad.estimable(cells)), longer(observed, np.nan)


class TagDistribution(BuiltInModel):
    """Where a stock is in each month, from its tag returns and the fishing effort in each region (Murphy 2006).

    Args:
        releases: `year`, `released`. Any further column, such as a length class, is a dimension for rules.
        recoveries: release_year, the further columns, year, month, region, fleet, `recovered`. A missing row is zero.
        effort: year, month, region, fleet, `effort`. A region and fleet with no rows is unfished.
        likelihood: "hilborn", in which returns are Poisson; "mcgarvey", which takes each tag group's returns in a
            month as given; or "mcgarvey_by_fleet", which does so for each fleet.
        distribution: The share of the stock in each region. By default one estimate for all months.
        catchability: The share of a region's fish that a unit of effort takes. By default estimated by fleet, for
            "hilborn". "mcgarvey" needs it known, at least relative between fleets.
        reporting: The share of caught tags that are reported. It has no default, unless it cancels.
        natural_mortality: Per year. Only "hilborn" uses it, and needs it.
        initial_retention: The share of tags that survive tagging; by default 1. Only "hilborn" uses it.
        months: Those in which returns are modelled; by default those with effort. Tags go out as the first begins.
        follow_up: How many calendar years a tag group is followed; by default to the end.
        last_year: By default that of the effort.
        regions: All of the regions, in the order wanted.
        fleets: Likewise the fleets.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `catchability_sd`.
    """

    KEY, TITLE = "tag_distribution", "Monthly distribution from tag returns"
    TABLES = ("releases", "recoveries", "effort")
    QUANTITIES = ("distribution", "catchability", "reporting", *_SURVIVAL)
    HEADLINE = ("distribution",)

    def __init__(
        self,
        *,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        effort: TableLike | None = None,
        likelihood: str = "hilborn",
        distribution: RulesLike = None,
        catchability: RulesLike = None,
        reporting: RulesLike = None,
        natural_mortality: RulesLike = None,
        initial_retention: RulesLike = None,
        months: Sequence[int] | None = None,
        follow_up: int | None = None,
        last_year: int | None = None,
        regions: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        likelihood = self._settings["likelihood"]
        refuse_unknown([likelihood], _LIKELIHOODS, "likelihood")
        for name in {"releases", "effort"} - self._tables.keys():
            raise InputError(f"a distribution model needs a table of {name}.")
        self._data = read_monthly(self._tables, self._settings)
        if likelihood == "hilborn":
            for name in sorted({"natural_mortality", "reporting"} - self._rules.keys()):
                raise InputError(f"the hilborn likelihood needs {name}: a value, or a rule to estimate it.")
        elif likelihood == "mcgarvey" and len(self._data.fleet) > 1:
            for name in sorted({"catchability", "reporting"} - self._rules.keys()):
                raise InputError(f"the mcgarvey likelihood weighs the fleets by their {name}, so it needs its values.")

    def _refuse_unfittable(self) -> None:
        if not np.nansum(self._data.returns):
            raise InputError("there are no recoveries to fit.")

    def _source(self) -> tuple[np.ndarray, Source]:
        """The last axis is that of one sample: regions, or fleets and regions together."""
        data, likelihood = self._data, self._settings["likelihood"]
        fleet, region = np.indices((len(data.fleet), len(data.region))).reshape(2, -1)
        last = (
            [data.fleet, data.region]
            if likelihood.endswith("fleet")
            else [[(data.fleet, fleet), (data.region, region)]]
        )
        layout = data.layout(*last)
        returns, poisson = data.returns.reshape(layout.shape), likelihood == "hilborn"
        sample = (
            np.arange(len(returns)).reshape(-1, 1, 1, 1)
            if poisson
            else np.arange(returns[..., 0].size).reshape(*layout.shape[:-1], 1)
        )
        size = int(data.released.sum() if poisson else np.nansum(returns))
        arrays = (
            layout.only(~np.isnan(returns)),
            "monthly",
            "Tags returned",
            data.table,
            data.rows.reshape(layout.shape),
        )
        return returns, Source(*arrays, size, sampling=Sampling(sample, not poisson))  # type: ignore[arg-type]

    def _assemble(self, rules: Rules) -> Design:
        data, likelihood = self._data, self._settings["likelihood"]
        poisson, fished = likelihood == "hilborn", data.layout(data.fleet, data.region).only(data.effort > 0)
        rules = {"distribution": (Estimate(),), **rules}
        quantities = [
            Quantity("distribution", "Share of the stock", data.layout([], data.region), Link.SHARE, None, ("region",)),
            Quantity(
                "catchability",
                "Catchability",
                fished,
                Link.LOG,
                Estimate(by=["fleet"]) if poisson else None if "catchability" in rules else Fixed(1.0),
            ),
            Quantity(
                "reporting",
                "Share of caught tags reported",
                fished,
                Link.LOGIT,
                None if "reporting" in rules else Fixed(1.0),
            ),
        ]
        if poisson:
            quantities += [
                Quantity("natural_mortality", "Natural mortality (per year)", data.layout(), Link.LOG),
                Quantity(
                    "initial_retention",
                    "Share of tags retained at first",
                    Layout.of(data.groups),
                    Link.LOGIT,
                    Fixed(1.0),
                ),
            ]
        arrays: list[Any] = [
            data.released,
            data.effort,
            np.diff(data.month.array, append=data.month.array[0] + 12) / 12,
        ]
        kernel = _Kernel(*arrays, likelihood)  # type: ignore[call-arg]
        design = assembled(quantities, rules, self._guesses(), self._room, kernel, ("recoveries", *self._source()))
        idle = [
            f"{name} cancels from this likelihood, and has no effect."
            for name in _SURVIVAL
            if name in rules and not poisson
        ]
        return replace(design, notes=(*data.notes, *design.notes, *idle))

    def _guesses(self) -> dict[str, Guess]:
        """An even spread of fish, and for each fleet the catchability that then gives its returns."""
        data, returns = self._data, np.nan_to_num(self._data.returns)
        exposed = data.released.reshape(-1, 1, 1, 1, 1) * data.effort / len(data.region)
        totals = [array.sum(axis=(0, 1, 2, 4), keepdims=True) for array in (returns, exposed)]
        safe = 0.5 / max(data.effort.sum(axis=3).max(), 1e-300)  # no month can take more fish than there are
        catchability = np.minimum((totals[0] + 0.5) / np.maximum(0.3 * totals[1], 1e-300), safe)
        return {
            "distribution": Guess(1 / len(data.region), returns.sum(axis=3, keepdims=True)),
            "catchability": Guess(catchability, returns),
            "reporting": Guess(0.4, returns / 2),
            "natural_mortality": Guess(0.25, returns.sum(axis=(3, 4)) / 20),
        }

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        if source._settings["likelihood"] != "hilborn" and not np.nansum(source._data.returns):
            raise InputError(
                "this likelihood keeps each month's number of returns. Simulate with hilborn, then replace it."
            )
        returns = np.nan_to_num(drawn["recoveries"]).round().astype(np.int64)
        recoveries = source._design.sources["recoveries"].layout.only(returns > 0).frame(recovered=returns)
        return self.replace(releases=source._tables["releases"], recoveries=recoveries, simulated=True)

    def _years(self) -> Sequence[int]:
        return self._data.year.array.tolist()

    def _peeled(self, year: int) -> Self:
        return self.replace(last_year=year)

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        refuse_unknown(where, [each.name for each, _ in self._data.groups], "column of releases")
        return self.replace(**without_cohorts(self._tables, where))
