"""Tag returns given how many came back, and tag returns that come in clumps."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .base import AbstractDistribution, count_times_log
from .compositions import DirichletMultinomial, Multinomial
from .tag_returns import TagCounts, TagReturns, tally


def _by_cohort(cells: Array) -> Float[Array, "cell cohort"]:
    return cells.reshape(-1, cells.shape[-1])


class ConditionalReturns(AbstractDistribution):
    """Where and when each cohort's returns came, given their number. Whatever scales them all alike cancels."""

    whole: TagReturns
    measure = "a probability given the number of returns"

    def _shares(self) -> Multinomial:
        return Multinomial(_by_cohort(self.whole.probabilities()), axis=0)

    def log_density(self, observed: TagCounts) -> Array:
        returned = self.whole.cohorts.released - observed.unreturned
        return self.whole.of_returns(observed) - count_times_log(returned, self.whole.ever_returned()).sum()

    def pointwise(self, observed: TagCounts) -> Array:
        return self._shares().pointwise(_by_cohort(observed.returns))

    def sample(self, key: PRNGKeyArray, observed: TagCounts) -> TagCounts:
        drawn = self._shares().sample(key, _by_cohort(observed.returns))
        return tally(drawn.reshape(observed.returns.shape), self.whole.cohorts)

    def compare(self, observed: TagCounts) -> tuple[Array, Array, Array]:
        _, mean, residual = self._shares().compare(_by_cohort(observed.returns))
        return observed.returns, mean.reshape(observed.returns.shape), residual.reshape(observed.returns.shape)

    def cumulative(self, observed: TagCounts) -> tuple[Array, Array]:
        below, within = self._shares().cumulative(_by_cohort(observed.returns))
        return below.reshape(observed.returns.shape), within.reshape(observed.returns.shape)


class ClumpedReturns(AbstractDistribution):
    """Each cohort's fates are Dirichlet-multinomial, with about 1 + `dispersion` times the multinomial variance."""

    whole: TagReturns
    dispersion: Float[Array, " cohort"]
    measure = TagReturns.measure

    def _fates(self, observed: TagCounts) -> tuple[DirichletMultinomial, Array]:
        """Never being returned is the last."""
        chances = _by_cohort(self.whole.probabilities())
        chances = jnp.concatenate([chances, 1 - chances.sum(axis=0, keepdims=True)])
        counts = jnp.concatenate([_by_cohort(observed.returns), observed.unreturned[None]])
        return DirichletMultinomial(chances, self.dispersion[None], axis=0), counts

    def log_density(self, observed: TagCounts) -> Array:
        family, counts = self._fates(observed)
        return family.log_density(counts)

    def pointwise(self, observed: TagCounts) -> Array:
        family, counts = self._fates(observed)
        return family.pointwise(counts)

    def sample(self, key: PRNGKeyArray, observed: TagCounts) -> TagCounts:
        family, counts = self._fates(observed)
        return tally(family.sample(key, counts)[:-1].reshape(observed.returns.shape), self.whole.cohorts)

    def compare(self, observed: TagCounts) -> tuple[Array, Array, Array]:
        family, counts = self._fates(observed)
        mean, residual = (each[:-1].reshape(observed.returns.shape) for each in family.compare(counts)[1:])
        return observed.returns, mean, residual

    def cumulative(self, observed: TagCounts) -> tuple[Array, Array]:
        family, counts = self._fates(observed)
        below, within = (each[:-1].reshape(observed.returns.shape) for each in family.cumulative(counts))
        return below, within
