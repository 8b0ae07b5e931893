"""Errors in measurements: normal, lognormal and gamma."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaln, ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import AbstractDistribution, like, where_seen


class Normal(AbstractDistribution):
    """Independent normal errors about `mean`, with standard deviation `sd`."""

    mean: ArrayLike
    sd: ArrayLike

    def log_density(self, observed: Array) -> Array:
        sd = where_seen(observed, self.sd, 1.0)
        z = (where_seen(observed, observed, 0.0) - where_seen(observed, self.mean, 0.0)) / sd
        return -where_seen(observed, z * z / 2 + jnp.log(sd) + math.log(2 * math.pi) / 2, 0.0).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return like(observed, jax.random.normal(key, observed.shape) * self.sd + self.mean)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        return observed, jnp.broadcast_to(self.mean, observed.shape), (observed - self.mean) / self.sd

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        return (ndtr(self.compare(observed)[2]),) * 2


class LogNormal(AbstractDistribution):
    """Normal errors in the logs, about log(`median`) with standard deviation `sd`.

    The density is that of the logged observations, and there is no bias correction.
    """

    median: ArrayLike
    sd: ArrayLike
    measure = "a density of logs"

    def _on_logs(self, observed: Array) -> Normal:
        return Normal(jnp.log(where_seen(observed, self.median, 1.0)), self.sd)

    def log_density(self, observed: Array) -> Array:
        # A negative observation has no log, and must not pass for one that is missing.
        logs = jnp.log(jnp.where(observed < 0, 0.0, observed))
        return self._on_logs(observed).log_density(logs)

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return jnp.exp(self._on_logs(observed).sample(key, observed))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        residual = self._on_logs(observed).compare(jnp.log(observed))[2]
        return observed, jnp.broadcast_to(self.median, observed.shape), residual

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        return (ndtr(self.compare(observed)[2]),) * 2


class Gamma(AbstractDistribution):
    """Independent positive values with expectation `mean` and variance `dispersion` x mean^2."""

    mean: ArrayLike
    dispersion: ArrayLike

    def log_density(self, observed: Array) -> Array:
        value, shape = where_seen(observed, observed, 1.0), 1 / jnp.asarray(self.dispersion)
        shape = where_seen(observed, shape, 1.0) if shape.ndim else shape
        scaled = shape * value / where_seen(observed, self.mean, 1.0)
        terms = shape * jnp.log(scaled) - scaled - jnp.log(value) - gammaln(shape)
        return where_seen(observed, jnp.where(value > 0, terms, -jnp.inf), 0.0).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        dispersion = where_seen(observed, self.dispersion, 1.0)
        return like(observed, jax.random.gamma(key, 1 / dispersion) * dispersion * self.mean)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(self.mean, observed.shape)
        return observed, mean, (observed / mean - 1) / jnp.sqrt(self.dispersion)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        shape = 1 / where_seen(observed, self.dispersion, 1.0)
        return (like(observed, gammainc(shape, shape * where_seen(observed, observed / self.mean, 1.0))),) * 2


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
