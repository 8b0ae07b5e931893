"""The encounter histories of an open population, as a hidden Markov model that is given each animal's first capture."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .base import AbstractDistribution, count_times_log, standardise
from .counts import binomial_cumulative


class Encountered(NamedTuple):
    """Distinct histories. An interval runs from one occasion to the next, and a state of -1 is "not seen"."""

    animals: Float[Array, " history"]
    kind: Int[Array, " history"]  # animals of a kind have the same rates
    released: Int[Array, "interval history"]  # the state in which it was let go as the interval began
    seen: Int[Array, "interval history"]  # and in which it was seen at the end
    found: Bool[Array, "interval history"]  # dead, within the interval
    followed: Bool[Array, "interval history"]  # false before its first capture, and once it has left the study


class Rates(NamedTuple):
    """Any state beyond those that can be seen comes last."""

    transition: Float[Array, "kind interval state to_state"]  # the chance of being alive there at the end
    found: Float[Array, "kind interval state"]  # of dying and being reported
    capture: Float[Array, "kind interval state"]  # at the end, if alive there


class Encounters(AbstractDistribution):
    """Its residuals are of the m-array: when and how the animals let go on each occasion were next met."""

    rates: Rates
    group: Int[Array, " kind"]  # by which that array is divided
    groups: int = eqx.field(static=True)
    states: int = eqx.field(static=True)  # that can be seen
    kinds: Int[Array, " row"] | None = None  # of the rows of the table, for a simulation

    measure = "a probability given first captures"

    def each(self, observed: Encountered) -> Float[Array, " history"]:
        """The log probability of each history, by the forward algorithm."""
        states = jnp.arange(self.rates.capture.shape[-1])[None]

        def interval(before: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], Array]:
            (alive, dead), (transition, reported, capture, released, seen, found, followed) = before, own
            alive = jnp.where(released[:, None] < 0, alive, released[:, None] == states)
            dead, recovered = jnp.where(released < 0, dead, 0.0), (alive * reported).sum(axis=1)
            dead = jnp.where(seen < 0, dead + (alive * (1 - transition.sum(axis=2) - reported)).sum(axis=1), 0.0)
            alive = (alive[:, :, None] * transition).sum(axis=1)
            alive *= jnp.where(seen[:, None] < 0, 1 - capture, capture * (seen[:, None] == states))
            chance = jnp.where(followed, jnp.where(found, recovered, alive.sum(axis=1) + dead), 1.0)
            return (alive / chance[:, None] * ~found[:, None], dead / chance * ~found), chance

        rates = [jnp.swapaxes(jnp.asarray(each)[observed.kind], 0, 1) for each in self.rates]
        nothing = jnp.zeros(rates[2].shape[1:]), jnp.zeros(len(observed.kind))
        return jnp.log(jax.lax.scan(interval, nothing, (*rates, *observed[2:]))[1]).sum(axis=0)

    def log_density(self, observed: Encountered) -> Array:
        return self.each(observed) @ observed.animals

    def pointwise(self, observed: Encountered) -> Array:
        raise NotImplementedError("like histories are counted together, so there is no density for each animal")

    def sample(self, key: PRNGKeyArray, observed: Encountered) -> tuple[Rates, Array, Array | None]:
        """What a simulation needs. The number of distinct histories is not known beforehand, so NumPy draws them."""
        return self.rates, jax.random.bits(key, (2,), "uint32"), self.kinds

    def _arrays(self, observed: Encountered) -> tuple[Array, Array, Array]:
        """Observed and expected, by group, marked before, release, state, interval, outcome; and the releases."""
        (count, _), shown, when = observed.seen.shape, self.states, jnp.arange(len(observed.seen))[:, None]
        let_go, met = observed.released >= 0, (observed.seen >= 0) | observed.found
        start = 1 * (jnp.cumsum(let_go, axis=0) > 1), when, jnp.maximum(observed.released, 0)
        numbers = observed.animals[None] * let_go
        releases = jnp.zeros((len(self.group), 2, count, shown)).at[observed.kind[None], *start].add(numbers)
        again = jax.lax.cummin(jnp.where(met, when, count), 0, reverse=True)
        outcome = jnp.take_along_axis(jnp.where(observed.found, shown, observed.seen), jnp.minimum(again, count - 1), 0)
        seen = jnp.zeros((self.groups, 2, count, shown, count, shown + 1))
        seen = seen.at[jnp.asarray(self.group)[observed.kind][None], *start, again, outcome].add(numbers, mode="drop")

        def interval(waiting: Array, own: tuple) -> tuple[Array, Array]:
            now, transition, reported, capture = own
            waiting += (releases * (when == now)[None, None])[..., None] * jnp.eye(shown, capture.shape[-1])[
                None, None, None
            ]
            dead, moved = (
                jnp.einsum("kmtrs,ks->kmtr", waiting, reported),
                jnp.einsum("kmtrs,ksu->kmtru", waiting, transition),
            )
            caught = moved * capture[:, None, None, None]
            both = jnp.concatenate([caught[..., :shown], dead[..., None]], -1)
            return moved - caught, jax.ops.segment_sum(both, self.group, self.groups)

        nobody = jnp.zeros((*releases.shape, self.rates.capture.shape[-1]))
        expected = jax.lax.scan(interval, nobody, (when[:, 0], *(jnp.swapaxes(each, 0, 1) for each in self.rates)))[1]
        return (
            seen,
            jnp.moveaxis(expected, 0, -2),
            jax.ops.segment_sum(releases, self.group, self.groups)[..., None, None],
        )

    def compare(self, observed: Encountered) -> tuple[Array, Array, Array]:
        seen, expected, releases = self._arrays(observed)
        variance = jnp.maximum(expected * (1 - expected / jnp.maximum(releases, 1e-300)), 1e-12 * expected)
        return seen, expected, standardise(seen - expected, variance)

    def cumulative(self, observed: Encountered) -> tuple[Array, Array]:
        seen, expected, releases = self._arrays(observed)

        def left(cells: Array) -> Array:
            return releases - jnp.cumsum(cells.reshape(*cells.shape[:-2], -1), -1).reshape(cells.shape) + cells

        chance = jnp.clip(expected / jnp.maximum(left(expected), 1e-300), 0, 1)
        below, within = binomial_cumulative(seen, left(seen), chance)
        return jnp.where(left(seen) > 0, below, jnp.nan), jnp.where(left(seen) > 0, within, jnp.nan)


class FirstCaptures(AbstractDistribution):
    """The animals first caught on each occasion, out of all that ever enter (Schwarz and Arnason 1996)."""

    chance: Float[Array, "group occasion"]
    caught: Float[Array, " group"]
    uncaught: Float[Array, " group"]

    measure = "the full likelihood"

    def log_density(self, observed: Array) -> Array:
        ways = gammaln(self.caught + self.uncaught + 1) - gammaln(self.uncaught + 1) - gammaln(observed + 1).sum(axis=1)
        never = self.uncaught * jnp.log1p(-jnp.minimum(self.chance.sum(axis=1), 1 - 1e-16))
        return jnp.where(self.caught > 0, ways + count_times_log(observed, self.chance).sum(axis=1) + never, 0.0).sum()

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        chances = jnp.column_stack([self.chance, jnp.maximum(1 - self.chance.sum(axis=1), 0)])
        return jax.random.multinomial(key, jnp.round(self.caught + self.uncaught), chances)[:, :-1]

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        expected = (self.caught + self.uncaught)[:, None] * self.chance
        return observed, expected, standardise(observed - expected, expected * (1 - self.chance))

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        left = jnp.round(self.caught + self.uncaught)[:, None] - jnp.cumsum(observed, 1) + observed
        return binomial_cumulative(observed, left, self.chance / (1 - jnp.cumsum(self.chance, 1) + self.chance))
