"""Signs, in a table alone, that its numbers do not mean what a model will take them to."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import counted, listing
from ..labels import distinct
from ..notes import Note, caution
from .table import Table

_NEARLY_ZERO = 1e-5  # of the median of its series
_ROUNDING = 0.005  # by which a total may miss the sum of its parts
_FEWEST_CELLS = 4
_MOST_SEARCHED = 10  # series, of which every subset is tried
_LARGE_WEIGHT = 1e4  # as an inverse variance, it claims an error of 1%


def _groups(table: Table, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each combination of labels, and each row's combination."""
    codes = []
    for name in (name for name in columns if name in table):
        own, labels = table.labels(name)
        codes.append(np.unique([str(label) for label in labels], return_inverse=True)[1][own])
    return distinct(codes, len(table))


def nearly_zero(table: Table, column: str, series: Sequence[str] = ()) -> list[Note]:
    """Values whose logs are so far under the rest of their series that they would decide a fit."""
    values, member = table.numbers(column), _groups(table, series)[1]
    tiny = values < _NEARLY_ZERO * np.nanmax(values, initial=0)
    for number in np.unique(member[tiny & (values > 0)]):
        own = (member == number) & (values > 0)
        tiny[own] = values[own] < _NEARLY_ZERO * np.quantile(values[own], 0.5, method="higher")
    if not len(rows := np.flatnonzero(tiny & (values > 0))):
        return []
    finding = (
        f"{table.place(rows[0])}: {column} is {values[rows[0]]:.2g}, which is in effect 0. Its log is so far from the "
        f"rest that it can decide the fit."
    ) + (f" So it is in {counted(len(rows) - 1, 'more row')}." if len(rows) > 1 else "")
    return [caution(finding, "Empty the cell, or give about half of the least that could have been seen.")]


def _parts_of(total: np.ndarray, others: np.ndarray, likely: Sequence[np.ndarray]) -> np.ndarray | None:
    """Which of the others add up to the total in nearly all of its cells."""
    seen = total > 0
    total, others = total[seen], others[:, seen]
    if len(np.unique(total)) < _FEWEST_CELLS:
        return None
    usable = np.flatnonzero(others.any(axis=1) & ((others > 1.01 * total + 1).mean(axis=1) <= 0.1))
    sizes = range(1, len(usable) + 1) if len(usable) <= _MOST_SEARCHED else ()
    subsets: list[Any] = [*(list(each) for size in sizes for each in combinations(usable, size)), *likely]
    if not len(usable):
        return None
    chosen = np.array([np.isin(np.arange(len(others)), each) for each in subsets])
    allowed = _ROUNDING * total * (chosen.sum(axis=1, keepdims=True) > 1)  # a copy of one series must be exact
    found = (np.abs(chosen @ others - total) <= allowed).mean(axis=1) >= 0.9
    return np.flatnonzero(chosen[found.argmax()]) if found.any() else None


def counted_twice(table: Table, column: str, series: Sequence[str], cells: Sequence[str]) -> list[Note]:
    """A series, such as a fleet in a region, that is the sum of others in each cell, such as a year."""
    series = [name for name in series if name in table]
    (first, member), (places, place) = _groups(table, series), _groups(table, cells)
    if len(first) < 2 or len(first) ** 2 * len(places) > 1e7:
        return []
    amounts = np.zeros((len(first), len(places)))
    np.add.at(amounts, (member, place), np.nan_to_num(table.numbers(column)))
    labels = [_groups(table, [name])[1][first] for name in series]
    for own in reversed(range(len(first))):
        rest = np.delete(np.arange(len(first)), own)
        likely = [np.arange(len(rest)), *(np.flatnonzero(each[rest] == each[own]) for each in labels)]
        if (parts := _parts_of(amounts[own], amounts[rest], likely)) is not None:
            names = listing((f"({table.describe(row, series)})" for row in first[rest[parts]]), 4)
            finding = (
                f"{table.name}: the {column} of ({table.describe(first[own], series)}) is "
                f"{'the sum of' if len(parts) > 1 else 'the same as that of'} {names}, so the same fish count twice."
            )
            return [caution(finding, "Take out its rows.")]
    return []


def weights_of_fish(table: Table, column: str) -> list[Note]:
    """A column `weight`, which is an inverse variance, that looks to be what the fish weighed."""
    values, weights = table.numbers(column), table.numbers("weight")
    if (used := (values > 0) & (weights > 0)).sum() < _FEWEST_CELLS:
        return []
    member, logs = _groups(table, ["fleet", "region"])[1][used], np.log(weights[used])

    def follows(other: np.ndarray) -> bool:
        one, other = (
            each - (np.bincount(member, each) / np.maximum(np.bincount(member), 1))[member] for each in (logs, other)
        )
        return bool(min(one.std(), other.std()) > 0.05 and np.corrcoef(one, other)[0, 1] > 0.85)

    signs = {
        f"rises and falls with the {column}": follows(np.log(values[used])),
        "rises with age": "age" in table and follows(np.log1p(table.whole("age")[used])) and np.ptp(logs) > np.log(3),
        f"is about {np.median(weights[used]):,.0f}": np.median(weights[used]) > _LARGE_WEIGHT,
    }
    return [
        caution(
            f"{table.name}: its column 'weight' {sign}, as pounds or kilograms would. It is taken for an inverse "
            "variance.",
            "If it is what the fish weighed, give ignore=['weight'] and an sd.",
        )
        for sign, shown in signs.items()
        if shown
    ][:1]
