"""A table of ageing error, checked and laid out by series and year."""

import numpy as np

from ...errors import counted, listing
from ...io.table import Table
from ...labels import Dimension, spans
from .series import Series

_KEYS = ["fleet", "region", "year", "age"]
_ROUNDING = 0.02  # by which the shares of one true age may miss 1


def read_misreading(
    table: Table, series: Series, age: Dimension, year: Dimension, sampled: np.ndarray, notes: list[str]
) -> np.ndarray:
    """By series, read age, true age and year. `sampled` marks the series and years that have ages."""
    table.expect(["age", "read_age", "value"], _KEYS[:3])
    true, read, shares = table.whole("age"), table.whole("read_age"), table.numbers("value", empty=False)
    covers = np.ones((len(table), len(series)), bool)
    codes = [table.whole("year")] if "year" in table else []
    for dimension, positions in (each for each in series.axis() if each[0].name in table):
        labels, names = table.labels(dimension.name)
        kept, at = ~np.array([name in dimension.cut for name in names])[labels], np.full(len(table), -1)
        at[kept] = table.subset(kept).positions(dimension.name, dimension)
        covers &= at[:, None] == positions
        codes.append(labels)
    table.refuse_duplicates([*codes, true, read], [*_KEYS, "read_age"])
    group = np.unique(np.column_stack([*codes, true]), axis=0, return_inverse=True)[1].ravel()
    sums = np.bincount(group, shares)[group]
    table.refuse(
        np.abs(sums - 1) > _ROUNDING,
        lambda row: f"the shares of {table.describe(row, _KEYS)} sum to {sums[row]:.4g} over read_age, not 1.",
    )
    inside = np.isin(true, age.array)
    if outside := int((~inside | (~np.isin(read, age.array) & (shares > 0))).sum()):
        notes.append(
            f"{table.name}: {counted(outside, 'row')} lie outside ages {spans(age.levels)}. Such a true age went "
            "unused, and such a read age counts as the nearest."
        )
    years = table.whole("year")[:, None] == year.array if "year" in table else np.ones((len(table), 1), bool)
    found = np.zeros((len(series), len(age), len(age), years.shape[1]))
    row, number, column = np.nonzero(inside[:, None, None] & covers[:, :, None] & years[:, None])
    ages = (np.clip(each[row] - age.array[0], 0, len(age) - 1) for each in (read, true))
    np.add.at(found, (number, *ages, column), (shares / sums)[row])
    found = np.broadcast_to(found, (*found.shape[:3], len(year)))
    given = found.sum(axis=1) > 0
    listed = given.any(axis=1)
    for one, when in np.argwhere(listed & ~given.all(axis=1) & sampled)[:1].tolist():
        lacking = spans(age.array[~given[one, :, when]].tolist())
        raise table.fault(f"it has no row for age {lacking} of {series.name(one)} in {year.levels[when]}.")
    between = (np.cumsum(listed, axis=1) > 0) & (np.cumsum(listed[:, ::-1], axis=1)[:, ::-1] > 0) & ~listed & sampled
    for one in np.flatnonzero(between.any(axis=1))[:1].tolist():
        raise table.fault(
            f"it skips {spans(year.array[between[one]].tolist())} for {series.name(one)}. A row holds only for its "
            "own year, so give each year its rows."
        )
    exact = sampled & ~listed
    if names := [
        f"{series.name(n)} in {spans(year.array[exact[n]].tolist())}" for n in np.flatnonzero(exact.any(1)).tolist()
    ]:
        notes.append(f"{table.name} has no rows for {listing(names, 6)}, whose ages are so taken as exact.")
    return np.where(listed[:, None, None], found, np.eye(len(age))[:, :, None])
