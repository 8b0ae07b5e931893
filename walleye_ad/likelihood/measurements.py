"""Errors in measurements: normal, lognormal, gamma, Student's t and beta."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammainc, gammaln, ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import AbstractDistribution, like, standardise, where_seen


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


class StudentT(AbstractDistribution):
    """Independent errors about `location`, each `scale` times Student's t with `df` degrees of freedom."""

    location: ArrayLike
    scale: ArrayLike
    df: ArrayLike

    def log_density(self, observed: Array) -> Array:
        scale, df = (where_seen(observed, each, 1.0) for each in (self.scale, self.df))
        z = (where_seen(observed, observed, 0.0) - where_seen(observed, self.location, 0.0)) / scale
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(math.pi * df) / 2
        return where_seen(observed, constant - jnp.log(scale) - (df + 1) / 2 * jnp.log1p(z * z / df), 0.0).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return like(
            observed, jax.random.t(key, where_seen(observed, self.df, 1.0), observed.shape) * self.scale + self.location
        )

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        """Its residuals are in units of the scale, as a t may have no variance."""
        return Normal(self.location, self.scale).compare(observed)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        z, df = where_seen(observed, self.compare(observed)[2], 0.0), where_seen(observed, self.df, 1.0)
        tail = betainc(df / 2, 0.5, df / (df + z * z)) / 2
        return (like(observed, jnp.where(z < 0, tail, 1 - tail)),) * 2


class Beta(AbstractDistribution):
    """Independent shares with expectation `mean` and variance mean (1 - mean) / (1 + `precision`)."""

    mean: ArrayLike
    precision: ArrayLike

    def _shapes(self, observed: Array) -> tuple[Array, Array]:
        mean, precision = where_seen(observed, self.mean, 0.5), where_seen(observed, self.precision, 2.0)
        return mean * precision, (1 - mean) * precision

    def log_density(self, observed: Array) -> Array:
        (a, b), share = self._shapes(observed), where_seen(observed, observed, 0.5)
        terms = (a - 1) * jnp.log(share) + (b - 1) * jnp.log1p(-share) + gammaln(a + b) - gammaln(a) - gammaln(b)
        return where_seen(observed, jnp.where((share > 0) & (share < 1), terms, -jnp.inf), 0.0).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return like(observed, jax.random.beta(key, *self._shapes(observed)))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(self.mean, observed.shape)
        return observed, mean, standardise(observed - mean, mean * (1 - mean) / (1 + self.precision))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        return (like(observed, betainc(*self._shapes(observed), where_seen(observed, observed, 0.5))),) * 2
