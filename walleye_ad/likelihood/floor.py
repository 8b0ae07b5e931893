"""A floor that keeps a value positive, and its derivatives useful."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def posfun(value: ArrayLike, floor: ArrayLike) -> tuple[Array, Array]:
    """ADMB's: a value under the floor becomes floor / (2 - value / floor), which stays above 0.

    It also gives a penalty, of 0.01 times the sum of the squared shortfalls, to add to the objective.
    """
    short = jnp.maximum(jnp.subtract(floor, value), 0.0)
    return jnp.where(short > 0, floor / (1 + short / floor), value), 0.01 * jnp.square(short).sum()
