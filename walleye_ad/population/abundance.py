"""Numbers at age through time. The oldest age is a plus group."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def grow_older(survivors: Float[Array, "age *cell"], recruits: Float[Array, "*cell"]) -> Float[Array, "age *cell"]:
    """Next year's numbers at age, from this year's survivors and next year's recruits."""
    aged = jnp.concatenate([jnp.asarray(recruits)[None], survivors[:-1]])
    return jnp.concatenate([aged[:-1], aged[-1:] + survivors[-1:]])


def numbers_at_age(
    recruitment: Float[Array, " year"], initial: Float[Array, " age-1"], survival: Float[Array, "year age"]
) -> Float[Array, "year age"]:
    """Numbers at the start of each year. `initial` holds the first year's ages above the youngest."""

    def year(numbers: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        surviving, next_recruits = rates
        return grow_older(numbers * surviving, next_recruits), numbers

    first = jnp.concatenate([recruitment[:1], initial])
    return jax.lax.scan(year, first, (survival, jnp.roll(recruitment, -1)))[1]
