"""From the fish that a series truly caught or saw, to the numbers in its tables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...likelihood import AbstractDistribution, LogNormal
from ...likelihood.serial import SerialLogNormal
from .biology import Values, left_at_spawning

AtAge = Float[Array, "series age year"]


class Error(NamedTuple):
    """A standard deviation for each cell: known, or a multiple of sigma."""

    size: Float[Array, "series *age year"]
    weighted: Bool[Array, "series *age year"]

    def sd(self, sigma: Array) -> Float[Array, "series *age year"]:
        return self.size * jnp.where(self.weighted, sigma, 1.0)


class Reading(NamedTuple):
    """Each is None in a model that has no use for it."""

    misread: Float[Array, "series read_age age year"] | None
    pooling: Bool[Array, "series age year"] | None  # the cells at age that hold all older fish too
    spawning: Bool[Array, "survey year"] | None  # the surveys that see the spawning biomass

    def as_read(self, at_age: AtAge) -> AtAge:
        return at_age if self.misread is None else (self.misread * at_age[:, None]).sum(axis=2)

    def pooled(self, at_age: AtAge) -> AtAge:
        if self.pooling is None:
            return at_age
        return jnp.where(self.pooling, jnp.cumsum(at_age[:, ::-1], axis=1)[:, ::-1], at_age)

    def surveyed(self, values: Values, numbers: Array, total: Array, places: Any = None) -> Array:
        """By survey, the fish that are there when it is made. `places` picks each one's along a first axis."""

        def own(cells: Array) -> Array:
            return cells[None] if places is None else cells[places]

        def yearly(cells: Array) -> Array:
            return jnp.expand_dims(cells, tuple(range(1, own(numbers).ndim - 1)))

        found = own(numbers) * jnp.exp(-(yearly(values["survey_timing"]) * own(total)))
        if self.spawning is None:
            return found
        return jnp.where(yearly(self.spawning), own(left_at_spawning(values, numbers, total)), found)


def powered(fish: Array, values: Values) -> Array:
    """What a survey's catchability multiplies."""
    if "catchability_power" not in values:
        return fish
    power = values["catchability_power"]
    power = power if fish.ndim == power.ndim else power[:, None]
    return jnp.where(fish > 0, jnp.where(fish > 0, fish, 1.0) ** power, 0.0)


def lognormal_at_age(median: AtAge, sd: AtAge, values: Values, part: slice) -> AbstractDistribution:
    if not values.keys() & {"error_correlation", "outlier_share"}:
        return LogNormal(median, sd)
    correlation = values["error_correlation"][part, :, None] if "error_correlation" in values else 0.0
    outliers = values["outlier_share"][part, None, None] if "outlier_share" in values else None
    return SerialLogNormal(median, sd, correlation, outliers)
