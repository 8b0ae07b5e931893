"""Normal errors, on the natural scale and on logs."""

import math

import jax
import jax.numpy as jnp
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


class LogNormal(AbstractDistribution):
    """Normal errors in the logs, about log(`median`) with standard deviation `sd`.

    The density is that of the logged observations, and there is no bias correction.
    """

    median: ArrayLike
    sd: ArrayLike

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
