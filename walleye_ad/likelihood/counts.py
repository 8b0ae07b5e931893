"""Errors in counts."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import AbstractDistribution, count_times_log, like, standardise, where_seen

NO_DISPERSION = 1e-30  # stands in for 0, which has no inverse


def refuse_negative(counts: Array, log_density: Array) -> Array:
    return jnp.where(counts < 0, -jnp.inf, log_density).sum()


def log_rising(base: Array, count: Array) -> Array:
    """log(base (base + 1) ... (base + count - 1) / base^count), which tends to 0 as `base` grows.

    A difference of log gammas loses every digit there. This takes ten factors out and uses Stirling's series for the
    rest, so it has no switch between methods.
    """

    def tail(x: Array) -> Array:
        s = 1 / (x * x)
        return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / x

    shifted = base + 10
    stirling = (shifted + count - 0.5) * jnp.log1p(count / shifted) - count + tail(shifted + count) - tail(shifted)
    return stirling + count * jnp.log1p(10 / base) - jnp.log(math.prod(1 + count / (base + j) for j in range(10)))


def binomial_cumulative(count: Array, trials: Array, chance: Array) -> tuple[Array, Array]:
    """The chances of fewer and of no more. Counts that are not whole get the continuous form of the same function."""

    def up_to(x: Array) -> Array:
        inside = (x > -1) & (x < trials - 1e-9)
        above = betainc(jnp.where(inside, x + 1, 1.0), jnp.where(inside, trials - x, 1.0), chance)
        return jnp.where(inside, 1 - above, 1.0 * (x > -1))

    below, within = jax.vmap(up_to)(jnp.stack([count - 1, count]))
    return below, within


class Poisson(AbstractDistribution):
    """Independent Poisson counts with expectation `mean`."""

    mean: ArrayLike
    measure = "a probability"

    def log_density(self, observed: Array) -> Array:
        count, mean = where_seen(observed, observed, 0.0), where_seen(observed, self.mean, 0.0)
        return refuse_negative(count, count_times_log(count, mean) - mean - gammaln(count + 1))

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return like(observed, jax.random.poisson(key, where_seen(observed, self.mean, 0.0)).astype(float))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(self.mean, observed.shape)
        return observed, mean, standardise(observed - mean, mean)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        count, mean = where_seen(observed, observed, 0.0), where_seen(observed, self.mean, 1.0)
        below = jnp.where(count > 0, gammaincc(jnp.where(count > 0, count, 1.0), mean), 0.0)
        return like(observed, below), like(observed, gammaincc(count + 1, mean))


class Binomial(AbstractDistribution):
    """Independent counts of successes in `trials`, each with chance `probability`."""

    trials: ArrayLike
    probability: ArrayLike
    measure = "a probability"

    def log_density(self, observed: Array) -> Array:
        yes, p = where_seen(observed, observed, 0.0), self.probability
        no = where_seen(observed, self.trials, 0.0) - yes
        ways = gammaln(yes + no + 1) - gammaln(yes + 1) - gammaln(no + 1)
        return refuse_negative(jnp.minimum(yes, no), ways + count_times_log(yes, p) + count_times_log(no, 1 - p))

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        trials, p = where_seen(observed, self.trials, 0.0), where_seen(observed, self.probability, 0.0)
        return like(observed, jax.random.binomial(key, trials, p))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(jnp.multiply(self.trials, self.probability), observed.shape)
        return observed, mean, standardise(observed - mean, mean * (1 - self.probability))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        below, within = binomial_cumulative(
            *(where_seen(observed, a, 0.0) for a in (observed, self.trials, self.probability))
        )
        return like(observed, below), like(observed, within)


def _dispersion(observed: Array, dispersion: ArrayLike) -> Array:
    return jnp.maximum(where_seen(observed, dispersion, 1.0), NO_DISPERSION)


class NegativeBinomial(AbstractDistribution):
    """Independent counts with expectation `mean` and variance mean + `dispersion` x mean^2. At 0 they are Poisson."""

    mean: ArrayLike
    dispersion: ArrayLike
    measure = "a probability"

    def _seen(self, observed: Array) -> tuple[Array, Array, Array]:
        dispersion = _dispersion(observed, self.dispersion)
        return where_seen(observed, observed, 0.0), where_seen(observed, self.mean, 0.0), dispersion

    def log_density(self, observed: Array) -> Array:
        count, mean, dispersion = self._seen(observed)
        clumping = log_rising(1 / dispersion, count) - (count + 1 / dispersion) * jnp.log1p(dispersion * mean)
        return refuse_negative(count, count_times_log(count, mean) + clumping - gammaln(count + 1))

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        (_, mean, dispersion), (first, second) = self._seen(observed), jax.random.split(key)
        return Poisson(mean * dispersion * jax.random.gamma(first, 1 / dispersion)).sample(second, observed)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(self.mean, observed.shape)
        return observed, mean, standardise(observed - mean, mean * (1 + mean * self.dispersion))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        count, mean, dispersion = self._seen(observed)
        dispersion = jnp.maximum(dispersion, 1e-7 / jnp.maximum(mean, 1.0))  # the beta function is inexact beyond
        counts, odds = jnp.stack([count, count + 1]), (dispersion * mean)[None]
        above = betainc(jnp.where(counts > 0, counts, 1.0), 1 / dispersion[None], odds / (1 + odds))
        return like(observed, jnp.where(count > 0, 1 - above[0], 0.0)), like(observed, 1 - above[1])


class ZeroTruncated(AbstractDistribution):
    """Negative binomial counts, or with no `dispersion` Poisson ones, given that they are above 0.

    `mean` is their expectation before that condition.
    """

    mean: ArrayLike
    dispersion: ArrayLike = 0.0
    measure = "a probability"

    def _whole(self, observed: Array) -> tuple[NegativeBinomial, Array]:
        """The counts with their zeros, and the chance that one is above 0."""
        whole = NegativeBinomial(where_seen(observed, self.mean, 1.0), self.dispersion)
        dispersion = _dispersion(observed, self.dispersion)
        return whole, -jnp.expm1(-jnp.log1p(dispersion * whole.mean) / dispersion)

    def log_density(self, observed: Array) -> Array:
        whole, positive = self._whole(observed)
        condition = jnp.where(observed == 0, jnp.inf, where_seen(observed, jnp.log(positive), 0.0))
        return whole.log_density(observed) - condition.sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        """As a process in time: when the first fish comes, the rate given that, and how many follow."""
        (whole, positive), keys = self._whole(observed), jax.random.split(key, 3)
        dispersion = _dispersion(observed, self.dispersion)
        scale, chance = dispersion * whole.mean, jax.random.uniform(keys[0], observed.shape) * positive
        first = jnp.minimum(jnp.expm1(-dispersion * jnp.log1p(-chance)) / scale, 1.0)
        rate = jax.random.gamma(keys[1], 1 / dispersion + 1) * scale / (1 + scale * first)
        return 1 + Poisson(rate * (1 - first)).sample(keys[2], observed)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        whole, positive = self._whole(observed)
        mean = jnp.divide(whole.mean, positive)
        variance = mean * (1 - mean + mean * positive * (1 + self.dispersion))
        return observed, mean, standardise(observed - mean, variance)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        whole, positive = self._whole(observed)
        below, within = (jnp.maximum(1 - (1 - chance) / positive, 0.0) for chance in whole.cumulative(observed))
        return below, within
