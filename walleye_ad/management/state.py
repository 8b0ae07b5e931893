"""A stock as its assessment leaves it, in arrays by age: read from a table, or from a model's parameters."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..engine.problem import Problem, Vector
from ..engine.programs.program import program
from ..errors import InputError
from ..io.table import Table
from ..labels import Dimension, Layout, spans
from ..models.builtin import BuiltInModel
from ..models.integrated.kernel import IntegratedKernel
from ..models.integrated.model import Integrated
from ..models.sca.base import CatchDefinition
from ..models.sca.biology import BEFORE_SPAWNING, laying, natural_of, spawning
from ..models.settings import span
from ..parameters.links import Link
from ..parameters.resolve import Quantity, resolve
from ..parameters.rules import Estimate, as_rules
from ..population import move, spawning_output, survival
from ..results.fit import Fit
from ..results.posterior import Posterior
from .spread import Pooled, Regional, flat

ByAge = Any  # a NumPy or JAX array, which may have a first axis of draws
Yearly = dict[str, Any]  # quantities by age and year, or that broadcast to that
_BY_AGE = (
    "abundance",
    "fishing_mortality",
    "natural_mortality",
    "weight_at_age",
    "maturity",
    "spawning_weight",
    "landed_weight",
    "landed_share",
    "fecundity",
    *BEFORE_SPAWNING,
)
_SHARES = ("maturity", "spawning_timing")


class Eggs(NamedTuple):
    """What a stock-recruit curve takes, where that is not the spawning biomass."""

    output: ByAge
    timing: Array
    past: Float[Array, " year"]


class State(NamedTuple):
    numbers: ByAge  # at the start of the coming year. The recruits are NaN unless they are known.
    selectivity: ByAge
    natural: ByAge
    weight: ByAge  # 1 if there are no weights
    output: ByAge  # what a fish adds to the spawning biomass; NaN without maturity
    timing: Array  # of spawning
    recruits: Float[Array, " year"]  # of the years before
    spawners: Float[Array, " year"]
    curve: Any  # alpha, beta and sd, or NaN
    spread: Any = Pooled()  # or `Regional`, and then what is by age is by its cells
    landed: ByAge | None = None  # the share of the deaths by fishing that is a catch, if not all are
    eggs: Eggs | None = None

    @property
    def parents(self) -> Eggs:
        return self.eggs or Eggs(self.output, self.timing, self.spawners)

    def kept(self, deaths: ByAge) -> ByAge:
        return deaths if self.landed is None else deaths * self.landed

    def with_history(self, years: int) -> "State":
        """Of only the first so many years."""
        eggs = self.eggs and self.eggs._replace(past=self.eggs.past[..., :years])
        return self._replace(recruits=self.recruits[..., :years], spawners=self.spawners[..., :years], eggs=eggs)

    def without_history(self) -> "State":
        """For a program that does not need it, and so serves assessments of any length."""
        return self.with_history(0)


class Reader(eqx.Module):
    """From the years that an assessment covers to the coming one."""

    given: Yearly  # the user's own values, by age from the first that is kept
    first: int = eqx.field(static=True)  # the position of that age
    years: Any  # that the assessment covers. Its arrays may be longer, and a state's history is then too.
    recent: int = eqx.field(static=True)  # how many of the last years stand for the future
    plus_group: bool = eqx.field(static=True)
    landed: bool = eqx.field(static=True, default=False)  # whether yields are by the fleets' own weights
    eggs: bool = eqx.field(static=True, default=False)  # whether the curve takes the assessment's eggs

    def _lately(self, yearly: Array) -> Array:
        """The mean over the recent years, which are along the last axis."""
        if yearly.shape[-1] == 1:
            return yearly[..., 0]
        return jax.lax.dynamic_slice_in_dim(yearly, self.years - self.recent, self.recent, -1).mean(axis=-1)

    def of_model(self, problem: Problem, theta: Vector) -> State:
        values, kernel = problem.parameters.values(theta) | problem.predict(theta).derived, problem.kernel
        fishing, spread, weights = values["fishing_mortality"], Pooled(), values.get("catch_weight")
        values["natural_mortality"], landings = natural_of(values), fishing
        if "released" in values:
            catches: Any = kernel.catches if isinstance(kernel, IntegratedKernel) else kernel
            landings = fishing * catches.fishing(problem.parameters.values(theta), problem.observed).landed
        if isinstance(kernel, IntegratedKernel):
            spread, regions = self._regional(kernel, values), len(values["abundance"])  # type: ignore[assignment]
            fishing, landings = (jax.vmap(flat)(kernel.placed(each, regions)) for each in (fishing, landings))
            weights = None if weights is None else weights.repeat(fishing.shape[1] // weights.shape[1], axis=1)
            values |= {name: flat(values[name]) for name in _BY_AGE if name in values}
        values["fishing_mortality"] = deaths = fishing.sum(axis=0)
        if "released" in values:
            values["landed_share"] = jnp.where(
                deaths > 0, landings.sum(axis=0) / jnp.where(deaths > 0, deaths, 1.0), 1.0
            )
        if self.landed and weights is not None:
            share = landings + 1e-12 * (weights > 0)
            values["landed_weight"] = (share * weights).sum(axis=0) / jnp.maximum(share.sum(axis=0), 1e-12)
        if "sr_sd" not in values and "sr_alpha" in values:  # a state-space model's
            values["sr_sd"] = jnp.full(deaths.shape[1], values["process_sd"][0])
        return self.of_years(values, spread=spread)

    def _regional(self, kernel: IntegratedKernel, values: Yearly) -> Regional:
        regions, groups, ages, _ = values["abundance"].shape
        moving = jnp.moveaxis(values["movement"], -1, 1)
        moving, entering = (self._lately(each) for each in (moving, kernel.entering(values)))
        return Regional(jnp.broadcast_to(moving, (regions, regions, groups, ages)), move(entering, moving[..., 0]))

    def of_years(self, values: Yearly, coming: Any = None, spread: Any = Pooled()) -> State:  # noqa: B008
        """`coming` are the next year's numbers, if they need not be worked out."""
        whole = values["abundance"].shape
        own = {name: jnp.broadcast_to(values[name], whole) for name in _BY_AGE if name in values}
        total = own["natural_mortality"] + own["fishing_mortality"]
        if coming is None:
            coming = spread.older(
                own["abundance"][:, self.years - 1] * survival(total[:, self.years - 1]), self.plus_group
            )
        kept: Yearly = {"weight_at_age": jnp.ones((1, 1))} | {name: each[self.first :] for name, each in own.items()}
        past_natural, kept = kept["natural_mortality"], kept | self.given
        for name in BEFORE_SPAWNING if "spawning_timing" in self.given else ():
            kept.pop(name, None)
        kept = (
            {"spawning_timing": jnp.zeros(()), "maturity": jnp.full((1, 1), jnp.nan)}
            | {name: values[name] for name in ("spawning_timing", "egg_timing") if name in values}
            | kept
        )
        numbers, (output, timing) = kept["abundance"], spawning(kept, kept["natural_mortality"])

        def history(output: Array, timing: Array) -> Array:
            return spawning_output(numbers, output, jnp.where(timing > 0, total[self.first :], 0.0), timing)

        def lately(each: Array) -> ByAge:
            return jnp.broadcast_to(self._lately(each), len(numbers))

        if "selectivity" not in kept:
            kept["selectivity"] = kept["fishing_mortality"] / lately(kept["fishing_mortality"]).max()
        dying = kept["fishing_mortality"] + 1e-12
        sd = values["sr_sd"][self.years - 1] if "sr_sd" in values else jnp.nan
        return State(
            coming[self.first :],
            lately(kept["selectivity"]),
            lately(kept["natural_mortality"]),
            lately(kept["landed_weight" if self.landed else "weight_at_age"]),
            lately(output),
            lately(timing) if jnp.ndim(timing) else timing,
            spread.by_age(numbers.T)[:, 0],
            history(*spawning(kept, past_natural)),
            jnp.array([*(values.get(f"sr_{part}", jnp.nan) for part in ("alpha", "beta")), sd]),
            spread,
            lately(kept["landed_share"] * dying) / lately(dying) if "landed_share" in kept else None,
            Eggs(lately(laying(kept)[0]), laying(kept)[1], history(*laying(kept))) if self.eggs else None,
        )


@program()
def state_of_table(reader: Reader, values: Yearly, coming: Any) -> State:
    return reader.of_years(values, coming)


Assessment = BuiltInModel[CatchDefinition]


def assessment_of(source: Any) -> tuple[Fit, Assessment]:
    """The fit behind a fit or a posterior, and its model."""
    fit = source.fit if isinstance(source, Posterior) else source
    if not (isinstance(fit, Fit) and isinstance(fit.model.definition, CatchDefinition)):
        kind = type(fit.model if isinstance(fit, Fit) else fit).__name__
        raise InputError(f"this needs a fit of wa.SCA, wa.StateSpace or wa.Integrated, or its posterior, not a {kind}.")
    if "abundance" not in fit.quantities:
        raise InputError("this needs a fit with a catch, as tags alone cannot tell abundance.")
    if not fit.converged:
        raise InputError(f"no advice can rest on this fit, which has {fit.status}")
    return fit, fit.model


def in_sequence(values: Any, levels: Sequence, name: str) -> list:
    """A list as it is. A Series is put in the order of `levels`, unless its index only counts from 0."""
    if not isinstance(values, pd.Series) or values.index.equals(pd.RangeIndex(len(values))):
        return list(values)
    if values.index.has_duplicates or not set(levels) <= set(values.index):
        raise InputError(
            f"{name} is a Series whose index is not {spans(levels)}. If it is in order, give it as a list."
        )
    return values.loc[list(levels)].tolist()


def known_by_age(given: Mapping[str, Any], age: Dimension, model: Assessment | None = None) -> Yearly:
    """Each value that is not None: a number, one for each age, or a table. Ages that were cut may be given too."""
    found: Yearly = {}
    places: list = (
        [model.definition.places.region, model.definition.places.group] if isinstance(model, Integrated) else []
    )
    for name, value in given.items():
        if value is None:
            continue
        layout = Layout.of() if name == "spawning_timing" else Layout.of(age, *places)
        listed = in_sequence(value, age.levels, name) if isinstance(value, Sequence) or np.ndim(value) == 1 else [None]
        if layout.shape and all(isinstance(each, Real) for each in listed):
            listed = listed[len(age.cut) :] if len(listed) == len(age) + len(age.cut) else listed
            if len(listed) != len(age):
                raise InputError(f"{name} has {len(listed)} values, but the ages are {spans(age.levels)}.")
            value = [{"value": each, "where": {"age": level}} for each, level in zip(listed, age.levels, strict=True)]
        rules = as_rules(value, name)
        if any(isinstance(rule, Estimate) for rule in rules):
            raise InputError(f"{name} must be known here, not estimated.")
        resolved = resolve(Quantity(name, name, layout, Link.LOGIT if name in _SHARES else Link.LOG), rules)
        if resolved.size:
            raise InputError(f"{name} cannot carry errors here. Give them to the assessment, or drop them.")
        found[name] = np.broadcast_to(resolved.fixed, layout.shape).reshape(-1, 1) if layout.shape else resolved.fixed
    return found


def read_numbers(table: Table, year: int | None) -> tuple[Dimension, Dimension, np.ndarray, np.ndarray]:
    """The ages and years of a table, with its abundance and fishing mortality by both. NaN is not given."""
    table.expect(["age", "abundance"], ["year", "fishing_mortality"])
    if not len(table):
        raise table.fault("it has no rows.")
    if ("year" in table) == (year is not None):
        raise table.fault("give the year either in a column 'year' or as year=, and not both.")
    table = table if year is None else table.with_column("year", np.full(len(table), year))
    ages, years = span("age", [(table, "age")]), span("year", [(table, "year")])
    if len(ages) < 2:
        raise table.fault("it needs at least two ages.")
    cell = table.whole("age") - ages.array[0], table.whole("year") - years.array[0]
    table.refuse_duplicates(cell, ["year", "age"])
    table.refuse(table.plus("age") & (cell[0] < len(ages) - 1), "only the oldest age can be a plus group.")
    numbers, fishing = np.full((2, len(ages), len(years)), np.nan)
    numbers[cell], fishing[cell] = table.numbers("abundance"), table.numbers("fishing_mortality")
    fished = not np.isnan(fishing[:, -1]).all()
    for name, lacking in (
        ("abundance", np.isnan(numbers[:, -1]) & (fished | (ages.array > ages.array[0]))),
        ("fishing_mortality", np.isnan(fishing[:, -1]) & fished),
    ):
        if lacking.any():
            raise table.fault(f"its last year, {years.array[-1]}, has no {name} for age {spans(ages.array[lacking])}.")
    return ages, years, numbers, fishing
