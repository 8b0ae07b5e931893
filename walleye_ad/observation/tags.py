"""Tags: how many stay on, and how release cohorts are arranged to share their arithmetic."""

from itertools import pairwise
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..population.movement import follow_by, move, move_by_product

_STRETCHES, _SHORTEST = 3, 5


def tag_retention(
    initial: Float[Array, "*#cell"], shedding: Float[Array, "*#cell"], years: Float[Array, "*#cell"]
) -> Float[Array, "*cell"]:
    """The share of tags still attached after `years` at liberty, at an instantaneous annual shedding rate."""
    return initial * jnp.exp(-shedding * years)


def _after(first: Array, later: Array) -> Array:
    shape = jnp.broadcast_shapes(first.shape[1:], later.shape[1:])
    return jnp.concatenate([jnp.broadcast_to(steps, (len(steps), *shape)) for steps in (first, later)])


class TagCohorts(eqx.Module):
    """Release cohorts, placed on a grid of paths.

    Cohorts of one group, release age, release region and release year are spread over the regions in the
    same shares for life, so that path is computed once. A `step` is a year at liberty. A `group` holds
    cohorts with the same rates, and a `tag` those with the same retention.
    """

    released: Float[Array, " cohort"]
    group: Int[Array, " cohort"]
    release_age: Int[Array, " cohort"]
    release_region: Int[Array, " cohort"]
    release_year: Int[Array, " cohort"]
    tag: Int[Array, " cohort"]
    origin: Float[Array, "region release_region"]  # 1 where the two are the same place
    age: Int[Array, "step release_age"]
    followed: Bool[Array, "step release_year"]  # False after the last year of data
    # The lengths of the group axis of paths (1 if all groups live alike) and of capture, and of the tag axis.
    sizes: tuple[int, int, int] = eqx.field(static=True)
    calendar: tuple[int, int] = eqx.field(static=True)  # the numbers of ages and years
    first_year_differs: bool = eqx.field(static=True, default=False)  # whether new tags meet rates of their own
    quickly: bool = eqx.field(static=True, default=False)  # for a quick program, in which library code is the faster

    def by_step(self, rates: Float[Array, "*lead #age #year"]) -> Float[Array, "step *lead release_age 1 release_year"]:
        """The rates that each path meets, year by year. The axis of length 1 is the release region's."""
        *lead, ages, years = rates.shape
        steps, span = self.followed.shape
        age = self.age if ages > 1 else jnp.zeros_like(self.age[:, :1])
        start = jnp.broadcast_to(jnp.arange(steps, dtype=age.dtype)[:, None] * (years > 1), age.shape)
        if years > 1:  # a window of years slides by one each step, and runs past the end of the data
            rates = jnp.pad(rates, [(0, 0)] * (rates.ndim - 1) + [(0, max(steps + span - 1 - years, 0))])
        rank = len(lead)
        axes = jax.lax.GatherDimensionNumbers((*range(1, rank + 1), rank + 2), (rank,), (rank, rank + 1))
        window = (*lead, 1, span if years > 1 else 1)
        return jax.lax.gather(rates, jnp.stack([age, start], -1), axes, window, mode="promise_in_bounds")[..., None, :]

    def with_first(self, rates: Array, first: Array | None) -> Array:
        """As `by_step`, with `first` in place of `rates` in the year of release."""
        steps = self.by_step(rates)
        return steps if first is None else _after(self.by_step(first)[:1], steps[1:])

    @property
    def stretches(self) -> list[tuple[slice, int]]:
        """Runs of steps, each with the number of release years that have not passed the end of the data by its first.

        The later ones need not be followed, which spares a third of the work. A quick program has only one stretch,
        as each adds to its compiling.
        """
        steps, span = self.followed.shape
        length = steps if self.quickly else max(-(-steps // _STRETCHES), _SHORTEST)
        spans = {first: min(span, max(self.calendar[1] - first, 1)) for first in range(0, steps, length)}
        firsts = [first for first in spans if first == 0 or spans[first] < span]
        return [(slice(first, last), spans[first]) for first, last in pairwise([*firsts, steps])]

    def split(self, array: Float[Array, "step *lead #release_year"]) -> list[Array]:
        """Its part in each of the `stretches`."""
        return [array[steps, ..., :span] for steps, span in self.stretches]

    def widened(self, part: Array) -> Array:
        """With zeros for the release years that its stretch leaves out."""
        return jnp.pad(part, [*[(0, 0)] * (part.ndim - 1), (0, self.followed.shape[1] - part.shape[-1])])

    def paths(
        self,
        movement: Float[Array, "region to_region #group #age #year"],
        survival: Float[Array, "region #group age year"],
        first_survival: Float[Array, "region #group age year"] | None = None,
        moves_first: bool = True,
        shares: Float[Array, "#group release_age #release_region release_year"] | None = None,
    ) -> list[Float[Array, "step region #group release_age release_region release_year"]]:
        """For each stretch, the share of a release that is alive in each region at the start of each year's fishing.

        Fish move before each year's fishing, or else after it, at the rates of the age and year that are ending.
        Each path starts from 1, or else from its part in `shares`.
        """
        shape = (
            len(self.origin),
            self.sizes[0],
            self.age.shape[1],
            self.origin.shape[1],
            self.followed.shape[1],
        )
        alive = jnp.broadcast_to(self.origin[:, None, None, :, None] * (1.0 if shares is None else shares[None]), shape)
        moving = self.by_step(movement)
        if not moves_first:
            moving = _after(jnp.eye(len(self.origin)).reshape(1, len(self.origin), -1, 1, 1, 1, 1), moving[:-1])
        moved_by = move_by_product if self.quickly and len(self.origin) > 1 else move
        found, surviving = [], self.with_first(survival, first_survival)
        for (_, span), *rates in zip(self.stretches, self.split(moving), self.split(surviving), strict=True):
            alive, part = follow_by(moved_by, alive[..., :span], *rates)
            found.append(part)
        return found

    @property
    def can_work_backwards(self) -> bool:
        """Whether a tag's prospects depend on its age, place and year, and not on when it was released."""
        return len(self.age) == self.calendar[1] and not (self.first_year_differs or self.quickly)

    def ever_caught(
        self,
        movement: Float[Array, "region to_region #group #age #year"],
        survival: Float[Array, "region #group #age #year"],
        capture: Float[Array, "region #group #age #year"],
        kept: Float[Array, " tag"],
        moves_first: bool,
    ) -> Float[Array, " cohort"]:
        """The chance that a tag ever comes back, if it stays on for its first year and the share `kept` for each later.

        Worked back from the last year, this takes one pass over ages and regions, however many cohorts there are.
        """

        def year_before(later: Array, rates: tuple[Array, ...]) -> tuple[Array, Array]:
            moving, surviving, caught = rates
            older = jnp.concatenate([later[..., 1:], later[..., -1:]], axis=-1) * kept[:, None, None, None]

            def before_moving(chances: Array) -> Array:
                return (moving[None] * chances[:, None]).sum(axis=2)

            if moves_first:
                now = before_moving(caught[None] + surviving[None] * older)
            else:
                now = caught[None] + surviving[None] * before_moving(older)
            return now, now

        ages, years = self.calendar
        rates = tuple(
            jnp.moveaxis(jnp.broadcast_to(each, (*each.shape[:-1], years)), -1, 0)
            for each in (movement, survival, capture)
        )
        none = jnp.zeros((len(kept), len(self.origin), self.sizes[1], ages))
        chances = jax.lax.scan(year_before, none, rates, reverse=True)[1]  # year, tag, region, group, age
        region, age = jnp.argmax(self.origin, axis=0)[self.release_region], self.age[0][self.release_age]
        return chances.ravel()[
            jnp.ravel_multi_index((self.release_year, self.tag, region, self.group, age), chances.shape, "clip")
        ]

    def cells(self, xp: ModuleType = jnp) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """For each cohort, its index into the last four axes of paths, and by step into those of capture."""
        path = (
            xp.minimum(self.group, self.sizes[0] - 1),
            self.release_age,
            self.release_region,
            self.release_year,
        )
        year = xp.minimum(xp.arange(len(self.age))[:, None] + self.release_year[None], self.calendar[1] - 1)
        return path, (self.group[None], self.age[:, self.release_age], year)
