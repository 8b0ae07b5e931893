"""A table of encounter histories, checked and laid out by interval."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ...errors import counted, listing
from ...io.digest import digest
from ...io.table import Table
from ...labels import Dimension, as_label, distinct, in_order
from ...likelihood.encounters import Encountered

UNWATCHED = "."
_OCCASION = re.compile(r"occasion_?([0-9]{1,4})|(?:y|x|year_?)?([12][0-9]{3})")
_MOST_CELLS = 50_000_000


def _cells(table: Table) -> tuple[np.ndarray, list[str], tuple[int, ...]]:
    """Each cell as text, the columns that hold them, and the occasions' numbers."""
    if "history" in table:
        texts = np.array([str(cell).strip() for cell in table.columns["history"]])
        cause = "but must be as long as the first. Keep the column as text, or its leading zeros are lost."
        bad = (np.char.str_len(texts) != len(texts[0])) | table.blank("history")
        table.refuse(bad, lambda row: f"history is {str(texts[row])!r}, {cause}")
        cells = texts.astype(f"U{len(texts[0])}").view("U1").reshape(len(texts), -1)
        return cells, ["history"], tuple(range(1, cells.shape[1] + 1))
    numbers = {name: int(found[1] or found[2]) for name in table.columns if (found := _OCCASION.fullmatch(name))}
    if not numbers or len(set(numbers.values())) < len(numbers):
        raise table.fault(
            "it needs a column for each occasion, as occasion_1 or 2011, or a column 'history' such as 0110."
        )
    columns, parts = sorted(numbers, key=numbers.__getitem__), []
    for name in columns:
        codes, own = table.factor(name)
        labels = np.array([str(as_label(int(cell) if isinstance(cell, bool) else cell)) for cell in own])[codes]
        parts.append(np.where(table.blank(name), UNWATCHED, labels))
    return np.column_stack(parts), columns, tuple(numbers[name] for name in columns)


def _counts(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Of each row, with whether its animals were lost on their last capture."""
    lost = np.zeros(len(table), bool)
    if "count" in table:
        counts = table.numbers("count", negative=True, empty=False)
        table, lost = table.with_column("count", np.abs(counts)), counts < 0
    if "removed" in table:
        flags = table.flags("removed")
        table.refuse(np.zeros(1, bool) if flags is not None else table.counts("removed") > 1, "removed must be 0 or 1.")
        lost |= table.counts("removed") > 0 if flags is None else flags
    return table.repeats(), lost


@dataclass(frozen=True)
class Histories:
    """The arrays are by row of the table and interval, with the meanings that `Encountered` gives."""

    table: Table
    columns: list[str]  # that hold the histories
    occasions: tuple[int, ...]
    state: Dimension
    form: str  # "live"; or with a digit for death after each, "joint" or "known_fate"
    count: np.ndarray
    lost: np.ndarray
    caught: np.ndarray  # by occasion: the state, or -1
    watched: np.ndarray  # by occasion
    found: np.ndarray

    @property
    def intervals(self) -> int:
        return len(self.occasions) - (self.form == "live")

    @property
    def others(self) -> list[str]:
        """The columns that describe the animals."""
        return [name for name in self.table.columns if name not in (*self.columns, "count", "removed")]

    @cached_property
    def first(self) -> np.ndarray:
        return (self.caught >= 0).argmax(axis=1)

    @cached_property
    def last(self) -> np.ndarray:
        return self.caught.shape[1] - 1 - (self.caught[:, ::-1] >= 0).argmax(axis=1)

    @cached_property
    def followed(self) -> np.ndarray:
        if self.form == "known_fate":
            return self.caught >= 0
        now = np.arange(self.intervals)
        gone = (self.lost[:, None] & (now >= self.last[:, None])) | (np.cumsum(self.found, axis=1) > self.found)
        return (now >= self.first[:, None]) & ~gone & (self.count > 0)[:, None]

    @cached_property
    def released(self) -> np.ndarray:
        return np.where(self.followed, self.caught[:, : self.intervals], -1)

    @cached_property
    def seen(self) -> np.ndarray:
        if self.form == "known_fate":
            return np.where(self.followed & ~self.found, 0, -1)
        later = np.pad(self.caught[:, 1:], ((0, 0), (0, self.form == "joint")), constant_values=-1)
        return np.where(self.followed, later, -1)

    @property
    def watched_after(self) -> np.ndarray:
        """Whether it could have been seen as each interval ended. Before its first capture that is of no account."""
        later = np.pad(self.watched[:, 1:], ((0, 0), (0, int(self.form != "live"))))
        return later | (np.arange(self.intervals) < self.first[:, None]) | (self.form == "known_fate")

    def encountered(self, kind: np.ndarray) -> tuple[Encountered, np.ndarray]:
        """The distinct histories of these kinds of row, and the one that each row has."""
        arrays = self.released, self.seen, self.found, self.followed
        first, member = distinct(
            [kind, *(self.released + 1).T, *(self.seen + 1 + (len(self.state) + 1) * self.found).T], len(kind)
        )
        steps: Any = [np.ascontiguousarray(each[first].T, bool if each.dtype == bool else np.int32) for each in arrays]
        return Encountered(np.bincount(member, self.count), kind[first].astype(np.int32), *steps), member  # type: ignore[arg-type]

    def fingerprint(self) -> str:
        """The same for the same animals, however the table orders or counts them."""
        found = self.encountered(np.zeros(len(self.count), int))[0]
        return digest([each[..., found.animals > 0] for each in found])

    def until(self, occasion: int) -> Self:
        """Without the later occasions, or the animals first caught on them."""
        count = sum(each <= occasion for each in self.occasions)
        kept, shorter = self.first < count, np.s_[:, :count]
        return replace(
            self,
            table=self.table.subset(kept),
            occasions=self.occasions[:count],
            count=self.count[kept],
            lost=(self.lost & (self.last < count))[kept],
            caught=self.caught[shorter][kept],
            watched=self.watched[shorter][kept],
            found=self.found[kept, : count - (self.form == "live")],
        )

    def frame(self) -> pd.DataFrame:
        """As a table that would give them again."""
        labels = np.array([*map(str, self.state.levels if self.state.shown else [1]), "0"], object)
        cells = np.where(self.watched, labels[self.caught], UNWATCHED if self.form != "live" else None)
        others = self.table.frame()[self.others].reset_index(drop=True)
        if self.form == "live":
            own = pd.DataFrame(cells, columns=[f"occasion_{each}" for each in self.occasions])
        else:
            own = pd.DataFrame({"history": (cells + np.where(self.found, "1", "0").astype(object)).sum(axis=1)})
        return others.join(own).assign(count=np.where(self.lost, -self.count, self.count).astype(np.int64))


def read_histories(table: Table, form: str, states: Sequence | Dimension | None) -> tuple[Histories, list[str]]:
    """With notes. `states` is None for one state that is written 1, and empty to take the states from the table."""
    if not len(table):
        raise table.fault("it has no rows.")
    cells, columns, occasions = _cells(table)
    if cells.size > _MOST_CELLS:
        raise table.fault(f"{len(cells):,} rows x {cells.shape[1]} occasions is over the limit of {_MOST_CELLS:,}.")
    found = np.zeros((len(cells), len(occasions) - 1), bool)
    if form != "live":
        if cells.shape[1] % 2:
            raise table.fault(
                f"each interval needs two digits, for alive and for dead, but there are {cells.shape[1]}."
            )
        table.refuse(
            np.asarray(~np.isin(cells[:, 1::2], ["0", "1"]).all(axis=1)),
            "each second digit must be 1 for a death, or 0.",
        )
        cells, found, occasions = cells[:, ::2], cells[:, 1::2] == "1", tuple(range(1, cells.shape[1] // 2 + 1))
    words, codes = np.unique(cells, return_inverse=True)
    names = [as_label(each) for each in words.tolist() if each not in ("0", UNWATCHED)]
    state = states if isinstance(states, Dimension) else Dimension.implied("state")
    if not (states is None or isinstance(states, Dimension)):
        state = Dimension("state", tuple(map(as_label, states)) or in_order(names))
    place = [
        -1 if each in ("0", UNWATCHED) else state.find(each) if state.shown else -(each != "1")
        for each in words.tolist()
    ]
    caught, watched = np.array(place)[codes.reshape(cells.shape)], cells != UNWATCHED
    strange = (caught < 0) & watched & (cells != "0")
    choices = f"one of {listing(state.levels)}" if state.shown else '1. For several states, give variant="multistate"'
    table.refuse(
        strange.any(axis=1), lambda row: f"it has {str(cells[row][strange[row]][0])!r}, where 0 is due or {choices}."
    )
    count, lost = _counts(table)
    own = Histories(table, columns, occasions, state, form, count, lost, caught, watched, found)
    _check(own)
    notes = [f"{table.name}: {counted(count @ lost, 'animal')} left the study on last capture."] * bool(lost.any())
    if blank := count @ (~watched & (np.arange(len(occasions)) > own.first[:, None])).sum(axis=1):
        notes.append(
            f"{table.name}: an empty cell or a dot means that nobody was looking, as on "
            f"{counted(blank, 'animal-occasion')}."
        )
    return own, notes


def _check(own: Histories) -> None:
    table, alive, now = own.table, own.caught >= 0, np.arange(own.intervals)
    if own.intervals < 1:
        raise table.fault("it needs two occasions or more.")
    table.refuse(~alive.any(axis=1) & (own.count > 0), "this animal was never caught, so nothing can be known of it.")
    if "animal" in table:
        table.refuse_duplicates([table.labels("animal")[0]], ["animal"])
    if not own.watched.all() and (alive | ~own.watched).all():
        raise table.fault(
            "it has empty cells and no zeros. Write 0 for not seen: an empty cell means that nobody looked."
        )
    table.refuse(own.found.sum(axis=1) > 1, "this animal dies twice.")
    table.refuse((own.found & (now < own.last[:, None])).any(axis=1), "this animal is alive after its death.")
    table.refuse(own.found.any(axis=1) & own.lost, "this animal was removed on capture, so it cannot be found dead.")
    if own.form == "known_fate":
        table.refuse(
            (own.found & ~alive).any(axis=1), "01 has no meaning. Write 11 for a death, and 00 for not at risk."
        )
