"""Acoustic tags within a tag-return model or an assessment, whose mortality and movement they share.

An occasion is the start of a year. A fish is then seen, if at all, in the region where it spent the year before.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...design.design import Source
from ...engine.padding import Padding
from ...engine.problem import Observed
from ...errors import counted
from ...io.table import Table
from ...labels import Dimension, Layout, distinct
from ...likelihood.encounters import Encountered, Encounters, Rates
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate
from ...parameters.space import Guess
from .histories import Histories, read_histories
from .kernel import padded_histories
from .simulation import redrawn
from .tallies import source_of


class Tracked(eqx.Module):
    """Where each kind of fish finds its rates, in arrays whose last axes are group, age and year."""

    group: Int[Array, "kind 1"]
    age: Int[Array, "kind interval"]
    year: Int[Array, "1 interval"]
    new: Bool[Array, "kind interval"]  # the year of release
    watched: Bool[Array, "kind interval"]
    kinds: Int[Array, " row"] | None  # of the rows of the table

    def _met(self, rates: Array) -> Array:
        at = [
            jnp.minimum(each, size - 1)
            for each, size in zip((self.group, self.age, self.year), rates.shape[-3:], strict=True)
        ]
        return jnp.moveaxis(jnp.asarray(rates), (-3, -2, -1), (0, 1, 2))[*at]

    def encounters(
        self,
        movement: Float[Array, "#region to_region #group #age #year"],
        survival: Float[Array, "#region #group #age #year"],
        first_survival: Array | None,
        detection: Float[Array, "interval region"],
        moves_first: bool = True,
    ) -> Encounters:
        surviving, regions = self._met(survival), detection.shape[1]
        if first_survival is not None:
            surviving = jnp.where(self.new[..., None], self._met(first_survival), surviving)
        transition = self._met(movement) * (surviving[:, :, None] if moves_first else surviving[..., None])
        transition = jnp.broadcast_to(transition, (*self.age.shape, regions, regions))
        rates = Rates(transition, jnp.zeros(transition.shape[:-1]), detection[None] * self.watched[..., None])
        return Encounters(rates, jnp.zeros(len(self.age), int), 1, regions, self.kinds)


def read_tracks(table: Table, year: Dimension, region: Dimension) -> tuple[Histories, list[str]]:
    """Within the model's years."""
    own, notes = read_histories(table, "live", region)
    if own.columns == ["history"]:
        if "first_year" not in table or np.ptp(table.whole("first_year")):
            raise table.fault(
                "name a column for each year, or add a column first_year with the year of the first digit."
            )
        own = replace(own, occasions=tuple(int(table.whole("first_year")[0]) + n for n in range(len(own.occasions))))
    first, last = year.array[[0, -1]]
    if own.occasions[0] < first or (np.diff(own.occasions) != 1).any():
        raise table.fault(f"it needs an occasion for every year, and none before the model's first, {first}.")
    if own.occasions[-1] > last:
        notes.append(
            f"{table.name}: {counted(sum(each > last for each in own.occasions), 'year')} after {last} went unused."
        )
        own = own.until(last)
    return own, notes


def ages_of(own: Histories, age: Dimension) -> np.ndarray:
    """Each fish's position along the model's ages, when it was released."""
    table, column = own.table, "release_age" if "release_age" in own.table else "age"
    if len(age) == 1:
        return np.zeros(len(table), int)
    table.expect([column], None)
    if age.array.dtype != object:
        table = table.with_column(column, np.minimum(table.whole(column), age.levels[-1]))
    return table.positions(column, age)


@dataclass(frozen=True)
class Tracks:
    histories: Histories
    kind: np.ndarray  # of each row
    tracked: Tracked
    notes: list[str]

    @classmethod
    def of(
        cls, own: Histories, notes: list[str], year: Dimension, group: np.ndarray, age: np.ndarray, ages: int
    ) -> "Tracks":
        """`group` and `age` are each row's positions among the model's."""
        leaders, kind = distinct([group, age, own.first, *(1 * own.watched_after.T)], len(group))
        since = np.arange(own.intervals) - own.first[leaders, None]
        years = own.occasions[0] - year.array[0] + np.arange(own.intervals)[None]
        older = np.minimum(age[leaders, None] + np.maximum(since, 0), ages - 1)
        arrays: Any = group[leaders, None], older, years, since == 0, own.watched_after[leaders], kind
        return cls(own, kind, Tracked(*arrays), notes)

    @property
    def layout(self) -> Layout:
        own = self.histories
        return Layout.of(Dimension("year", own.occasions[1:]), own.state, order=["year"])

    def quantity(self) -> Quantity:
        reached = (self.histories.followed & self.histories.watched_after).any(axis=0)[:, None]
        default = Estimate(by=["region"])
        return Quantity(
            "detection", "Chance that a live fish is detected", self.layout, Link.LOGIT, default, reached=reached
        )

    def guess(self) -> Guess:
        own = self.histories
        return Guess(0.7, np.full(self.layout.shape, own.count.sum() / 5 / own.intervals / len(own.state)))

    def observed(self) -> Encountered:
        return self.histories.encountered(self.kind)[0]

    def source(self) -> Source:
        own = self.histories
        return source_of(own, [], np.zeros(len(own.count), int), int(own.count @ (own.released >= 0).sum(axis=1)))

    def redrawn(self, drawn: Mapping[str, Any]) -> Any:
        return redrawn(self.histories, drawn["histories"])


def padded_tracks(observed: Observed, pad: Padding) -> Observed:
    return {"histories": padded_histories(observed["histories"], pad)} if "histories" in observed else {}
