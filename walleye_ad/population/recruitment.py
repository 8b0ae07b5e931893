"""Recruits from spawners. In every curve `alpha` is the recruits for each unit of spawners when those are few."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def ricker(spawners: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Float[Array, "*cell"]:
    """alpha S exp(-beta S), which peaks at S = 1 / beta."""
    return jnp.multiply(alpha, spawners) * jnp.exp(-jnp.multiply(beta, spawners))


def beverton_holt(spawners: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Float[Array, "*cell"]:
    """alpha S / (1 + alpha S / beta), which rises towards `beta` recruits."""
    uncrowded = jnp.multiply(alpha, spawners)
    return uncrowded / (1 + uncrowded / beta)


def hockey_stick(spawners: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Float[Array, "*cell"]:
    """alpha S, up to `beta` recruits."""
    return jnp.minimum(jnp.multiply(alpha, spawners), beta)


RECRUITMENT_CURVES = {"ricker": ricker, "beverton_holt": beverton_holt, "hockey_stick": hockey_stick}


def by_steepness(curve: str, steepness: Any, recruits: Any, spawners: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
    """Alpha and beta, where a fifth of these unfished spawners give `steepness` times these unfished recruits."""
    if curve == "ricker":
        return (5 * steepness) ** 1.25 * recruits / spawners, 1.25 * xp.log(5 * steepness) / spawners
    if curve == "hockey_stick":
        return 5 * steepness * recruits / spawners, recruits
    return 4 * steepness / (1 - steepness + 1e-14) * recruits / spawners, 4 * steepness * recruits / (5 * steepness - 1)


def steady_recruits(curve: str, per_recruit: Array, alpha: ArrayLike, beta: ArrayLike) -> Float[Array, "*cell"]:
    """The recruits that replace themselves, if each gives `per_recruit` spawners. Below 0 the stock dies out."""
    growth = per_recruit * alpha
    if curve == "hockey_stick":
        return jnp.where(growth > 1 - 1e-9, beta, -1.0)
    return jnp.log(growth) / (per_recruit * beta) if curve == "ricker" else (1 - 1 / growth) * beta


def spawning_output(
    numbers: Float[Array, "age *cell"], output: Float[Array, "age *#cell"], total: Array, timing: ArrayLike
) -> Float[Array, "*cell"]:
    """The sum over ages of each fish's `output`, once a share `timing` of the year's total mortality has acted."""
    return (numbers * output * jnp.exp(-total * timing)).sum(axis=0)
