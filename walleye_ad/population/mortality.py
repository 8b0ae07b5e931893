"""Mortality and survival. Rates are instantaneous and annual."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def total_mortality(fishing: Float[Array, "fleet *cell"], natural: Float[Array, "*cell"]) -> Float[Array, "*cell"]:
    """Z: natural mortality plus the fishing mortality of every fleet."""
    return natural + fishing.sum(axis=0)


def survival(total: Float[Array, "*cell"]) -> Float[Array, "*cell"]:
    """The share of fish that outlive a year at total mortality Z."""
    return jnp.exp(-total)


def mean_survival(total: Float[Array, "*cell"]) -> Float[Array, "*cell"]:
    """The share of fish alive, averaged over the year: (1 - exp(-Z)) / Z, and 1 at Z = 0."""
    small = total < 1e-5
    guarded = jnp.where(small, 1.0, total)
    return jnp.where(small, 1 - total * (0.5 - total / 6), -jnp.expm1(-guarded) / guarded)


def exploitation(fishing: Float[Array, "fleet *cell"], natural: Float[Array, "*cell"]) -> Float[Array, "fleet *cell"]:
    """The share of the fish alive at the start of the year that each fleet catches."""
    return fishing * mean_survival(total_mortality(fishing, natural))[None]
