"""Curves of selectivity against age or length."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def gamma_selectivity(
    age: Float[Array, "*cell"], shape: ArrayLike, rate: ArrayLike, span: tuple[ArrayLike, ArrayLike] | None = None
) -> Float[Array, "*cell"]:
    """age^shape x exp(-rate x age), scaled to 1 at its highest within `span`. Ages must be above 0.

    If both are positive it peaks at shape / rate. `span` is the youngest and oldest age; by default those of `age`.
    """
    return gamma_curve(age, shape, rate, span or (jnp.min(age), jnp.max(age)), jnp)


def gamma_curve(age: Any, shape: Any, rate: Any, span: tuple[Any, Any], xp: ModuleType) -> Any:
    """The same, by NumPy or by JAX."""

    def logged(at: Any) -> Any:
        return xp.log(at) * shape - xp.multiply(at, rate)

    youngest, oldest = span
    peak = xp.clip(xp.divide(shape, xp.maximum(rate, 1e-9)), youngest, oldest)
    return xp.exp(logged(age) - xp.maximum(logged(peak), xp.maximum(logged(youngest), logged(oldest))))


def logistic_selectivity(age: Float[Array, "*cell"], midpoint: ArrayLike, slope: ArrayLike) -> Float[Array, "*cell"]:
    """1 / (1 + exp(-slope x (age - midpoint))), which is a half at `midpoint` and rises towards 1."""
    return jax.nn.sigmoid((age - midpoint) * slope)
