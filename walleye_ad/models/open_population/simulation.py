"""New histories for the same first captures."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...likelihood.encounters import Rates
from .histories import Histories


def _chosen(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An outcome for each row, or one past the last for the chance that is left."""
    return (random.uniform(size=(len(chances), 1)) > np.cumsum(chances, axis=1)).sum(axis=1)


def redrawn(
    own: Histories, drawn: tuple[Rates, np.ndarray, np.ndarray], first: np.ndarray | None = None
) -> pd.DataFrame:
    """`first` is how many of each kind are first caught on each occasion, if that is new.

    Each occasion loses the share of its captures that it did. An animal of known fate is followed as long as it was,
    or if it died then to the end.
    """
    (transition, reported, capture), random = (np.asarray(each) for each in drawn[0]), np.random.default_rng(drawn[1])
    kind = np.asarray(drawn[2])
    rows = np.arange(len(own.count)).repeat(own.count.astype(int))
    start = own.first[rows]
    if first is not None:
        cells = np.arange(first.size).repeat(np.ravel(first).astype(int))
        rows, start = np.unique(kind, return_index=True)[1][cells // first.shape[1]], cells % first.shape[1]
    occasions, states, kinds = len(own.occasions), transition.shape[-1], kind[rows]
    losses = np.bincount(own.last, own.count * own.lost, occasions) / np.maximum(own.count @ (own.caught >= 0), 1)
    at_risk = (own.followed | (np.cumsum(own.found, axis=1) > 0))[rows]
    caught, found = np.full((len(rows), occasions + 1), -1), np.zeros((len(rows), own.intervals), bool)
    caught[np.arange(len(rows)), start] = own.caught[rows, own.first[rows]]
    state, lost = np.full(len(rows), -1), np.zeros(len(rows), bool)
    for now in range(occasions):
        state = np.where(start == now, caught[:, now], state)
        lost |= (caught[:, now] >= 0) & (random.uniform(size=len(rows)) < losses[now])
        state[lost] = -1
        if now == own.intervals:
            break
        moving = (state >= 0) & (at_risk[:, now] | (own.form != "known_fate"))
        cell = kinds[moving], now, state[moving]
        outcome = _chosen(np.column_stack([transition[cell], reported[cell]]), random)
        found[moving, now], state[moving] = outcome == states, np.where(outcome < states, outcome, -1)
        if own.form == "known_fate":
            caught[:, now] = np.where(moving, 0, -1)
        else:
            seen = (state >= 0) & (random.uniform(size=len(rows)) < capture[kinds, now, state])
            caught[seen, now + 1] = state[seen]
    table, ones = own.table.taken(rows), np.ones(len(rows))
    new = replace(
        own, table=table, count=ones, lost=lost, caught=caught[:, :-1], watched=own.watched[rows], found=found
    )
    frame = new.frame().assign(lost_=lost)
    if "animal" in frame and (first is not None or own.count.max() > 1):
        frame = frame.drop(columns="animal")
    columns = [name for name in frame if name != "count"]
    return frame.groupby(columns, dropna=False, as_index=False, sort=False).sum().drop(columns="lost_")
