"""Tables with a column for each age or year, made long."""

import re
from dataclasses import replace

import numpy as np

from ..errors import counted
from ..labels import distinct
from .cells import TOTAL, age_label, number
from .headers import with_plain_levels
from .table import REMARKS, Table

CORNER = "row_label"  # stands for the first header of a wide table, if that is blank
# What the cells of a wide table hold, unless it is of a quantity's values.
VALUES = {
    "catch": "catch",
    "catch_at_age": "catch",
    "catch by age": "catch",
    "index": "index",
    "index_at_age": "index",
    "effort": "effort",
    "mean_age": "mean_age",
    "age_composition": "count",
    "releases": "released",
    "recoveries": "recovered",
    "numbers at age": "abundance",
}
_NEVER = (
    "",
    "data",
    "histories",
    "occasions",
    "catches",
    "aged",
    "fish",
    "lengths",
    "returns",
    "recaptures",
    "surveys",
)  # a row to a fish or a set
_YEAR = re.compile(r"(?:year_?|[xy])?([0-9]{1,4})(?:\.0)?")
_LABELS = {CORNER, "year", "age", "fleet", "region", "month", "sd", "weight", "sample_size", "released", *REMARKS}


def _found(table: Table, name: str) -> str | None:
    """The dimension that runs across the top, if any does."""
    years, ages = ([name for name in table.columns if read(name)] for read in (_YEAR.fullmatch, age_label))
    if len(years) < 2 and len(ages) < 2:
        return None
    if len(ages) > len(years) or len(years) > len(ages):
        return "age" if len(ages) > len(years) else "year"
    if "age" in table or "release_year" in table or name == "recoveries" or "released" in table:
        return "year"
    if "year" in table:
        return "age"
    raise table.fault('its headers are numbers, which could be ages or years. Give wide="age" or wide="year".')


def _is_total(header: str) -> bool:
    return bool(TOTAL.search(header)) or header.startswith(("total_", "all_"))


def _adds_up(totals: np.ndarray, cells: np.ndarray, exactly: bool) -> np.ndarray:
    """For each row, allowing for the rounding of each cell."""
    sums, whole = np.nansum(cells, axis=1), not (cells % 1 > 0).any()
    allowed = 1e-9 * sums + (0 if exactly and whole else np.minimum(0.03 * sums, 0.5 * cells.shape[1]))
    return ~(np.abs(totals - sums) > allowed)


def with_sample_sizes(table: Table) -> Table:
    """Age samples with a column `n`, which may be their counts, their sizes, or only their sums."""
    if "count" not in table and "proportion" not in table:
        return table.renamed({"n": "count"}).noting("the column 'n' was read as 'count'.")
    if "sample_size" in table:
        return table
    if "proportion" in table:
        return table.renamed({"n": "sample_size"}).noting("the column 'n' was read as 'sample_size'.")
    keys = [table.factor(name)[0] for name in ("year", "fleet", "region") if name in table]
    sample = distinct(keys, len(table))[1]
    if (np.abs(np.bincount(sample, np.nan_to_num(table.numbers("count")))[sample] - table.numbers("n")) > 1e-6).any():
        raise table.fault(
            "its column 'n' is not the sum of the counts. If it is the number of fish aged, or the effective number, "
            'give rename={"n": "sample_size"}, and if not, ignore=["n"].',
            column="n",
        )
    return table


def lengthened(table: Table, name: str, across: str | None = None, values: str | None = None) -> Table:
    """`name` is what the model calls the table. It comes back as it is, unless it is wide."""
    if across in ("age", None) and (across or name not in _NEVER) and "value" not in table:
        table = with_plain_levels(table)
    across = across or (None if name in _NEVER or "value" in table else _found(table, name))
    if across is None:
        return table
    read = {"age": age_label, "year": lambda header: (found := _YEAR.fullmatch(header)) and found[1]}.get(
        across, lambda header: header not in _LABELS and not header.startswith("release_") and header
    )
    levels = {header: level for header in table.columns if (level := read(header))}
    if not levels:
        raise table.fault(f"no header is an {across}." if across == "age" else f"no header is a {across}.")
    down = "year" if across != "year" else "release_year" if name in ("releases", "recoveries") else "age"
    renamed = {CORNER: down} | (
        {"year": "release_year", "age": "release_age"} if down == "release_year" and name == "recoveries" else {}
    )
    labels = {renamed.get(header, header): cells for header, cells in table.columns.items() if header not in levels}
    if name == "releases" and "released" in labels:  # a matrix of recoveries, with the releases beside it
        return replace(table, columns={header.removeprefix("release_"): cells for header, cells in labels.items()})
    cells = np.column_stack([table.columns[header].astype(object) for header in levels])
    found = np.array([number(cell) for cell in cells.ravel()], float).reshape(cells.shape)
    shares = name == "age_composition" and np.nanmax(found, initial=0) <= 1 and (found % 1 > 0).any()
    values = values or ("proportion" if shares else VALUES.get(name, "value"))
    if name == "releases" and down in labels:
        raise table.fault("it is a matrix of recoveries. To give the releases too, add a column 'released'.")
    if name == "releases" and across == "year" and np.isnan(found).any():
        raise table.fault(
            "it has a column for each year, with empty cells. If it is a triangle of recoveries, call its other "
            "columns 'release_year' and 'released'. If it holds releases, write 0 where there were none."
        )
    for header in [h for h in table.columns if _is_total(h) or (h == "n" and values == "count" and h in labels)]:
        right = _adds_up(table.numbers(header), found, header == "n") if header in labels else np.zeros(1, bool)
        if header != "n" and right.mean() > 0.5:
            table.refuse(~right, f"{header} is not the sum of this row. Mend whichever cell is wrong.")
        if right.all():
            table = table.noting(f"the column {header!r} is the sum of its row, and went unused.")
            del labels[header]
    if "n" in labels and values == "count" and (np.abs(np.nansum(found, axis=1) - 100) <= 2).all():
        table, values = table.noting("each row sums to 100, and was read as percentages."), "proportion"
    for header in (labels.keys() & {across, values}) | {h for h in (*labels, *levels) if _is_total(h)}:
        raise table.fault(
            f"it has a column for each {across}, and also one called {header!r}"
            f"{', which is not their sum' * (_is_total(header) and header in labels)}. Give ignore=[{header!r}].",
            column=header,
        )
    columns = {header: each.repeat(len(levels)) for header, each in labels.items() if header != "released"}
    columns |= {across: np.tile(np.array([*levels.values()], object), len(table)), values: cells.ravel()}
    long = replace(table, columns=columns, rows=table.rows.repeat(len(levels)))
    return _triangle(long) if name == "recoveries" and {"release_year", "year"} <= columns.keys() else long


def _triangle(table: Table) -> Table:
    """Without the cells before each release, nor any other that is empty."""
    early, recovered = table.whole("year") < table.whole("release_year"), table.numbers("recovered")
    blank = int((np.isnan(recovered) & ~early).sum())
    notes = [
        f"{table.name}: {counted(blank, 'empty cell')} of the matrix, after release, counted as no returns."
    ] * bool(blank)
    return replace(table, notes=(*table.notes, *notes)).subset(~np.isnan(recovered) & ~(early & (recovered == 0)))
