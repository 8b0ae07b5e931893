"""The fish that fleets catch and surveys see."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..population import mean_survival, survival, total_mortality


def baranov_catch(
    numbers: Float[Array, "*cell"], fishing: Float[Array, "fleet *cell"], natural: Float[Array, "*cell"]
) -> Float[Array, "fleet *cell"]:
    """Catch in numbers by fleet, from start-of-year numbers and instantaneous annual mortalities."""
    return fishing * (numbers * mean_survival(total_mortality(fishing, natural)))[None]


def fishing_for_catch(
    catch: ArrayLike, numbers: Float[Array, " age"], selectivity: Float[Array, " age"], other: Array, most: ArrayLike
) -> Float[Array, ""]:
    """The multiple of `selectivity` that takes this catch beside the `other` mortality, or `most` if that falls short.

    Catch is concave in F, so Newton's steps rise to the answer from 0 and never overshoot.
    """

    def taken(rate: Array) -> Array:
        return baranov_catch(numbers, rate * selectivity[None], other).sum()

    def step(_: int, rate: Array) -> Array:
        found, slope = jax.jvp(taken, (rate,), (jnp.ones(()),))
        return jnp.minimum(rate + jnp.where(catch == found, 0.0, (catch - found) / slope), most)

    return jax.lax.fori_loop(0, 24, step, jnp.zeros(()))


def survey_index(
    numbers: Float[Array, "*cell"],
    total: Float[Array, "*cell"],
    catchability: Float[Array, "survey *#cell"],
    timing: Float[Array, "#survey *#cell"],
) -> Float[Array, "survey *cell"]:
    """The index of each survey, made when a share `timing` of the year's total mortality has acted.

    `catchability` includes selectivity.
    """
    return catchability * (numbers[None] * survival(timing * total[None]))
