"""Numbers at age through time. The oldest age is a plus group, or without `plus_group` the last that any fish reach."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def grow_older(
    survivors: Float[Array, "age *cell"], recruits: Float[Array, "*cell"], plus_group: bool = True
) -> Float[Array, "age *cell"]:
    """Next year's numbers at age, from this year's survivors and next year's recruits."""
    aged = jnp.concatenate([jnp.asarray(recruits)[None], survivors[:-1]])
    return jnp.concatenate([aged[:-1], aged[-1:] + survivors[-1:]]) if plus_group else aged


def numbers_at_age(
    recruitment: Float[Array, " year"],
    initial: Float[Array, " age-1"],
    survival: Float[Array, "year age"],
    plus_group: bool = True,
) -> Float[Array, "year age"]:
    """Numbers at the start of each year. `initial` holds the first year's ages above the youngest."""

    def year(numbers: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        surviving, next_recruits = rates
        return grow_older(numbers * surviving, next_recruits, plus_group), numbers

    first = jnp.concatenate([recruitment[:1], initial])
    return jax.lax.scan(year, first, (survival, jnp.roll(recruitment, -1)))[1]


def numbers_per_recruit(total: Float[Array, " age"], plus_group: bool = True) -> Float[Array, " age"]:
    """Numbers at the start of the year for each recruit, where total mortality never changes."""
    numbers = jnp.exp(total - jnp.cumsum(total))
    return jnp.concatenate([numbers[:-1], numbers[-1:] / -jnp.expm1(-total[-1:])]) if plus_group else numbers
