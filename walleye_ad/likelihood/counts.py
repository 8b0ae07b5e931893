"""Errors in counts."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .base import AbstractDistribution, count_times_log, like, standardise, where_seen


def _refuse_negative(counts: Array, log_density: Array) -> Array:
    return jnp.where(counts < 0, -jnp.inf, log_density).sum()


def _draw_multinomial(key: PRNGKeyArray, size: Float[Array, "*sample"], weights: Float[Array, "bin *sample"]) -> Array:
    """Counts that sum to each whole `size`, in proportion to `weights`. A bin of weight 0 gets none."""
    left = jnp.cumsum(weights[::-1], axis=0)[::-1]
    shares = jnp.where(weights > 0, jnp.minimum(weights / left, 1.0), 0.0)

    def draw(remaining: Array, bin_: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn = jax.random.binomial(bin_[0], remaining, bin_[1])
        return remaining - drawn, drawn

    return jax.lax.scan(draw, size, (jax.random.split(key, len(weights)), shares))[1]


class Poisson(AbstractDistribution):
    """Independent Poisson counts with expectation `mean`."""

    mean: ArrayLike

    def log_density(self, observed: Array) -> Array:
        count, mean = where_seen(observed, observed, 0.0), where_seen(observed, self.mean, 0.0)
        return _refuse_negative(count, count_times_log(count, mean) - mean - gammaln(count + 1))

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return like(observed, jax.random.poisson(key, where_seen(observed, self.mean, 0.0)).astype(float))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(self.mean, observed.shape)
        return observed, mean, standardise(observed - mean, mean)


class Binomial(AbstractDistribution):
    """Independent counts of successes in `trials`, each with chance `probability`."""

    trials: ArrayLike
    probability: ArrayLike

    def log_density(self, observed: Array) -> Array:
        yes, p = where_seen(observed, observed, 0.0), self.probability
        no = where_seen(observed, self.trials, 0.0) - yes
        ways = gammaln(yes + no + 1) - gammaln(yes + 1) - gammaln(no + 1)
        return _refuse_negative(jnp.minimum(yes, no), ways + count_times_log(yes, p) + count_times_log(no, 1 - p))

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        trials, p = where_seen(observed, self.trials, 0.0), where_seen(observed, self.probability, 0.0)
        return like(observed, jax.random.binomial(key, trials, p))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(jnp.multiply(self.trials, self.probability), observed.shape)
        return observed, mean, standardise(observed - mean, mean * (1 - self.probability))


class Multinomial(AbstractDistribution):
    """Samples sorted into the bins along `axis`, in proportion to `weights`, which need not sum to 1.

    A sample's size is the sum of its counts, and may be an effective size that is not whole. A sample with
    unobserved bins is conditional on the others. The density leaves out the multinomial coefficient.
    """

    weights: ArrayLike
    axis: int = eqx.field(static=True, default=-1)

    def _seen(self, observed: Array) -> tuple[Array, Array]:
        return where_seen(observed, observed, 0.0), where_seen(observed, self.weights, 0.0)

    def log_density(self, observed: Array) -> Array:
        counts, weights = self._seen(observed)
        whole = count_times_log(counts.sum(self.axis), weights.sum(self.axis)).sum()
        return _refuse_negative(counts, count_times_log(counts, weights)) - whole

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        counts, weights = (jnp.moveaxis(array, self.axis, 0) for array in self._seen(observed))
        size = counts.sum(axis=0)
        fish = jnp.maximum(jnp.round(size), 1.0)
        drawn = _draw_multinomial(key, fish, weights) * (size / fish)[None]
        return like(observed, jnp.moveaxis(drawn, 0, self.axis))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        counts, weights = self._seen(observed)
        share = weights / weights.sum(self.axis, keepdims=True)
        mean = share * counts.sum(self.axis, keepdims=True)
        return observed, mean, standardise(observed - mean, mean * (1 - share))
