"""The catch-at-age model's predictions (Berger 2011, Tables 2.5 and 2.6)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...engine.padding import Axis, CellMaps, Padding
from ...engine.problem import AbstractKernel, Observed, Prediction
from ...likelihood import AbstractDistribution, DirichletMultinomial, LogisticNormal, LogNormal, Multinomial, Normal
from ...observation import baranov_catch, mean_age, pool_ages
from ...population import grow_older, numbers_at_age, survival, total_mortality
from .biology import Values, left_at_spawning, natural_of, summaries
from .discards import fates
from .gaps import Ties
from .linking import Linking, Parents
from .reading import Error, Reading, lognormal_at_age, powered

COMPOSITIONS = ("multinomial", "dirichlet_multinomial", "logistic_normal")
ALWAYS_KNOWN = ("weight_at_age", "maturity", "spawning_weight", "spawning_timing", "catch_weight", "index_weight")
TIMELESS = ("initial_abundance", "error_correlation", "outlier_share")  # the arrays whose last axis is not the year


class Fishing(NamedTuple):
    """By fishery, and for the last three by age and year too."""

    effort: Array  # the true one, which may be reported with error
    full: Array  # F at a selectivity of 1
    deaths: Array  # the F that it causes
    caught: Array | None  # the share of those deaths in its tables, if it releases any fish
    landed: Array | None  # and the share that is kept


class CatchKernel(AbstractKernel):
    """Arrays have the axes series, age, year, with the fisheries before the surveys."""

    ages: Float[Array, " age"]
    errors: dict[str, Error]
    oldest: Int[Array, "series year"] | None  # of each age sample, if any ends before the plus group
    linking: Linking | None
    free: Bool[Array, "fishery year"] | None  # where F is a quantity of its own, if anywhere
    reported: Float[Array, " age"] | None  # each age's weight in the mean F
    ties: Ties | None  # of the years that were fished but not observed
    reading: Reading
    exact_effort: Float[Array, "fishery year"] | None  # NaN where it has an error
    constant: Float[Array, ""] | None  # that is added to each age's share
    fisheries: int = eqx.field(static=True)
    composition: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    parents: tuple[int, ...] = eqx.field(static=True)  # for a series of discards, its fishery; for any other, itself

    def _aged(self, at_age: Array, values: Values, counts: Array) -> AbstractDistribution:
        weights = at_age if self.oldest is None else pool_ages(at_age, self.oldest)
        if self.constant is not None:
            weights = weights + self.constant * weights.sum(axis=0, keepdims=True)
        if self.composition == "multinomial":
            return Multinomial(weights, axis=0)
        dispersion, size = values["composition_dispersion"][None], jnp.nansum(counts, axis=0, keepdims=True)
        if self.composition == "dirichlet_multinomial":
            return DirichletMultinomial(weights, dispersion, axis=0)
        return LogisticNormal(
            weights, jnp.sqrt(jnp.where(size > 0, dispersion, 1.0) / jnp.where(size > 0, size, 1.0)), axis=0
        )

    def distributions(
        self, seen: Float[Array, "series age year"], effort: Array, values: Values, observed: Observed
    ) -> dict[str, AbstractDistribution]:
        """Of each source of data, given the fish that each series truly caught or saw, and the true effort."""
        fisheries, surveys = slice(self.fisheries), slice(self.fisheries, None)
        if "catch_reporting" in values:
            seen = jnp.concatenate([seen[fisheries] * values["catch_reporting"][:, None], seen[surveys]])
        medians = {
            "catch": (seen[fisheries] * values.get("catch_weight", 1)).sum(axis=1),
            "effort": effort,
            "index": (seen[surveys] * values.get("index_weight", 1)).sum(axis=1),
        }
        sd = {name: error.sd(values.get("sigma", jnp.ones(()))) for name, error in self.errors.items()}
        data: dict[str, AbstractDistribution] = {
            name: LogNormal(medians[name], sd[name]) for name in medians if name in observed
        }
        read = self.reading.as_read(seen)
        for name, part in (("catch_at_age", fisheries), ("index_at_age", surveys)):
            if name in observed:
                data[name] = lognormal_at_age(self.reading.pooled(read)[part], sd[name], values, part)
        at_age = jnp.moveaxis(read, 1, 0)
        if "age_composition" in observed:
            data["age_composition"] = self._aged(at_age, values, observed["age_composition"])
        if "mean_age" in observed:
            data["mean_age"] = Normal(mean_age(at_age, self.ages), sd["mean_age"])
        return data

    def fishing(self, values: Values, observed: Observed) -> Fishing:
        """Selectivity may have an axis of groups before that of ages."""
        effort = jnp.nan_to_num(observed.get("effort", 0.0)) * jnp.exp(values["effort_deviation"])
        if self.exact_effort is not None:
            effort = effort + jnp.nan_to_num(self.exact_effort)
        full = values["catchability"][: self.fisheries] * effort
        full = full if self.free is None else jnp.where(self.free, values["full_fishing_mortality"], full)
        selectivity = values["selectivity"][: self.fisheries]
        met = jnp.expand_dims(full, tuple(range(1, selectivity.ndim - 1))) * selectivity
        if "released" not in values:
            return Fishing(effort, full, met, None, None)
        shares = fates(self.parents, values["released"], values["release_mortality"], jnp)
        deaths, *others = (each if met.ndim == each.ndim else each[:, None] for each in shares)
        return Fishing(effort, full, met[np.array(self.parents)] * deaths, *others)

    def _tied(self, values: Values, full: Array) -> tuple[Array, Array]:
        """For each unobserved year, how far its log F is from where the others put it, and the sd of that."""
        assert self.ties is not None
        fishery, year, weights = self.ties
        logs = jnp.log(jnp.where(weights != 0, full[fishery, : weights.shape[1]], 1.0))
        return (weights * logs).sum(axis=1), values["unobserved_sd"][fishery, year]

    def fishing_term(self, values: Values, full: Array) -> dict[str, Array]:
        if self.ties is None:
            return {}
        departure, sd = self._tied(values, full)
        return {"unobserved_fishing": -Normal(0.0, sd).log_density(departure)}

    def redrawn(
        self, parents: Callable[[Values], Parents], values: Values, observed: Observed, key: PRNGKeyArray
    ) -> dict[str, Array]:
        """The new states of a kernel that holds this one: F in unobserved years, and recruits about their curve."""
        found, (first, second) = {}, jax.random.split(key)
        if self.ties is not None:
            fishery, year, weights = self.ties
            departure, sd = self._tied(values, self.fishing(values, observed).full)
            among = weights[:, year] * (fishery[:, None] == fishery[None])
            change = jnp.linalg.solve(among, sd * jax.random.normal(first, sd.shape) - departure)
            found["full_fishing_mortality"] = values["full_fishing_mortality"].at[fishery, year].mul(jnp.exp(change))
        if self.linking is not None and self.linking.curve:
            found["recruitment"] = self.linking.redrawn(values | found, parents, second)
        return found

    def new_states(self, values: Values, observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        def parents(values: Values) -> Parents:
            derived = self.predict(values, observed).derived
            total = total_mortality(derived["fishing_mortality"], natural_of(values))
            return left_at_spawning(values, derived["abundance"], total, eggs=True)

        return self.redrawn(parents, values, observed, key)

    def state_shape(self, cells: CellMaps) -> tuple[int, int]:
        return len(self.ages) - 1, len(cells["recruitment"].fixed)

    def over(self, years: Axis) -> Self:
        """With spare years, in which nothing is fished or spawned."""
        linking = self.linking and replace(self.linking, spawned=years(self.linking.spawned, fill=False))
        longer: dict[str, Any] = years({name: getattr(self, name) for name in ("errors", "oldest", "reading")})
        exact = years(self.exact_effort, fill=np.nan)
        return replace(self, linking=linking, free=years(self.free, fill=False), exact_effort=exact, **longer)

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        years = pad.years("year", len(cells["recruitment"].fixed))
        cells = years.cells(pad.estimable(cells, but=ALWAYS_KNOWN), but=TIMELESS)
        return self.over(years), cells, years(observed, fill=np.nan)

    def predict(self, values: Values, observed: Observed, states: Array | None = None) -> Prediction:
        n, natural, fishing = self.fisheries, natural_of(values), self.fishing(values, observed)
        total = total_mortality(fishing.deaths, natural)
        recruits, initial, surviving = values["recruitment"], values["initial_abundance"], survival(total)
        later = jnp.arange(len(recruits))[None] > 0
        if states is None:  # the fish that each year inherits from the one before
            states = numbers_at_age(recruits, initial, surviving.T, self.plus_group).T[1:] * later
        numbers = jnp.concatenate([recruits[None], jnp.where(later, states, initial[:, None])])
        handed_on = grow_older(numbers * surviving, recruits, self.plus_group)[1:]
        seen = baranov_catch(numbers, fishing.deaths, natural)
        seen = seen if fishing.caught is None else seen * fishing.caught
        if len(values["catchability"]) > n:
            there = powered(self.reading.surveyed(values, numbers, total), values)
            seen = jnp.concatenate([seen, values["catchability"][n:, None] * values["selectivity"][n:] * there])
        derived = {"abundance": numbers, "fishing_mortality": fishing.deaths}
        derived |= summaries(values, numbers, fishing.deaths, self.reported, fishing.caught)
        terms = self.fishing_term(values, fishing.full)
        if self.linking is not None:
            derived |= self.linking.parts(values)
            terms |= self.linking.terms(values, lambda: left_at_spawning(values, numbers, total, eggs=True), total)
        return Prediction(
            self.distributions(seen, fishing.effort, values, observed), derived, terms, (states, handed_on)
        )
