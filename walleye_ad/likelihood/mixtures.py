"""Families for counts and catches that clump, or have many zeros."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaln, logsumexp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import AbstractDistribution, like, standardise, where_seen
from .counts import NO_DISPERSION, Binomial, log_rising


class BetaBinomial(AbstractDistribution):
    """As `Binomial`, with a chance that is beta about `probability`. Its two shapes sum to 1 / `dispersion`.

    So the variance is 1 + (trials - 1) dispersion / (1 + dispersion) times the binomial's.
    """

    trials: ArrayLike
    probability: ArrayLike
    dispersion: ArrayLike
    measure = "a probability"

    def _seen(self, observed: Array) -> tuple[Array, Array, Array]:
        """The trials, and the beta's shapes."""
        p, total = (
            where_seen(observed, self.probability, 0.5),
            1 / jnp.maximum(where_seen(observed, self.dispersion, 1.0), NO_DISPERSION),
        )
        return where_seen(observed, self.trials, 0.0), p * total, (1 - p) * total

    def log_density(self, observed: Array) -> Array:
        (trials, a, b), yes = self._seen(observed), where_seen(observed, observed, 0.0)
        clumping = log_rising(a, yes) + log_rising(b, trials - yes) - log_rising(a + b, trials)
        return Binomial(self.trials, self.probability).log_density(observed) + clumping.sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        (trials, a, b), (first, second) = self._seen(observed), jax.random.split(key)
        return Binomial(trials, jax.random.beta(first, a, b)).sample(second, observed)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        (trials, a, b), (_, mean, residual) = (
            self._seen(observed),
            Binomial(self.trials, self.probability).compare(observed),
        )
        return observed, mean, residual / jnp.sqrt(1 + (trials - 1) / (1 + a + b))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        (trials, a, b), count = self._seen(observed), where_seen(observed, observed, 0.0)

        def chance(yes: Array) -> Array:
            no = jnp.maximum(trials - yes, 0)
            ways = gammaln(trials + 1) - gammaln(yes + 1) - gammaln(no + 1)
            plain = ways + yes * jnp.log(a / (a + b)) + no * jnp.log(b / (a + b))
            return jnp.exp(plain + log_rising(a, yes) + log_rising(b, no) - log_rising(a + b, trials))

        def one_more(yes: Array, total: Array) -> Array:
            return total + jnp.where(yes < count, chance(1.0 * yes), 0.0)

        below = jax.lax.fori_loop(0, count.max().astype(int), one_more, jnp.zeros(count.shape))
        return like(observed, below), like(observed, below + chance(count))


def _about(centre: Array, spread: Array, reach: int) -> tuple[Array, Array]:
    """Whole numbers about each centre, along a new first axis, and the step between them.

    Terms that vary smoothly over `spread` numbers sum as well in strides, so that any series takes equally many.
    """
    step = jnp.maximum(jnp.floor(spread / 2.5), 1.0)
    numbers = jnp.round(centre) + step * jnp.arange(-reach, reach + 1).reshape(-1, *[1] * centre.ndim)
    return jax.lax.stop_gradient((numbers, step))


class Tweedie(AbstractDistribution):
    """Values of 0 or more, with expectation `mean` and variance `dispersion` x mean^`power`, for a power from 1 to 2.

    Each is the sum of a Poisson number of gamma values. The density is the series of Dunn and Smyth (2005).
    """

    mean: ArrayLike
    dispersion: ArrayLike
    power: ArrayLike
    measure = "a density, and a probability at 0"

    def _parts(self, observed: Array) -> tuple[Array, Array, Array]:
        """The Poisson's mean, and each gamma's shape and scale."""
        mean, dispersion = (where_seen(observed, each, 1.0) for each in (self.mean, self.dispersion))
        power = where_seen(observed, self.power, 1.5)
        return (
            mean ** (2 - power) / (dispersion * (2 - power)),
            (2 - power) / (power - 1),
            dispersion * (power - 1) * mean ** (power - 1),
        )

    def log_density(self, observed: Array) -> Array:
        (rate, shape, scale), positive = self._parts(observed), observed > 0
        value = jnp.where(positive, observed, 1.0)
        each = jnp.log(rate) + shape * jnp.log(value / scale)
        likeliest = jnp.exp((each - shape * jnp.log(shape)) / (1 + shape))
        numbers, step = _about(likeliest, jnp.sqrt(likeliest / (1 + shape)), 40)
        count = jnp.maximum(numbers, 1.0)
        terms = jnp.where(numbers >= 1, count * each - gammaln(count + 1) - gammaln(count * shape), -jnp.inf)
        above = logsumexp(terms, axis=0) + jnp.log(step / value) - value / scale
        return where_seen(
            observed, jnp.where(positive, above, jnp.where(observed < 0, -jnp.inf, 0.0)) - rate, 0.0
        ).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        (rate, shape, scale), (first, second) = self._parts(observed), jax.random.split(key)
        count = jax.random.poisson(first, rate)
        return like(
            observed, jnp.where(count > 0, scale * jax.random.gamma(second, jnp.maximum(count, 1) * shape), 0.0)
        )

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean = jnp.broadcast_to(self.mean, observed.shape)
        return observed, mean, standardise(observed - mean, mean**self.power * self.dispersion)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        (rate, shape, scale), value = self._parts(observed), where_seen(observed, observed, 0.0)
        numbers, step = _about(rate, jnp.sqrt(rate / (1 + shape)), 300)
        count = jnp.maximum(numbers, 1.0)
        chances = jnp.where(numbers >= 1, step * jnp.exp(count * jnp.log(rate) - rate - gammaln(count + 1)), 0.0)
        within = jnp.exp(-rate) + (chances * gammainc(count * shape, value / scale)).sum(axis=0)
        return like(observed, jnp.where(value > 0, within, 0.0)), like(observed, within)


class ZeroInflated(AbstractDistribution):
    """Values that are 0 with this `probability`, and otherwise from `plain`, a family of counts or the Tweedie."""

    plain: AbstractDistribution
    probability: ArrayLike

    @property
    def measure(self) -> str:  # type: ignore[override]
        return self.plain.measure

    def __check_init__(self) -> None:
        if "probability" not in self.plain.measure or hasattr(self.plain, "axis"):
            raise TypeError(f"ZeroInflated needs a family that can itself give 0, not {type(self.plain).__name__}.")

    def log_density(self, observed: Array) -> Array:
        zero, extra = observed == 0, where_seen(observed, self.probability, 0.0)
        own = self.plain.pointwise(observed).reshape(observed.shape)
        return jnp.where(
            zero, jnp.log(extra + (1 - extra) * jnp.exp(jnp.where(zero, own, 0.0))), jnp.log1p(-extra) + own
        ).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        first, second = jax.random.split(key)
        return self.plain.sample(first, observed) * (jax.random.uniform(second, observed.shape) >= self.probability)

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        mean, extra = self.plain.compare(observed)[1], jnp.asarray(self.probability)
        variance = self.plain.compare(mean + 1)[2] ** -2
        spread = (1 - extra) * (variance + extra * mean**2)
        return observed, (1 - extra) * mean, standardise(observed - (1 - extra) * mean, spread)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        below, within = (
            chance * (1 - self.probability) + self.probability for chance in self.plain.cumulative(observed)
        )
        return jnp.where(observed == 0, 0.0, below), within
