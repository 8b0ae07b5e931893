"""Lognormal errors that are correlated across ages, or have outliers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import like, where_seen
from .measurements import LogNormal


class SerialLogNormal(LogNormal):
    """As `LogNormal`, with errors that are first-order autoregressive along the second last axis, such as ages.

    `correlation` is that of each cell with the one before, and across an unobserved cell it multiplies. Each residual
    is given the cells before it, so that they are independent. A share `outliers` of them is from Student's t with 3
    degrees of freedom.
    """

    correlation: ArrayLike
    outliers: ArrayLike | None = None

    def _in_turn(self, observed: Array, values: Array, drawing: bool) -> tuple[Array, Array]:
        """Independent normals from correlated ones, or if `drawing` the reverse, with their conditional variances."""

        def cell(before: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Any]:
            (last, link), (seen, value, correlation) = before, own
            link = link * correlation
            variance = jnp.where(seen, 1 - link * link, 1.0)
            found = link * last + jnp.sqrt(variance) * value if drawing else (value - link * last) / jnp.sqrt(variance)
            after = jnp.where(seen, found if drawing else value, last), jnp.where(seen, 1.0, link)
            return after, (jnp.where(seen, found, 0.0), variance)

        arrays = ~jnp.isnan(observed), values, jnp.broadcast_to(self.correlation, observed.shape)
        cells = tuple(jnp.moveaxis(each, -2, 0) for each in arrays)
        found, variance = jax.lax.scan(cell, (jnp.zeros(cells[0].shape[1:]),) * 2, cells)[1]
        return jnp.moveaxis(found, 0, -2), jnp.moveaxis(variance, 0, -2)

    def _innovations(self, observed: Array) -> tuple[Array, Array]:
        """With the sd of each, in the unit of the logs."""
        seen, median, sd = (where_seen(observed, each, 1.0) for each in (observed, self.median, self.sd))
        errors, variance = self._in_turn(observed, jnp.log(seen / median) / sd, False)
        return errors, sd * jnp.sqrt(variance)

    def pointwise(self, observed: Array) -> Array:
        """A unit is a whole run of correlated cells."""
        errors, sd = self._innovations(observed)
        cells = -errors * errors / 2 - math.log(2 * math.pi) / 2
        if self.outliers is not None:
            wild, some = (
                math.log(6 * math.sqrt(3) / math.pi) - 2 * jnp.log(3 + errors * errors),
                jnp.asarray(self.outliers) > 0,
            )
            mixed = wild + jnp.log(jnp.where(some, self.outliers, 1.0) + (1 - self.outliers) * jnp.exp(cells - wild))
            cells = jnp.where(some, mixed, cells)
        return where_seen(observed, cells - jnp.log(sd), 0.0).sum(axis=-2).ravel()

    def log_density(self, observed: Array) -> Array:
        return self.pointwise(observed).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        errors = jax.random.normal(key, observed.shape)
        if self.outliers is not None:
            which, wild = jax.random.split(key)
            chosen = jax.random.uniform(which, errors.shape) < self.outliers
            errors = jnp.where(chosen, jax.random.t(wild, 3.0, errors.shape), errors)
        errors = self._in_turn(observed, errors, True)[0]
        return like(observed, jnp.exp(errors * self.sd) * self.median)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        return observed, jnp.broadcast_to(self.median, observed.shape), like(observed, self._innovations(observed)[0])

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        errors, share = self.compare(observed)[2], 0.0 if self.outliers is None else self.outliers
        wild = 0.5 + (math.sqrt(3) * errors / (3 + errors**2) + jnp.arctan(errors / math.sqrt(3))) / math.pi
        return ((1 - share) * ndtr(errors) + share * wild,) * 2
