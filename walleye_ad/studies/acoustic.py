"""The expected histories of a tag model's acoustic tags, for its expected information.

A history's log probability is a sum over the stretches between its sightings. That of a stretch is the difference
between two histories in which nobody looked before it began: one that goes on to its end, and one that stops there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax
import numpy as np
import pandas as pd

from ..engine.problem import Problem
from ..labels import distinct
from ..models.brownie.kernel import BrownieKernel
from ..models.open_population.histories import Histories
from ..models.open_population.tracks import Tracks


def _stretches(own: Histories, kind: np.ndarray) -> tuple[Histories, np.ndarray, np.ndarray]:
    """Such histories, each with its kind, and its weight for each unit of its probability and each tag released."""
    numbers = pd.DataFrame({"kind": kind, "state": own.caught[np.arange(len(kind)), own.first], "count": own.count})
    states, found = range(len(own.state)), []
    for (its, _), rows in numbers[own.count > 0].groupby(["kind", "state"]):
        row, share = rows.index[0], rows["count"].sum() / own.count.sum()
        first, looked = (
            own.first[row],
            np.flatnonzero(own.watched[row] & (np.arange(len(own.occasions)) > own.first[row])),
        )
        for start, state in [(first, own.caught[row, first]), *((t, s) for t in looked[:-1] for s in states)]:
            ends = [
                (start, state, -1),
                (len(own.occasions) - 1, -1, 1),
                *((t, s, 1) for t in looked[looked > start] for s in states),
            ]
            found += [(row, its, start, state, *end[:2], end[2] * share) for end in ends]
    row, kinds, start, state, end, last, weight = map(np.array, zip(*found, strict=True))
    every, now = np.arange(len(row)), np.arange(len(own.occasions))
    caught = np.full((len(row), len(now)), -1)
    caught[every, end] = last
    caught[every, own.first[row]], caught[every, start] = own.caught[row, own.first[row]], state
    watched = own.watched[row] & (now >= start[:, None]) & (now <= end[:, None]) | (caught >= 0)
    arrays = {"count": np.ones(len(row)), "lost": np.zeros(len(row), bool), "found": own.found[row]}
    return replace(own, table=own.table.taken(row), caught=caught, watched=watched, **arrays), kinds, weight


def expecting(problem: Problem, tracks: Tracks, theta: np.ndarray, chances: Callable) -> Problem:
    """The problem with what one acoustic tag is expected to show. `chances` gives those of a problem's histories."""
    own, kinds, weight = _stretches(tracks.histories, tracks.kind)
    watched = own.watched[:, 1:]
    leaders, kind = distinct([kinds, *(1 * watched.T)], len(kinds))
    observed, member = own.encountered(kind)
    its = kinds[leaders]
    tracked = replace(
        tracks.tracked,
        group=tracks.tracked.group[its],
        age=tracks.tracked.age[its],
        new=tracks.tracked.new[its],
        watched=watched[leaders],
    )
    problem = Problem(
        problem.parameters,
        replace(cast(BrownieKernel, problem.kernel), tracked=tracked),
        problem.observed | {"histories": observed},
    )
    counts = np.bincount(member, weight) * chances(problem, theta)
    possible = jax.tree.map(lambda each: each[..., np.abs(counts) > 0], observed._replace(animals=counts))
    return replace(problem, observed=problem.observed | {"histories": possible})
