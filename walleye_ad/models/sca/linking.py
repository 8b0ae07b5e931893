"""How recruits are tied to their parents, and the first year's numbers to an equilibrium."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...likelihood import LogNormal
from ...population import numbers_per_recruit
from ...population.recruitment import RECRUITMENT_CURVES, by_steepness
from .biology import Values, left_at_spawning, natural_of

_ZERO_SUM = 0.01  # the sd that holds a sum of deviations at 0. It ends within about its square of that.
Parents = Float[Array, "age year"]  # spawning biomass or eggs


def parents_of(parents: Parents, lag: int) -> Float[Array, " year"]:
    """Of each year's recruits. Before that is known the first year's stand in, and for its own without them."""
    yearly, year = parents.sum(axis=0), jnp.arange(parents.shape[1])
    return jnp.where(year < lag, jnp.where(year == 0, parents[1:, 0].sum(), yearly[0]), jnp.roll(yearly, lag))


class Linking(eqx.Module):
    spawned: Bool[Array, " year"]  # the recruits that have a median
    pulls: dict[str, Float[Array, ""]]  # by quantity, the weight on the sum of its log medians
    curve: str | None = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    zero_sum: bool = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)

    def parts(self, values: Values) -> dict[str, Array]:
        """The curve's alpha and beta, where steepness gives them. The unfished stock has the last year's biology."""
        if "sr_steepness" not in values:
            return {}
        last = len(self.spawned) - 1 - self.spawned[::-1].argmax()
        natural = natural_of(values)
        numbers = numbers_per_recruit(natural[:, last], self.plus_group)
        each = left_at_spawning(values, numbers[:, None], natural, eggs=True)[:, last].sum()
        recruits = (
            values["sr_unfished_spawners"] / each
            if "sr_unfished_spawners" in values
            else values["sr_unfished_recruits"]
        )
        parts = by_steepness(str(self.curve), values["sr_steepness"], recruits, recruits * each)
        return dict(zip(("sr_alpha", "sr_beta"), parts, strict=True))

    def medians(self, values: Values, parents: Callable[[], Parents]) -> Float[Array, " year"]:
        if self.curve in (None, "mean"):
            mean = jnp.log(jnp.where(self.spawned, values["recruitment"], 1.0)).sum() / self.spawned.sum()
            return jnp.full(self.spawned.shape, jnp.exp(mean))
        values, earlier = values | self.parts(values), jnp.where(self.spawned, parents_of(parents(), self.lag), 1.0)
        return jnp.asarray(RECRUITMENT_CURVES[str(self.curve)](earlier, values["sr_alpha"], values["sr_beta"]))

    def terms(self, values: Values, parents: Callable[[], Parents], total: Array | None = None) -> dict[str, Array]:
        """`total` is the mortality by age and year, for `initial_sd`."""
        found, medians, recruits = {}, self.medians(values, parents), values["recruitment"]
        logs = {"recruitment": jnp.log(jnp.where(self.spawned, medians, 1.0)).sum()}
        if self.curve:
            linked = jnp.where(self.spawned, recruits, jnp.nan)
            found["stock_recruitment"] = -LogNormal(medians, values["sr_sd"]).log_density(linked)
        if self.zero_sum:
            deviations = jnp.log(jnp.where(self.spawned, recruits, 1.0)).sum() - logs["recruitment"]
            found["stock_recruitment"] += (deviations / _ZERO_SUM) ** 2 / 2
        if total is not None and "initial_sd" in values:
            steady = medians[self.spawned.argmax()] * numbers_per_recruit(total[:, 0], self.plus_group)
            first = jnp.concatenate([recruits[:1], values["initial_abundance"]])
            found["initial_equilibrium"] = -LogNormal(steady, values["initial_sd"]).log_density(first)
            logs["initial_abundance"] = jnp.log(steady).sum()
        if self.pulls:
            found["median_penalty"] = jnp.stack([weight * logs[name] for name, weight in self.pulls.items()]).sum()
        return found

    def redrawn(self, values: Values, parents: Callable[[Values], Parents], key: PRNGKeyArray) -> Array:
        """New recruits about their curve."""
        given = jnp.asarray(values["recruitment"])
        errors = jnp.where(self.spawned, values["sr_sd"] * jax.random.normal(key, given.shape), 0.0)
        errors = jnp.exp(errors - self.zero_sum * errors.sum() / self.spawned.sum())

        def a_year_more(_: int, recruits: Array) -> Array:  # each pass settles one more year class
            medians = self.medians(values, lambda: parents(values | {"recruitment": recruits}))
            return jnp.where(self.spawned, medians * errors, given)

        return jax.lax.fori_loop(0, 1 if self.curve == "mean" else len(given), a_year_more, given)
