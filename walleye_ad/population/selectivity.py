"""Curves of selectivity against age or length."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def gamma_selectivity(
    age: Float[Array, "*cell"], shape: ArrayLike, rate: ArrayLike, span: tuple[ArrayLike, ArrayLike] | None = None
) -> Float[Array, "*cell"]:
    """age^shape x exp(-rate x age), scaled to 1 at its highest within `span`. Ages must be above 0.

    If both are positive it peaks at shape / rate. `span` is the youngest and oldest age; by default those of `age`.
    """
    youngest, oldest = span or (jnp.min(age), jnp.max(age))

    def logged(at: ArrayLike) -> Array:
        return jnp.log(at) * shape - jnp.multiply(at, rate)

    peak = jnp.clip(jnp.divide(shape, jnp.maximum(rate, 1e-9)), youngest, oldest)
    return jnp.exp(logged(age) - jnp.maximum(logged(peak), jnp.maximum(logged(youngest), logged(oldest))))


def logistic_selectivity(age: Float[Array, "*cell"], midpoint: ArrayLike, slope: ArrayLike) -> Float[Array, "*cell"]:
    """1 / (1 + exp(-slope x (age - midpoint))), which is a half at `midpoint` and rises towards 1."""
    return jax.nn.sigmoid((age - midpoint) * slope)
