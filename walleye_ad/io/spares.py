"""What a sheet holds beside its data: spare columns, and zeros that have no log."""

from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..errors import amount, counted, listing, refuse_unknown
from ..labels import distinct, folded
from .headers import label_in
from .table import REMARKS, Table

_SERIES = ("fleet", "region")
_KEYS = ("year", "year_class", "month", "age", "release_year", "release_region", "release_age", *_SERIES)
# A column so named that changes within a series says that its rows are not of one kind.
_KINDS = {
    "species",
    "lake",
    "stock",
    "sex",
    "season",
    "unit",
    "units",
    "gear",
    "method",
    "site",
    "basin",
    "area",
    "type",
}
_NEAR = 0.78  # the likeness of a slip of the pen to its word


def _codes(table: Table, column: str) -> np.ndarray:
    codes, cells = table.factor(column)
    return np.unique([str(folded(cell)) for cell in cells], return_inverse=True)[1][codes]


def _groups(table: Table, columns: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    return distinct([_codes(table, name) for name in columns if name in table], len(table))


def without_spares(table: Table, known: Collection[str], labels: Collection[str] = ()) -> Table:
    """Less the columns that are not `known`. `labels` are any that tell rows apart, besides the usual ones."""
    spare = [name for name in table.columns if name not in (*known, *REMARKS)]
    if not spare or not len(table):
        return table
    for name in spare:
        if close := get_close_matches(name, [each for each in known if each not in table], 1, _NEAR):
            cause = f"unknown column {name!r} in the header. Did you mean {close[0]!r}?"
            raise table.fault(f"{cause} The options rename and ignore can mend that.", column=name)
        for keys in [(*_KEYS, *labels)] + [_SERIES] * (name in _KINDS):
            (first, member), own = _groups(table, keys), _codes(table, name)
            for row in np.flatnonzero(own != own[first[member]])[:1]:
                other = first[member[row]]
                raise table.fault(
                    f"unknown column {name!r}, which tells row {table.rows[other]} ({table.columns[name][other]}) from "
                    f"row {table.rows[row]} ({table.columns[name][row]}), and so is not passed over. Rename it as "
                    f"'fleet' or 'region', or keep the rows of one kind, or give ignore=[{name!r}].",
                    column=name,
                )
    return table.without(spare).noting(
        f"{'the column' + 's' * (len(spare) > 1)} {listing(map(repr, spare), 20)} went unused."
    )


def beside_releases(recoveries: Table, releases: Table) -> Table:
    """Recoveries, whose further columns are spare unless the releases have them too."""
    for name in [name for name in recoveries.columns if name not in releases]:
        if (label := label_in(name)) in _SERIES and label not in recoveries:
            recoveries = recoveries.renamed({name: str(label)}).noting(f"the column {name!r} was read as {label!r}.")
    if "recovered" not in recoveries:
        return recoveries
    known = [*(name for name in _KEYS if name != "year_class"), "recovered", *releases.columns]
    return without_spares(recoveries, known, [name for name in releases.columns if name != "released"])


def with_zeros(table: Table, column: str, zeros: Any) -> Table:
    """With each 0 left out, or replaced by a number or by half the least of its series."""
    if isinstance(zeros, str):
        refuse_unknown([zeros], ["omit", "half"], "way to take zeros")
    table.expect([column], None)
    values, member = table.numbers(column).copy(), _groups(table, (*_SERIES, "age"))[1]
    if not (zero := values == 0).any():
        return table
    if zeros == "omit":
        new, words = np.full(len(table), np.nan), "left out, which overstates a stock that was too scarce to be seen"
    elif zeros == "half":
        least = np.full(member.max() + 1, np.inf)
        np.minimum.at(least, member[values > 0], values[values > 0])
        table.refuse(zero & np.isinf(least[member]), f"its series has no {column} above 0, of which to take half.")
        new, words = least[member] / 2, "taken as half of the least in the series"
    else:
        new, words = np.full(len(table), amount(zeros, "zeros", zero=False)), f"taken as {zeros:g}"
    if "sd" in table and zeros != "omit" and (lacking := zero & ~((sd := table.numbers("sd")) > 0)).any():
        most = np.full(member.max() + 1, np.nan)
        np.fmax.at(most, member, sd)
        table, words = table.with_column("sd", np.where(lacking, most[member], sd)), f"{words}, with its largest sd"
    filled = table.with_column(column, np.where(zero, new, values))
    return filled.noting(f"the {column} is 0 in {counted(zero.sum(), 'row')}, and was {words}.")
