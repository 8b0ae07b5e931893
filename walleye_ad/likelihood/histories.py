"""The capture histories of a closed population."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .base import AbstractDistribution, count_times_log, standardise

ROOM = 4, 1000  # a simulated study may catch this many times as many animals, and this many more


class Histories(AbstractDistribution):
    """The histories of the animals seen. Each is of an unknown class, with its own chances of capture.

    With `uncaught` this is the full likelihood. Without, it is Huggins's, given that each animal was seen.
    """

    capture: Float[Array, "class animal occasion"]
    recapture: Float[Array, "class animal occasion"]
    shares: Float[Array, "class animal"]
    uncaught: Float[Array, " group"] | None
    members: Float[Array, "group animal"]  # 1 where the animal is of the group

    @property
    def measure(self) -> str:  # type: ignore[override]
        return "a probability given the animals seen" if self.uncaught is None else "the full likelihood"

    def seen(self) -> Float[Array, " animal"]:
        """The chance of being caught at least once."""
        return (self.shares * -jnp.expm1(jnp.log1p(-self.capture).sum(axis=-1))).sum(axis=0)

    def abundance(self) -> Float[Array, " group"]:
        return self.members @ (1 / self.seen()) if self.uncaught is None else self.members.sum(axis=1) + self.uncaught

    def _steps(self, histories: Array) -> tuple[Array, Array, Array]:
        """Whether each was already marked, its chance of capture, and the log chance of what happened."""
        marked = (jnp.cumsum(histories, axis=1) - histories > 0)[None]
        chance = jnp.where(marked, self.recapture, self.capture)
        return (
            marked,
            chance,
            count_times_log(histories[None], chance) + count_times_log(1 - histories[None], 1 - chance),
        )

    def log_density(self, observed: Array) -> Array:
        each = logsumexp(self._steps(observed)[2].sum(axis=-1) + jnp.log(self.shares), axis=0)
        if self.uncaught is None:
            return (self.members @ (each - jnp.log(self.seen()))).sum()
        total = (self.members @ each).sum()
        caught = self.members.sum(axis=1)
        missed = self.members @ jnp.log1p(-self.seen()) / caught
        return total + (gammaln(caught + self.uncaught + 1) - gammaln(self.uncaught + 1) + self.uncaught * missed).sum()

    def pointwise(self, observed: Array) -> Float[Array, " animal"]:
        """Given that the animal was seen, even in the full likelihood, as only then are animals independent."""
        return logsumexp(self._steps(observed)[2].sum(axis=-1) + jnp.log(self.shares), axis=0) - jnp.log(self.seen())

    def _chances(self, histories: Array) -> Float[Array, "animal occasion"]:
        """Of capture on each occasion, given those before it and that the animal is seen in the end."""
        marked, chance, logs = self._steps(histories)
        before = jnp.pad(jnp.cumsum(logs, axis=-1)[..., :-1], ((0, 0), (0, 0), (1, 0)))
        weights = jax.nn.softmax(before + jnp.log(self.shares)[..., None], axis=0)
        in_time = jnp.where(marked, 1.0, -jnp.expm1(jax.lax.cumsum(jnp.log1p(-self.capture), 2, reverse=True)))
        return jnp.minimum((weights * chance).sum(axis=0) / (weights * in_time).sum(axis=0), 1.0)

    def sample(self, key: PRNGKeyArray, observed: Array) -> tuple[Array, Int[Array, " drawn"], Array]:
        """New histories, the seen animal whose covariates each has, and how many of them are wanted.

        The animals seen stand for the population, each for 1 / its chance of being seen. How many are caught anew is
        binomial, so only the first that many rows count.
        """
        keys, size, seen = jax.random.split(key, 3), ROOM[0] * len(observed) + ROOM[1], self.seen()
        counts, animals = self.members.sum(axis=1), self.abundance()
        caught = jax.random.binomial(keys[0], jnp.round(animals), counts / (self.members @ (1 / seen)))
        group = jnp.minimum(jnp.searchsorted(jnp.cumsum(caught), jnp.arange(size), side="right"), len(counts) - 1)
        place = (jnp.cumsum(counts) - counts)[group] + jnp.floor(jax.random.uniform(keys[1], (size,)) * counts[group])
        like = jnp.argsort(self.members.argmax(axis=0))[place.astype(int)]
        copies = Histories(self.capture[:, like], self.recapture[:, like], self.shares[:, like], None, self.members)
        luck = jax.random.uniform(keys[2], (size, observed.shape[1]))

        def occasion(number: Array, histories: Array) -> Array:
            return histories.at[:, number].set(1.0 * (luck < copies._chances(histories))[:, number])

        return jax.lax.fori_loop(0, observed.shape[1], occasion, jnp.zeros_like(luck)), like, caught.sum()

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        chance = self._chances(observed)
        return observed, chance, standardise(observed - chance, chance * (1 - chance))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        missing = 1 - self._chances(observed)
        return observed * missing, jnp.where(observed > 0, 1.0, missing)
