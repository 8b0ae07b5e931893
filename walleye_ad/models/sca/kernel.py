"""The catch-at-age model's predictions (Berger 2011, Tables 2.5 and 2.6)."""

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
from ...observation import baranov_catch, mean_age, pool_ages, survey_index
from ...population import grow_older, numbers_at_age, spawning_output, survival, total_mortality
from ...population.recruitment import RECRUITMENT_CURVES
from .gaps import Ties

COMPOSITIONS = ("multinomial", "dirichlet_multinomial", "logistic_normal")
ALWAYS_KNOWN = ("weight_at_age", "maturity", "spawning_weight", "spawning_timing", "catch_weight", "index_weight")


class Error(NamedTuple):
    """A standard deviation for each cell: known, or a multiple of sigma."""

    size: Float[Array, "series *age year"]
    weighted: Bool[Array, "series *age year"]

    def sd(self, sigma: Array) -> Float[Array, "series *age year"]:
        return self.size * jnp.where(self.weighted, sigma, 1.0)


def output_at_age(values: dict[str, Array]) -> Float[Array, "age year"]:
    """What each fish adds to the spawning biomass."""
    return values["maturity"] * values["spawning_weight" if "spawning_weight" in values else "weight_at_age"]


def summaries(values: dict[str, Array], numbers: Array, fishing: Array, reported: Array | None) -> dict[str, Array]:
    """Each yearly figure for which the weights are given."""
    found, natural = {"total_abundance": numbers.sum(axis=0)}, values["natural_mortality"]
    if "weight_at_age" in values:
        found["biomass"] = (numbers * values["weight_at_age"]).sum(axis=0)
    if "maturity" in values:
        total = total_mortality(fishing, natural)
        found["spawning_biomass"] = spawning_output(numbers, output_at_age(values), total, values["spawning_timing"])
    if "catch_weight" in values:
        found["total_catch"] = (baranov_catch(numbers, fishing, natural) * values["catch_weight"]).sum(axis=(0, 1))
    return found if reported is None else found | {"mean_fishing_mortality": reported @ fishing.sum(axis=0)}


class CatchKernel(AbstractKernel):
    """Arrays have the axes series, age, year, with the fisheries before the surveys."""

    ages: Float[Array, " age"]
    errors: dict[str, Error]
    oldest: Int[Array, "series year"] | None  # of each age sample, if any ends before the plus group
    spawned: Bool[Array, " year"] | None  # with a curve: the recruits whose parents are in the model
    free: Bool[Array, "fishery year"] | None  # where F is a quantity of its own, if anywhere
    reported: Float[Array, " age"] | None  # each age's weight in the mean F
    ties: Ties | None  # of the years that were fished but not observed
    fisheries: int = eqx.field(static=True)
    composition: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    curve: str | None = eqx.field(static=True)
    lag: int = eqx.field(static=True)  # the age of recruits

    def _aged(self, at_age: Array, values: dict[str, Array], counts: Array) -> AbstractDistribution:
        weights = at_age if self.oldest is None else pool_ages(at_age, self.oldest)
        if self.composition == "multinomial":
            return Multinomial(weights, axis=0)
        dispersion, size = values["composition_dispersion"][None], jnp.nansum(counts, axis=0, keepdims=True)
        if self.composition == "dirichlet_multinomial":
            return DirichletMultinomial(weights, dispersion, axis=0)
        return LogisticNormal(
            weights, jnp.sqrt(jnp.where(size > 0, dispersion, 1.0) / jnp.where(size > 0, size, 1.0)), axis=0
        )

    def distributions(
        self, seen: Float[Array, "series age year"], effort: Array, values: dict[str, Array], observed: Observed
    ) -> dict[str, AbstractDistribution]:
        """Of each source of data, given the fish that each series truly caught or saw, and the true effort."""
        caught, surveyed = seen[: self.fisheries], seen[self.fisheries :]
        medians = {
            "catch": (caught * values.get("catch_weight", 1)).sum(axis=1),
            "catch_at_age": caught,
            "effort": effort,
        }
        medians |= {"index": (surveyed * values.get("index_weight", 1)).sum(axis=1), "index_at_age": surveyed}
        sd = {name: error.sd(values.get("sigma", jnp.ones(()))) for name, error in self.errors.items()}
        data: dict[str, AbstractDistribution] = {
            name: LogNormal(medians[name], sd[name]) for name in medians if name in observed
        }
        at_age = jnp.moveaxis(seen, 1, 0)
        if "age_composition" in observed:
            data["age_composition"] = self._aged(at_age, values, observed["age_composition"])
        if "mean_age" in observed:
            data["mean_age"] = Normal(mean_age(at_age, self.ages), sd["mean_age"])
        return data

    def fishing(self, values: dict[str, Array], observed: Observed) -> tuple[Array, Array]:
        """By fishery and year: the true effort, which is reported with error, and F at a selectivity of 1."""
        effort = jnp.nan_to_num(observed.get("effort", 0.0)) * jnp.exp(values["effort_deviation"])
        full = values["catchability"][: self.fisheries] * effort
        return effort, full if self.free is None else jnp.where(self.free, values["full_fishing_mortality"], full)

    def _tied(self, values: dict[str, Array], full: Array) -> tuple[Array, Array]:
        """For each unobserved year, how far its log F is from where the others put it, and the sd of that."""
        assert self.ties is not None
        fishery, year, weights = self.ties
        logs = jnp.log(jnp.where(weights != 0, full[fishery, : weights.shape[1]], 1.0))
        return (weights * logs).sum(axis=1), values["unobserved_sd"][fishery, year]

    def fishing_term(self, values: dict[str, Array], full: Array) -> dict[str, Array]:
        if self.ties is None:
            return {}
        departure, sd = self._tied(values, full)
        return {"unobserved_fishing": -Normal(0.0, sd).log_density(departure)}

    def _median_recruits(self, values: dict[str, Array], derived: dict[str, Array]) -> Array:
        assert self.curve
        assert self.spawned is not None
        if self.curve == "mean":
            return jnp.exp(jnp.log(jnp.where(self.spawned, values["recruitment"], 1.0)).sum() / self.spawned.sum())
        parents = jnp.where(self.spawned, jnp.roll(derived["spawning_biomass"], self.lag), 1.0)
        return jnp.asarray(RECRUITMENT_CURVES[self.curve](parents, values["sr_alpha"], values["sr_beta"]))

    def recruits_term(self, values: dict[str, Array], derived: dict[str, Array]) -> dict[str, Array]:
        if not self.curve or self.spawned is None:
            return {}
        linked = jnp.where(self.spawned, values["recruitment"], jnp.nan)
        return {
            "stock_recruitment": -LogNormal(self._median_recruits(values, derived), values["sr_sd"]).log_density(linked)
        }

    def redrawn(
        self, whole: AbstractKernel, values: dict[str, Array], observed: Observed, key: PRNGKeyArray
    ) -> dict[str, Array]:
        """The new states of a kernel that holds this one: F in unobserved years, and recruits about their curve."""
        found, (first, second) = {}, jax.random.split(key)
        if self.ties is not None:
            fishery, year, weights = self.ties
            departure, sd = self._tied(values, self.fishing(values, observed)[1])
            among = weights[:, year] * (fishery[:, None] == fishery[None])
            change = jnp.linalg.solve(among, sd * jax.random.normal(first, sd.shape) - departure)
            found["full_fishing_mortality"] = values["full_fishing_mortality"].at[fishery, year].mul(jnp.exp(change))
        if self.curve and self.spawned is not None:
            spawned, given = self.spawned, jnp.asarray(values["recruitment"])
            errors = jnp.exp(values["sr_sd"] * jax.random.normal(second, given.shape))

            def a_year_more(_: int, recruits: Array) -> Array:  # each pass settles one more year class
                derived = whole.predict(values | found | {"recruitment": recruits}, observed).derived
                return jnp.where(spawned, self._median_recruits(values, derived) * errors, given)

            found["recruitment"] = jax.lax.fori_loop(0, 1 if self.curve == "mean" else len(given), a_year_more, given)
        return found

    def new_states(self, values: dict[str, Array], observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        return self.redrawn(self, values, observed, key)

    def state_shape(self, cells: CellMaps) -> tuple[int, int]:
        return len(self.ages) - 1, len(cells["recruitment"].fixed)

    def over(self, years: Axis) -> Self:
        """With spare years, in which nothing is fished or spawned."""
        masks: dict[str, Any] = years({"spawned": self.spawned, "free": self.free}, fill=False)
        return replace(self, errors=years(self.errors), oldest=years(self.oldest), **masks)

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        years = pad.years("year", len(cells["recruitment"].fixed))
        cells = years.cells(pad.estimable(cells, but=ALWAYS_KNOWN), but=["initial_abundance"])
        return self.over(years), cells, years(observed, fill=np.nan)

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        n, natural, (effort, full) = self.fisheries, values["natural_mortality"], self.fishing(values, observed)
        catchability, selectivity = values["catchability"], values["selectivity"]
        fishing = full[:, None] * selectivity[:n]
        total = total_mortality(fishing, natural)
        recruits, initial, surviving = values["recruitment"], values["initial_abundance"], survival(total)
        later = jnp.arange(len(recruits))[None] > 0
        if states is None:  # the fish that each year inherits from the one before
            states = numbers_at_age(recruits, initial, surviving.T, self.plus_group).T[1:] * later
        numbers = jnp.concatenate([recruits[None], jnp.where(later, states, initial[:, None])])
        handed_on = grow_older(numbers * surviving, recruits, self.plus_group)[1:]

        seen = baranov_catch(numbers, fishing, natural)
        if len(catchability) > n:
            surveyed = survey_index(
                numbers, total, catchability[n:, None] * selectivity[n:], values["survey_timing"][:, None]
            )
            seen = jnp.concatenate([seen, surveyed])
        data = self.distributions(seen, effort, values, observed)

        derived = {"abundance": numbers, "fishing_mortality": fishing} | summaries(
            values, numbers, fishing, self.reported
        )
        terms = self.recruits_term(values, derived) | self.fishing_term(values, full)
        return Prediction(data, derived, terms, (states, handed_on))
