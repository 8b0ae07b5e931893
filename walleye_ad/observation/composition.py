"""Summaries of a sample's ages."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def _along_ages(values: Array, rank: int) -> Array:
    return values.reshape((-1,) + (1,) * (rank - 1))


def pool_ages(at_age: Float[Array, "age *sample"], oldest: Int[Array, "*sample"]) -> Float[Array, "age *sample"]:
    """Gather each sample's ages from position `oldest` up into that position, leaving zeros above it."""
    beyond = _along_ages(jnp.arange(len(at_age)), at_age.ndim) - jnp.asarray(oldest)[None]
    pooled = jnp.where(beyond >= 0, at_age, 0.0).sum(axis=0, keepdims=True)
    return jnp.where(beyond < 0, at_age, jnp.where(beyond == 0, pooled, 0.0))


def mean_age(at_age: Float[Array, "age *sample"], ages: Float[Array, " age"]) -> Float[Array, "*sample"]:
    """The mean age of each sample, with a plus group at its nominal age. An empty sample gives 0."""
    total = at_age.sum(axis=0)
    return (at_age * _along_ages(ages, at_age.ndim)).sum(axis=0) / jnp.where(total == 0, 1.0, total)
