"""The multinomial fate of tagged cohorts.

The chance of a return is a product: alive in the region x caught and reported x still tagged. Its log is a
sum, so the likelihood needs the returns only as totals for each factor's cells.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..observation.tags import TagCohorts
from .base import AbstractDistribution, count_times_log, standardise
from .counts import binomial_cumulative
from .quick_log import quick_log

_TAGS_AT_ONCE = 2048
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}  # of an index


class TagCounts(eqx.Module):
    """Tag returns, with the totals that the likelihood uses."""

    returns: Float[Array, "step fleet region cohort"]
    by_path: Float[Array, "step region #group release_age release_region release_year"]
    by_capture: Float[Array, "fleet region group age year"]
    by_tag: Float[Array, "step tag"]
    unreturned: Float[Array, " cohort"]
    by_first: Float[Array, "fleet region group age year"] | None  # if the first year differs, it is not in `by_capture`


def tally(returns: Any, cohorts: TagCohorts, xp: ModuleType = jnp) -> TagCounts:
    """From returns by step, fleet, region and cohort. With NumPy as its `xp`, it compiles nothing."""
    steps, fleets, regions, _ = returns.shape
    paths, groups, tags = cohorts.sizes
    path, capture = cohorts.cells(xp)
    grid = (cohorts.age.shape[1], cohorts.origin.shape[1], cohorts.followed.shape[1])
    by_cohort = returns.sum(axis=(1, 2))
    later = 1.0 * (xp.arange(steps) > 0)[:, None, None, None]

    def totals(shape: tuple[int, ...], cells: tuple, counts: Any) -> Any:
        if xp is jnp:
            return jnp.zeros(shape).at[cells].add(counts)
        places = np.arange(math.prod(shape)).reshape(shape)[cells]
        return np.bincount(places.ravel(), counts.ravel(), math.prod(shape)).reshape(shape)

    def by_capture(counts: Array) -> Array:
        return totals((fleets, regions, groups, *cohorts.calendar), np.s_[:, :, *capture], xp.moveaxis(counts, 0, 2))

    return TagCounts(
        returns,
        totals((steps, regions, paths, *grid), np.s_[:, :, *path], returns.sum(axis=1)),
        by_capture(returns * later if cohorts.first_year_differs else returns),
        totals((steps, tags), np.s_[:, cohorts.tag], by_cohort),
        cohorts.released - by_cohort.sum(axis=0),
        by_capture(returns * (1 - later)) if cohorts.first_year_differs else None,
    )


def _first_above(rising: Callable[[Array], Array], length: int, points: Array) -> Array:
    """For each point, the first of `length` positions at which a rising sequence exceeds it, or else the last."""

    def halve(step: Array, found: Array) -> Array:
        trial = jnp.minimum(found + (1 << (length.bit_length() - 1 - step)), length - 1).astype(found.dtype)
        return jnp.where(rising(jnp.maximum(trial - 1, 0)) <= points, trial, found)

    return jax.lax.fori_loop(0, length.bit_length(), halve, jnp.zeros(points.shape, jnp.int32))


class TagReturns(AbstractDistribution):
    """Returns by year, fleet and region from each cohort, less the multinomial coefficient."""

    paths: list[Float[Array, "step region #group release_age release_region release_year"]]  # by stretch
    capture: Float[Array, "fleet region group age year"]  # exploitation x reporting
    retention: Float[Array, "step tag"]
    cohorts: TagCohorts
    first: Float[Array, "fleet region group age year"] | None = None  # in place of `capture` in the year of release
    ever: Float[Array, " cohort"] | None = None  # `ever_returned`, where there is a quicker way to it
    measure = "a probability without its multinomial coefficient"

    def probabilities(self) -> Float[Array, "step fleet region cohort"]:
        cohorts = self.cohorts
        path, capture = cohorts.cells()
        tagged = self.retention[:, cohorts.tag] * cohorts.followed[:, cohorts.release_year]
        alive = jnp.concatenate([cohorts.widened(part) for part in self.paths])[:, :, *path] * tagged[:, None]
        caught = jnp.moveaxis(self.capture[:, :, *capture], 2, 0)
        if self.first is not None:
            caught = jnp.concatenate([jnp.moveaxis(self.first[:, :, *capture], 2, 0)[:1], caught[1:]])
        return alive[:, None] * caught

    def ever_returned(self) -> Float[Array, " cohort"]:
        if self.ever is not None:
            return self.ever
        cohorts = self.cohorts
        first = None if self.first is None else self.first.sum(axis=0)
        capture = cohorts.with_first(self.capture.sum(axis=0), first)
        capture *= cohorts.followed[:, None, None, None, None]
        by_tag = jnp.zeros(())
        for (steps, _), part, caught in zip(cohorts.stretches, self.paths, cohorts.split(capture), strict=True):
            by_tag += cohorts.widened(jnp.tensordot(self.retention[steps], (part * caught).sum(axis=1), axes=(0, 0)))
        return by_tag[cohorts.tag, cohorts.group, cohorts.release_age, cohorts.release_region, cohorts.release_year]

    def of_returns(self, observed: TagCounts) -> Array:
        """The part of the log-likelihood that is for the tags that came back."""
        log = jnp.log if self.cohorts.quickly else quick_log
        parts = zip(self.cohorts.split(observed.by_path), self.paths, strict=True)
        return (
            sum(jnp.vdot(counts, log(jnp.where(counts == 0, 1.0, part))) for counts, part in parts)
            + count_times_log(observed.by_capture, self.capture).sum()
            + count_times_log(observed.by_tag, self.retention).sum()
            + (
                0.0
                if self.first is None or observed.by_first is None
                else count_times_log(observed.by_first, self.first).sum()
            )
        )

    def log_density(self, observed: TagCounts) -> Array:
        return self.of_returns(observed) + count_times_log(observed.unreturned, 1 - self.ever_returned()).sum()

    def pointwise(self, observed: TagCounts) -> Float[Array, " cohort"]:
        returned = count_times_log(observed.returns, self.probabilities()).sum(axis=(0, 1, 2))
        return returned + count_times_log(observed.unreturned, 1 - self.ever_returned())

    def sample(self, key: PRNGKeyArray, observed: TagCounts) -> TagCounts:
        """How many of each cohort come back, and then where each does. Most cells are empty, so this is far
        quicker than a binomial draw for every cell."""
        chances = self.probabilities()
        cohorts = chances.shape[-1]
        # Formed in turn, a running sum cannot creep across an impossible cell, as one formed in parallel may.
        ever, edges = jax.lax.scan(
            lambda so_far, cell: (so_far + cell,) * 2, jnp.zeros(cohorts), chances.reshape(-1, cohorts)
        )
        how_many, where = jax.random.split(key)
        ends = jnp.cumsum(jax.random.binomial(how_many, self.cohorts.released, jnp.minimum(ever, 1.0)))

        def place(block: Array, counts: Array) -> Array:
            tag = block * _TAGS_AT_ONCE + jnp.arange(_TAGS_AT_ONCE)
            cohort = _first_above(lambda i: ends.at[i].get(**_UNCHECKED), cohorts, tag)
            point = jax.random.uniform(jax.random.fold_in(where, block), tag.shape) * ever[cohort]
            cell = _first_above(lambda i: edges.ravel().at[i * cohorts + cohort].get(**_UNCHECKED), len(edges), point)
            return counts.at[cell * cohorts + cohort].add(1.0 * (tag < ends[-1]), **_UNCHECKED)

        blocks = jnp.ceil(ends[-1] / _TAGS_AT_ONCE).astype(int)
        return tally(jax.lax.fori_loop(0, blocks, place, jnp.zeros(chances.size)).reshape(chances.shape), self.cohorts)

    def compare(self, observed: TagCounts) -> tuple[Array, Array, Array]:
        chances = self.probabilities()
        mean = chances * self.cohorts.released[None, None, None]
        return observed.returns, mean, standardise(observed.returns - mean, mean * (1 - chances))

    def cumulative(self, observed: TagCounts) -> tuple[Array, Array]:
        """Each cell is binomial, among the tags that its cohort's earlier cells leave."""
        whole = self.probabilities()
        chances, counts = (array.reshape(-1, whole.shape[-1]) for array in (whole, observed.returns))
        left = self.cohorts.released[None] - (jnp.cumsum(counts, axis=0) - counts)
        found = binomial_cumulative(counts, left, chances / (1 - (jnp.cumsum(chances, axis=0) - chances)))
        below, within = (jnp.where(chances > 0, each, jnp.nan).reshape(whole.shape) for each in found)
        return below, within
