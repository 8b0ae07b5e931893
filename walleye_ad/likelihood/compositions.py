"""Errors in samples sorted into bins, such as ages."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .base import AbstractDistribution, count_times_log, like, standardise, where_seen
from .counts import NO_DISPERSION, binomial_cumulative, log_rising, refuse_negative


def _onwards(array: Array, axis: int) -> Array:
    """The sum of each bin and those after it."""
    return jax.lax.cumsum(array, axis % array.ndim, reverse=True)


def _draw_multinomial(key: PRNGKeyArray, size: Float[Array, "*sample"], weights: Float[Array, "bin *sample"]) -> Array:
    """Counts that sum to each whole `size`, in proportion to `weights`. A bin of weight 0 gets none."""
    left = _onwards(weights, 0)
    shares = jnp.where(weights > 0, jnp.minimum(weights / left, 1.0), 0.0)

    def draw(remaining: Array, bin_: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn = jax.random.binomial(bin_[0], remaining, bin_[1])
        return remaining - drawn, drawn

    return jax.lax.scan(draw, size, (jax.random.split(key, len(weights)), shares))[1]


def _seen(observed: Array, weights: ArrayLike) -> tuple[Array, Array]:
    return where_seen(observed, observed, 0.0), where_seen(observed, weights, 0.0)


def _in_turn(observed: Array, weights: ArrayLike, axis: int) -> tuple[Array, Array, Array, Array]:
    """For each bin: its count, the fish left for it and those after, and its weight and theirs.

    The weight is NaN for a bin that the others determine.
    """
    counts, weights = _seen(observed, weights)
    open_ = (weights > 0) & (_onwards(1.0 * (weights > 0), axis) > 1)
    return counts, _onwards(counts, axis), jnp.where(open_, weights, jnp.nan), _onwards(weights, axis)


class Multinomial(AbstractDistribution):
    """Samples sorted into the bins along `axis`, in proportion to `weights`, which need not sum to 1.

    A sample's size is the sum of its counts, and may be an effective size that is not whole. A sample with
    unobserved bins is conditional on the others. The density leaves out the multinomial coefficient.
    """

    weights: ArrayLike
    axis: int = eqx.field(static=True, default=-1)
    measure = "a probability without its multinomial coefficient"

    def log_density(self, observed: Array) -> Array:
        counts, weights = _seen(observed, self.weights)
        whole = count_times_log(counts.sum(self.axis), weights.sum(self.axis)).sum()
        return refuse_negative(counts, count_times_log(counts, weights)) - whole

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        counts, weights = (jnp.moveaxis(array, self.axis, 0) for array in _seen(observed, self.weights))
        size = counts.sum(axis=0)
        fish = jnp.maximum(jnp.round(size), 1.0)
        drawn = _draw_multinomial(key, fish, weights) * (size / fish)[None]
        return like(observed, jnp.moveaxis(drawn, 0, self.axis))

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        counts, weights = _seen(observed, self.weights)
        share = weights / weights.sum(self.axis, keepdims=True)
        mean = share * counts.sum(self.axis, keepdims=True)
        return observed, mean, standardise(observed - mean, mean * (1 - share))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        counts, left, weight, onwards = _in_turn(observed, self.weights, self.axis)
        below, within = binomial_cumulative(counts, left, jnp.nan_to_num(weight / onwards))
        return like(weight, below), like(weight, within)


class DirichletMultinomial(AbstractDistribution):
    """As `Multinomial`, with about 1 + `dispersion` times its variance (Thorson and others 2017, the linear form).

    The Dirichlet's parameters sum to the sample size / `dispersion`, which must not vary along `axis`.
    """

    weights: ArrayLike
    dispersion: ArrayLike
    axis: int = eqx.field(static=True, default=-1)
    measure = Multinomial.measure

    @property
    def _limit(self) -> Multinomial:
        return Multinomial(self.weights, self.axis)

    def _dirichlet(self, observed: Array) -> tuple[Array, Array]:
        """Its parameters, and each sample's size."""
        counts, weights = _seen(observed, self.weights)
        size, total = (array.sum(self.axis, keepdims=True) for array in (counts, weights))
        dispersion = jnp.maximum(where_seen(observed, self.dispersion, 1.0), NO_DISPERSION)
        return weights * (size / jnp.where(total == 0, 1.0, total)) / dispersion, size

    def log_density(self, observed: Array) -> Array:
        def rising(base: Array, count: Array) -> Array:
            return log_rising(jnp.where((count > 0) & (base > 0), base, 1.0), jnp.maximum(count, 0.0)).sum()

        alpha, size = self._dirichlet(observed)
        clumping = rising(alpha, where_seen(observed, observed, 0.0)) - rising(
            alpha.sum(self.axis, keepdims=True), size
        )
        return self._limit.log_density(observed) + clumping

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        alpha, (first, second) = self._dirichlet(observed)[0], jax.random.split(key)
        logs = jnp.where(alpha > 0, jax.random.loggamma(first, jnp.where(alpha > 0, alpha, 1.0)), -jnp.inf)
        weights = jnp.where(alpha > 0, jnp.exp(logs - logs.max(self.axis, keepdims=True)), 0.0)
        return Multinomial(weights, self.axis).sample(second, observed)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        (alpha, size), (_, mean, residual) = self._dirichlet(observed), self._limit.compare(observed)
        total = alpha.sum(self.axis, keepdims=True)
        return observed, mean, residual * jnp.sqrt((1 + total) / (size + total))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        """Each bin is beta-binomial. Its chances are summed in steps of one fish from the count observed."""
        counts, left, alpha, onwards = _in_turn(observed, self._dirichlet(observed)[0], self.axis)
        a, b = jnp.nan_to_num(alpha, nan=1.0), jnp.nan_to_num(onwards - alpha, nan=1.0)

        def log_chance(x: Array) -> Array:
            inside = (x > -1 + 1e-9) & (x < left + 1 - 1e-9)
            x, rest = jnp.where(inside, x, 0.0), jnp.where(inside, left - x, 0.0)
            rising = log_rising(a, jnp.maximum(x, 0.0)) + log_rising(b, jnp.maximum(rest, 0.0))
            return jnp.where(inside, rising + x * jnp.log(a / b) - gammaln(x + 1) - gammaln(rest + 1), -jnp.inf)

        def add(step: Array, sums: Array) -> Array:
            return jnp.logaddexp(sums, jax.vmap(log_chance)(jnp.stack([counts - step, counts + step])))

        steps = jnp.ceil(left.max()).astype(int) + 1
        fewer, more = jax.lax.fori_loop(1, steps, add, jnp.full((2, *counts.shape), -jnp.inf))
        chances = jax.nn.softmax(jnp.stack([fewer, log_chance(counts), more]), axis=0)
        return like(alpha, chances[0]), like(alpha, 1 - chances[2])


class LogisticNormal(AbstractDistribution):
    """Shares whose logs have independent normal errors of `sd` about those of `weights`, before they are rescaled.

    A bin with a count of 0 has no log, and is taken as not observed. `sd` must not vary along `axis`. The density is
    that of the log ratios.
    """

    weights: ArrayLike
    sd: ArrayLike
    axis: int = eqx.field(static=True, default=-1)
    measure = "a density of log ratios"

    def _errors(self, observed: Array) -> tuple[Array, Array, Array]:
        """Each bin's error about its sample's mean, in units of sd; which bins count; and how many do."""
        used = observed > 0
        logs = jnp.log(jnp.where(used, observed, 1.0) / jnp.where(used, self.weights, 1.0))
        bins = jnp.maximum(used.sum(self.axis, keepdims=True), 1)
        centred = logs - logs.sum(self.axis, keepdims=True) / bins
        return jnp.where(used, centred / jnp.where(used, self.sd, 1.0), 0.0), used, bins

    def log_density(self, observed: Array) -> Array:
        errors, used, bins = self._errors(observed)
        spread = jnp.where(used, jnp.log(jnp.where(used, self.sd, 1.0)) + math.log(2 * math.pi) / 2, 0.0)
        terms = -(errors**2) / 2 - spread * (1 - 1 / bins)
        return refuse_negative(where_seen(observed, observed, 0.0), terms) - jnp.log(bins).sum() / 2

    def _shared_out(self, observed: Array, weights: Array) -> Array:
        counts, weights = jnp.nan_to_num(observed), jnp.where(observed > 0, weights, 0.0)
        return weights * counts.sum(self.axis, keepdims=True) / weights.sum(self.axis, keepdims=True)

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        weights = jnp.exp(jax.random.normal(key, observed.shape) * self.sd) * self.weights
        return jnp.where(observed > 0, self._shared_out(observed, weights), observed)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        errors, _, bins = self._errors(observed)
        return observed, self._shared_out(observed, jnp.asarray(self.weights)), standardise(errors, 1 - 1 / bins)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        errors, used, _ = self._errors(observed)
        later = _onwards(1.0 * used, self.axis) - 1
        contrast = (errors - (_onwards(errors, self.axis) - errors) / later) / jnp.sqrt(1 + 1 / later)
        return (jnp.where(used & (later > 0), ndtr(contrast), jnp.nan),) * 2
