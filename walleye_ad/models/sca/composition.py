"""Age samples, checked and laid out by age, series and year."""

from dataclasses import dataclass

import numpy as np

from ...errors import counted
from ...io.table import Table
from ...labels import Dimension
from ...notes import Note, caution

_KEYS = ["year", "fleet", "region"]


@dataclass(frozen=True)
class Composition:
    counts: np.ndarray  # age, series, year; each sample sums to its size, and NaN is not observed
    oldest: np.ndarray  # series, year: the position of the age that pools all older ones
    table: Table
    rows: np.ndarray


def _sizes(table: Table, sample: np.ndarray, totals: np.ndarray, notes: list[str]) -> np.ndarray:
    """The size of each sample, which its rows must agree on."""
    if "sample_size" not in table:
        if "proportion" in table:
            raise table.fault("proportions need a column 'sample_size'.")
        notes.append(f"{table.name} has no sample_size, so each count is taken as that many fish aged independently.")
        return totals
    given, sizes = table.numbers("sample_size"), np.full(len(totals), np.nan)
    filled = np.flatnonzero(~np.isnan(given))[::-1]
    sizes[sample[filled]] = given[filled]
    table.refuse(
        ~np.isnan(given) & (given != sizes[sample]),
        lambda row: f"sample_size is {given[row]:g} here, but {sizes[sample[row]]:g} in the first row of its sample.",
    )
    table.refuse(np.isnan(sizes[sample]) & (totals[sample] > 0), "this sample has no sample_size.")
    return sizes


def _on_blanks(table: Table, counts: np.ndarray, pooled: np.ndarray) -> list[Note]:
    """A Caution on a series that has no 0, and whose empty ages differ from one sample to the next."""
    blank = np.isnan(counts)
    sampled = ~blank.all(axis=0)
    older = np.flip(np.logical_and.accumulate(np.flip(blank, 0)), 0)  # beyond a sample's oldest age
    blank = blank & sampled & ~(older & pooled)
    blank &= (~np.isnan(counts)).any(axis=2, keepdims=True) & ~(counts == 0).any(axis=(0, 2))[:, None]
    # A change in the ages that are read, once or twice in a series, is no sign of it.
    changes = [np.diff(blank[:, n, sampled[n]], axis=1).any(axis=0).sum() for n in range(len(sampled))]
    cells = sum(blank[:, n].sum() for n in range(len(sampled)) if changes[n] > 1)
    finding = (
        f"{table.name}: a series has no 0, but {counted(cells, 'age')} here and there with no count. They are taken as "
        "not observed. If no such fish were found, the old and the weak year classes come out too strong."
    )
    return [caution(finding, 'Write 0 there, or give empty_ages="zero", or else "unobserved".')] * bool(cells)


def read_composition(
    table: Table,
    cell: tuple[np.ndarray, ...],
    age: Dimension,
    shape: tuple[int, int],
    notes: list[str],
    empty: str | None,
) -> Composition:
    """`empty` is what the user has said of ages with no count: "zero" or "unobserved"."""
    column = "count" if "count" in table else "proportion"
    value, ages = table.numbers(column), table.whole("age")
    table.refuse_duplicates([*cell, ages], [*_KEYS, "age"])
    sample, samples = np.ravel_multi_index(cell, shape), shape[0] * shape[1]
    youngest, last = int(age.array[0]), int(age.array[-1])
    table.refuse(
        (ages < youngest) & (value > 0),
        lambda row: f"age {ages[row]} is below the model's first age, {youngest}.",
    )
    listed = np.full(samples, -1)
    np.maximum.at(listed, sample, ages)
    table.refuse(table.plus("age") & (ages < listed[sample]), "only the oldest age of a sample can be a plus group.")
    if older := (ages > last).sum():
        notes.append(f"{table.name}: {counted(older, 'row')} of ages above {last} went into the plus group.")

    totals = np.bincount(sample, np.nan_to_num(value), samples)
    sizes = _sizes(table, sample, totals, notes)
    nothing = (totals[sample] == 0) & (value == 0) & (sizes[sample] > 0)
    table.refuse(nothing, f"this sample has a size, but every {column} is 0. Empty its cells to leave it out.")
    used = (ages >= youngest) & (totals[sample] > 0) & (sizes[sample] > 0)
    at = (np.minimum(ages[used], last) - youngest, sample[used])
    counts, rows = np.zeros((len(age), samples)), np.full((len(age), samples), -1)
    np.add.at(counts, at, value[used] * sizes[sample[used]] / totals[sample[used]])
    rows[at] = np.flatnonzero(used)
    counts[rows < 0] = np.nan

    sampled = np.asarray(~np.isnan(counts).all(axis=0))
    oldest = np.where(sampled, np.minimum(listed, last) - youngest, len(age) - 1)
    usual = np.where(sampled, oldest, 0).reshape(shape).max(axis=1).repeat(shape[1])
    pooled = np.bincount(sample, table.plus("age"), samples) > 0
    if empty == "zero":
        oldest = np.where(sampled & ~pooled, usual, oldest)
        counts[np.isnan(counts) & sampled & (np.arange(len(age))[:, None] <= oldest)] = 0
    elif not empty:
        notes += _on_blanks(table, counts.reshape(-1, *shape), pooled.reshape(shape))
    partial = sampled & (np.isnan(counts) & (np.arange(len(age))[:, None] <= oldest)).any(axis=0)
    if column == "proportion":
        table.refuse(
            sampled[sample] & ((totals[sample] > 1.05) | ((totals[sample] < 0.95) & ~partial[sample])),
            lambda row: (
                f"this sample's proportions sum to {totals[sample[row]]:.4g}, not 1. Numbers or percentages "
                f"go in 'count'."
            ),
        )
    if partial.any():
        notes.append(
            f"{table.name}: some ages are not observed in {counted(partial.sum(), 'sample')}, the first at row "
            f"{table.rows[partial[sample].argmax()]}. Those ages are left out of the sample; write 0 where "
            f"none were found."
        )
    short = sampled & (oldest < usual) & ~pooled
    if short.any():
        notes.append(
            f"{table.name}: the ages end sooner than usual for the series in "
            f"{counted(short.sum(), 'sample')}, the first "
            f"at row {table.rows[short[sample].argmax()]}. The oldest age listed there pools all older ones."
        )
    if unsized := ((totals > 0) & (sizes == 0)).sum():
        notes.append(f"{table.name}: {counted(unsized, 'sample')} with a sample_size of 0 went unused.")
    return Composition(counts.reshape(-1, *shape), oldest.reshape(shape), table, rows.reshape(-1, *shape))
