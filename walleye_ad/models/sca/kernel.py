"""The catch-at-age model's predictions (Berger 2011, Tables 2.5 and 2.6)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...inference.problem import AbstractKernel, Prediction
from ...likelihood import AbstractDistribution, LogNormal, Multinomial, Normal
from ...observation import baranov_catch, mean_age, pool_ages, survey_index
from ...population import grow_older, numbers_at_age, survival, total_mortality


class Error(NamedTuple):
    """A standard deviation for each cell: known, or a multiple of sigma."""

    size: Float[Array, "series year"]
    weighted: Bool[Array, "series year"]

    def sd(self, sigma: Array) -> Float[Array, "series year"]:
        return self.size * jnp.where(self.weighted, sigma, 1.0)


class CatchKernel(AbstractKernel):
    """Arrays have the axes series, age, year, with the fisheries before the surveys."""

    ages: Float[Array, " age"]
    errors: dict[str, Error]
    oldest: Int[Array, "series year"] | None  # of each age sample, if any ends before the plus group
    fisheries: int = eqx.field(static=True)

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        n, natural = self.fisheries, values["natural_mortality"]
        # The effort that acted on the stock, which the reported effort measures with error.
        effort = jnp.nan_to_num(observed["effort"]) * jnp.exp(values["effort_deviation"])
        catchability, selectivity = values["catchability"], values["selectivity"]
        fishing = (catchability[:n] * effort)[:, None] * selectivity[:n]
        total = total_mortality(fishing, natural)
        recruits, initial, surviving = values["recruitment"], values["initial_abundance"], survival(total)
        later = jnp.arange(len(recruits))[None] > 0
        if states is None:  # the fish that each year inherits from the one before
            states = numbers_at_age(recruits, initial, surviving.T).T[1:] * later
        numbers = jnp.concatenate([recruits[None], jnp.where(later, states, initial[:, None])])
        handed_on = grow_older(numbers * surviving, recruits)[1:]

        seen = baranov_catch(numbers, fishing, natural)
        medians = {"catch": seen.sum(axis=1), "effort": effort}
        if len(catchability) > n:
            surveyed = survey_index(
                numbers, total, catchability[n:, None] * selectivity[n:], values["survey_timing"][:, None]
            )
            seen, medians["index"] = jnp.concatenate([seen, surveyed]), surveyed.sum(axis=1)
        sd = {name: error.sd(values.get("sigma", jnp.ones(()))) for name, error in self.errors.items()}
        data: dict[str, AbstractDistribution] = {
            name: LogNormal(medians[name], sd[name]) for name in medians if name in observed
        }
        at_age = jnp.moveaxis(seen, 1, 0)
        if "age_composition" in observed:
            data["age_composition"] = Multinomial(
                at_age if self.oldest is None else pool_ages(at_age, self.oldest), axis=0
            )
        if "mean_age" in observed:
            data["mean_age"] = Normal(mean_age(at_age, self.ages), sd["mean_age"])

        derived = {"abundance": numbers, "total_abundance": numbers.sum(axis=0), "fishing_mortality": fishing}
        if "weight_at_age" in values:
            derived["biomass"] = (numbers * values["weight_at_age"]).sum(axis=0)
        return Prediction(data, derived, {}, (states, handed_on))
