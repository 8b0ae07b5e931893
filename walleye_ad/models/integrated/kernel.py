"""The integrated model's predictions. Arrays have the axes region or series, group, age, year."""

from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...engine.padding import CellMaps, Padding
from ...engine.problem import AbstractKernel, Observed, Prediction
from ...likelihood import Multinomial
from ...likelihood.base import Weighted, count_times_log
from ...likelihood.tag_returns import TagReturns, tally
from ...observation import tag_retention
from ...observation.tags import TagCohorts
from ...population import mean_survival, survival
from ...population.movement import numbers_by_region
from ..brownie.padding import TagAxes
from ..brownie.quantities import RETENTION
from ..open_population.tracks import Tracked, padded_tracks
from ..sca.biology import left_at_spawning, natural_of, rates
from ..sca.kernel import ALWAYS_KNOWN, TIMELESS, CatchKernel, Fishing
from ..sca.reading import powered

SIDE = " for "  # in `values`, "shedding for double_tags" is that quantity at the rows of that table
_CATCHES = ("catch", "effort", "index", "age_composition", "mean_age", "catch_at_age", "index_at_age")
_YEAR_AXIS = {"movement": -2, "recruitment_share": 0, "sex_ratio": 0}  # for all others it is the last
_ONLY_AT_THE_SIDE = ("second_", "reward_reporting")


def _is_yearly(name: str) -> bool:
    return not (
        SIDE in name or name.startswith(_ONLY_AT_THE_SIDE) or name in (*TIMELESS, "reporting", "detection", *RETENTION)
    )


class Year(NamedTuple):
    """What befalls a fish that is in a region once it has moved."""

    total: Float[Array, "region group age year"]
    caught: Float[Array, "fishery group age year"]


class Tagged(eqx.Module):
    """A cohort may be of several ages, so the chance of a return is a sum, and no product of path and capture.

    `cohorts` therefore takes each fishery for a region, the chance of being caught by it for a path, and reporting
    for capture.
    """

    cohorts: TagCohorts
    age: Int[Array, "step release_age"]  # of fish released at each age that some cohort has
    lives: Int[Array, " kind"]  # the group of each kind of cohort
    classes: tuple[int, ...] = eqx.field(static=True)  # how many of those ages each class has
    first_year: int = eqx.field(static=True)

    def _years(self, yearly: Array, count: int) -> Array:
        """So many from the first of tagging. Spare ones may run past the last."""
        found = yearly[..., self.first_year :][..., :count]
        return jnp.pad(found, [*[(0, 0)] * (found.ndim - 1), (0, count - found.shape[-1])], constant_values=1.0)

    def _by_class(self, array: Array, axis: int) -> Array:
        """Sums over the ages of each class. A run of classes of one size is summed at once."""
        runs = [(len(list(run)), size) for size, run in groupby(self.classes)]
        parts = jnp.split(array, np.cumsum([count * size for count, size in runs])[:-1], axis)
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        sums = (
            part if size == 1 else part.reshape(*before, count, size, *after).sum(axis + 1)
            for part, (count, size) in zip(parts, runs, strict=True)
        )
        return jnp.concatenate([*sums], axis)

    def _ages(self, spring: Array) -> Float[Array, "kind release_age #release_region release_year"]:
        """The share of each age in its class, among the fish that were there to be tagged."""
        there = self._years(spring[:, self.lives][:, :, self.age[0]], self.cohorts.followed.shape[1])
        there = (
            jnp.moveaxis(there if len(there) == 1 else jnp.tensordot(self.cohorts.origin, there, (0, 0)), 0, 2) + 1e-30
        )
        return there / self._by_class(there, 1).repeat(np.array(self.classes), 1)

    def returns(
        self, values: dict[str, Array], year: Year, first: Year | None, homes: Any, spring: Array | None
    ) -> TagReturns:
        """`first` stands in for `year` in the year of release."""
        cohorts = self.cohorts

        def lived(rates: Array) -> Array:
            rates = rates if rates.shape[-1] == 1 else self._years(rates, cohorts.calendar[1])
            return rates if rates.shape[-3] == 1 else rates[..., self.lives, :, :]

        by_age = replace(cohorts, age=self.age)
        surviving, caught = zip(
            *((lived(survival(y.total)), lived(y.caught)) if y else (None, None) for y in (year, first)), strict=True
        )
        shares = self._ages(spring) if spring is not None and max(self.classes) > 1 else None
        alive = by_age.paths(lived(jnp.moveaxis(values["movement"], -1, 1)), surviving[0], surviving[1], shares=shares)
        parts = zip(alive, cohorts.split(by_age.with_first(*caught)), strict=True)
        chances = [there[:, homes] * rates for there, rates in parts]
        chances = chances if shares is None else [self._by_class(each, 3) for each in chances]
        at_large = jnp.arange(len(self.age))[:, None] + 0.5
        retention = tag_retention(values["initial_retention"][None], values["shedding"][None], at_large)
        return TagReturns(chances, values["reporting"][None, :, :, None], retention, cohorts)


class IntegratedKernel(AbstractKernel):
    catches: CatchKernel
    tagged: Tagged | None
    studies: dict[str, AbstractKernel]  # of double tags and of reward tags, each with its own model's kernel
    prior: tuple[Float[Array, "row to_region"], Float[Array, ""]] | None  # of movement: Dirichlet's, and its constant
    weights_of: dict[str, Float[Array, ""]]
    homes: tuple[int, ...] = eqx.field(static=True)  # each series' region
    sexes: int = eqx.field(static=True)
    tracked: Tracked | None = None

    def _year(self, fishing: Array, natural: Array) -> Year:
        homes = np.array(self.homes[: len(fishing)])
        total = natural + jnp.stack([fishing[homes == region].sum(axis=0) for region in range(len(natural))])
        return Year(total, fishing * mean_survival(total)[homes])

    def placed(self, rates: Any, regions: int) -> Any:
        """Rates by series, with a second axis of regions. They are 0 outside each series' own."""
        own = np.eye(regions)[np.array(self.homes[: len(rates)])]
        return own.reshape(*own.shape, *[1] * (rates.ndim - 1)) * rates[:, None]

    def entering(self, values: dict[str, Array]) -> Float[Array, "#region group year"]:
        """The share of each year's recruits that are in each region and group, before they move."""
        shares = values["recruitment_share"].T[:, None] * values.get("sex_ratio", jnp.ones((1, 1))).T[None]
        return shares.reshape(len(values["initial_abundance"]), -1, shares.shape[-1])

    def _numbers(self, values: dict[str, Array], year: Year) -> tuple[Array, Array]:
        """In spring, and once they have moved."""
        recruits, movement = self.entering(values) * values["recruitment"], jnp.moveaxis(values["movement"], -1, 1)
        return numbers_by_region(
            recruits, values["initial_abundance"], movement, survival(year.total), self.catches.plus_group
        )

    def _stock(
        self, values: dict[str, Array], year: Year, fishing: Fishing, observed: Observed
    ) -> tuple[Prediction, Array]:
        """With the numbers in spring, before they move."""
        catches, homes, n = self.catches, np.array(self.homes), self.catches.fisheries
        spring, numbers = self._numbers(values, year)
        seen = year.caught * numbers[homes[:n]]
        seen = seen if fishing.caught is None else seen * fishing.caught
        if len(homes) > n:
            there = catches.reading.surveyed(values, numbers, year.total, homes[n:])
            if "catchability_power" in values:  # of all groups together
                together = there.sum(axis=1, keepdims=True)
                there = there * powered(together, values) / jnp.where(together > 0, together, 1.0)
            seen = jnp.concatenate([seen, values["catchability"][n:, None, None] * values["selectivity"][n:] * there])
        derived = {
            "abundance": numbers,
            "regional_abundance": numbers.sum(axis=(1, 2)),
            "total_abundance": numbers.sum(axis=(0, 1, 2)),
        }
        deaths = jnp.broadcast_to(self.placed(fishing.deaths, len(numbers)).sum(axis=0), numbers.shape)
        derived |= rates(numbers, deaths, natural_of(values))
        if "weight_at_age" in values:
            derived["biomass"] = (numbers * values["weight_at_age"]).sum(axis=(0, 1, 2))
        if "maturity" in values:
            spawners = left_at_spawning(values, numbers, year.total).sum(axis=(0, 2))
            derived["spawning_biomass"] = spawners.sum(axis=0)
            if len(spawners) > self.sexes:
                derived["stock_spawning_biomass"] = spawners.reshape(-1, self.sexes, spawners.shape[-1]).sum(axis=1)
        if "catch_weight" in values:
            derived["total_catch"] = (seen[:n].sum(axis=1) * values["catch_weight"]).sum(axis=(0, 1))
        parents = partial(self._parents, values, numbers, year)
        if "fecundity" in values:
            derived["eggs"] = parents().sum(axis=0)
        data = catches.distributions(seen.sum(axis=1), fishing.effort, values, observed)
        return Prediction(
            data, derived, {} if catches.linking is None else catches.linking.terms(values, parents)
        ), spring

    def _parents(self, values: dict[str, Array], numbers: Array, year: Year) -> Float[Array, "age year"]:
        return left_at_spawning(values, numbers, year.total, eggs=True).sum(axis=(0, 1))

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        fished, n, natural = self.catches.fishing(values, observed), self.catches.fisheries, natural_of(values)
        fishing = fished.deaths
        year, spring, found = self._year(fishing, natural), None, Prediction({}, {}, {})
        if "recruitment" in values:
            found, spring = self._stock(values, year, fished, observed)
        data = found.data
        found.derived["fishing_mortality"] = fishing
        found.terms.update(self.catches.fishing_term(values, fished.full))
        if self.tagged is not None:
            first = self._year(fishing * values["mixing"][:, None, None], natural) if "mixing" in values else None
            data["recoveries"] = self.tagged.returns(values, year, first, np.array(self.homes[:n]), spring)
        for name, kernel in self.studies.items():
            own = {key.partition(SIDE)[0]: each for key, each in values.items() if key.endswith(SIDE + name)}
            (data[name],) = kernel.predict(own, {}).data.values()
        if self.tracked is not None:
            moving = jnp.moveaxis(values["movement"], -1, 1)
            data["histories"] = self.tracked.encounters(moving, survival(year.total), None, values["detection"])
        if "telemetry" in observed:
            data["telemetry"] = Multinomial(values[f"movement{SIDE}telemetry"])
        if self.prior is not None:
            counts, constant = self.prior
            found.terms["movement_prior"] = (
                -constant - count_times_log(counts, values[f"movement{SIDE}movement_prior"]).sum()
            )
        data |= {name: Weighted(data[name], weight) for name, weight in self.weights_of.items()}
        return found

    def new_states(self, values: dict[str, Array], observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        def parents(values: dict[str, Array]) -> Array:
            year = self._year(self.catches.fishing(values, observed).deaths, natural_of(values))
            return self._parents(values, self._numbers(values, year)[1], year)

        return self.catches.redrawn(parents, values, observed, key)

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        years = pad.years("year", cells["natural_mortality"].fixed.shape[-1])
        tags = self.tagged and TagAxes.of(self.tagged.cohorts, pad)
        cells, seen, studies, tagged = (
            pad.estimable(cells, but=ALWAYS_KNOWN),
            observed | padded_tracks(observed, pad),
            {},
            self.tagged,
        )
        found = {name: years(cells[name], _YEAR_AXIS.get(name, -1)) for name in cells if _is_yearly(name)}
        seen |= {name: years(each, fill=np.nan) for name, each in observed.items() if name in _CATCHES}
        if tagged and tags:
            found["reporting"] = tags.groups(tags.years(cells["reporting"]), 1)
            found |= {name: tags.tags(cells[name]) for name in RETENTION}
            cohorts, lives = tags.padded(tagged.cohorts), tags.groups(tagged.lives)
            tagged = replace(tagged, cohorts=cohorts, age=tags.steps(tagged.age, 0), lives=lives)
            seen["recoveries"] = tags.counts(observed["recoveries"])
        for name, kernel in self.studies.items():
            own = {key: each for key, each in cells.items() if key.endswith(SIDE + name)}
            longer = kernel.padded(pad.within(name), own, {name: observed[name]})
            assert longer is not None
            studies[name], found, seen = longer[0], found | longer[1], seen | longer[2]
        if "telemetry" in observed:
            starts, key = pad.rows("telemetry", len(observed["telemetry"])), f"movement{SIDE}telemetry"
            found[key], seen["telemetry"] = starts(cells[key], 0), starts(observed["telemetry"], 0, 0)
        found = {
            name: each
            for name, each in (cells | found).items()
            if not name.startswith(_ONLY_AT_THE_SIDE) or SIDE in name
        }
        return (
            replace(
                self,
                catches=self.catches.over(years),
                tagged=tagged,
                studies=studies,
                tracked=self.tracked and replace(self.tracked, kinds=None),
            ),
            found,
            seen,
        )

    def observing(self, drawn: Observed, observed: Observed) -> dict[str, Any] | None:
        found = super().observing(drawn, observed) if self.tracked is None else None
        if found is None or self.tagged is None:
            return found
        returns = found["recoveries"].returns
        same = returns.shape == observed["recoveries"].returns.shape
        return found | {"recoveries": tally(returns, self.tagged.cohorts)} if same else None
