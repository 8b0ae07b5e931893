"""The one reader of tables, from a DataFrame or any kind of file."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from ..errors import InputError, counted, listing, refuse_unknown
from ..labels import as_label, folded
from ..notes import caution, cautions_of
from . import grids
from .cells import TOTAL, age_label, is_date_number, number, plain, settle_marks
from .headers import FORMS, converted, with_known_headers
from .inputs import fingerprint
from .layouts import MOST_TITLES, with_one_header, without_footnotes
from .spares import with_zeros, without_spares
from .table import IDENTIFIERS, Table, TableLike, column_name, column_names
from .text import file_bytes
from .wide import CORNER, lengthened, with_sample_sizes

_GUARDED = re.compile(r"'[=+@\t\r-]")  # as `csv_text` writes a label that a spreadsheet would take for a formula
_WRITTEN = re.compile(r"[-+]?[0-9][0-9., ']*\+?")  # a number with any marks, or a plus group
_PADDED = re.compile(r"\s*0[0-9]+\s*")
_NOT_OBSERVED = ("na", "n/a", "#n/a", "<na>", "nan")  # in a file, among labels too


def _listed(given: Any) -> list:
    return (
        [] if given is None else list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )


def _header_position(grid: grids.Grid) -> int:
    """That of the first row to head every column that has values, if only sparse rows come before it."""
    filled = [{place for place, cell in enumerate(record) if plain(cell)} for record in grid.records[: 4 * MOST_TITLES]]
    for position, places in enumerate(filled[:MOST_TITLES]):
        first, below = grid.records[position][min(places)], set().union(*filled[position + 1 :])
        corner = (
            below - places == {min(below, default=0)}
            and sum(number(cell) is not None or bool(age_label(cell)) for cell in grid.records[position]) > 2
        )
        comment = (
            plain(first).startswith("#")
            and position + 1 < len(filled)
            and number(grid.records[position + 1][0]) is None
        )
        if not comment and (corner or (below <= places and number(first) is None)):
            return position
        if not comment and len(places) > max(2, len(below) // 2):
            break
    return max(range(len(filled[:MOST_TITLES])), key=lambda position: min(len(filled[position]), 2))


def _on_skipped(name: str, skipped: Mapping[Any, Sequence[Any]], columns: Sequence[np.ndarray]) -> list[str]:
    """A note on the rows of `skip`. It is a Caution for any that is filled as the rows that were kept are."""

    def kind(cell: object) -> str:
        if (value := number(cell)) is not None:
            return "empty" if np.isnan(value) else "number"
        return "total" if TOTAL.search(plain(cell)) else "number" if _WRITTEN.fullmatch(plain(cell)) else "text"

    def like_data(record: Sequence[Any]) -> bool:
        own = [kind(cell) for cell in record] + ["empty"] * len(usual)
        return "number" in own and all(each in kinds for each, kinds in zip(own, usual, strict=False))

    usual = [{kind(cell) for cell in pd.unique(cells)} for cells in columns] if skipped else []
    data = [row for row, record in skipped.items() if like_data(record)]
    rest = [row for row in skipped if row not in data]
    remedy = "Check the numbers in skip, which go stale as rows are added. To leave data out, delete them."
    return [f"{name}: row {listing(rest)} went unused, by skip."] * bool(rest) + [
        caution(f"{name}: row {listing(data)} looks like data, but skip leaves it out.", remedy)
    ] * bool(data)


def _with_text_marked(table: Table, workbook: bool) -> Table:
    """With `textual` as a DataFrame would have it: the columns that a workbook holds as text, and codes like "01"."""

    def is_text(cells: list) -> bool:
        texts = [cell for cell in cells if isinstance(cell, str)]
        return len(texts) == len(cells) if workbook else any(map(_PADDED.fullmatch, texts))

    return replace(table, textual=frozenset(name for name in table.columns if is_text(table.factor(name)[1])))


def _without_missing(table: Table, codes: Sequence[str]) -> Table:
    """With these values empty."""
    numbers = {value for code in codes if (value := number(code)) is not None and not np.isnan(value)}
    for column in table.columns if codes else ():
        distinct = table.factor(column)[1]
        new = [
            None if plain(cell).lower() in codes or (numbers and number(cell) in numbers) else cell for cell in distinct
        ]
        table = table if new == distinct else table.with_cells(column, new)
    return table


def _from_grid(grid: grids.Grid, path: Path, header: int | None, skip: Sequence[int], stated: list[str]) -> Table:
    for row in {*skip, *_listed(header)} - set(grid.rows):
        raise InputError(
            f"{grid.name}: row {row!r} is empty or absent, so it cannot be the header or be skipped.", in_table=True
        )
    skipped = {row: record for row, record in zip(grid.rows, grid.records, strict=True) if row in skip} if skip else {}
    kept = [position for position, row in enumerate(grid.rows) if row not in skip] if skip else None
    grid = (
        grid
        if kept is None
        else grid._replace(records=[grid.records[i] for i in kept], rows=[grid.rows[i] for i in kept])
    )
    if not grid.rows or (header is not None and header in skip):
        raise InputError(f"{grid.name}: skip leaves it no header.", in_table=True)
    grid = with_one_header(grid, stated) if header is None else grid
    top = _header_position(grid) if header is None else grid.rows.index(header)
    grid = without_footnotes(grid, top)
    names, records, rows = grid.records[top], grid.records[top + 1 :], grid.rows[top + 1 :]
    width = max(len(record) for record in (names, *records)) if not grid.separator else len(names)
    named = max(place for place, name in enumerate(names) if plain(name)) + 1
    for record, row in zip(records, rows, strict=True):
        if len(record) != width:
            if grid.separator and (len(record) < named or "".join(record[width:]).strip()):
                raise Table(grid.name, {}, np.array([row])).fault(
                    f"it has {counted(len(record), 'cell')}, but the header in row {grid.rows[top]} has {width}. "
                    f"Quote any cell that holds {grid.separator!r}, or if the row is no data, give skip=[{row}].",
                    0,
                )
            record[:] = (record + [""] * width)[:width]
    titles = [f"{grid.name}: row {grid.rows[top]} is the header, and {counted(top, 'row')} above it went unused."]
    titles *= top > 0 and header is None
    columns = list(np.array(records, dtype=object).reshape(-1, width).T)
    table = Table(grid.name, {}, np.array(rows, int), frozenset([path.resolve()]), notes=(*grid.notes, *titles))
    below = {row: record for row, record in skipped.items() if row > grid.rows[top]}
    table = replace(table, notes=(*table.notes, *_on_skipped(grid.name, below, columns)))
    return _headed(table, [*names, *[""] * (width - len(names))], columns)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    texts = (key for key, column in frame.items() if pd.api.types.infer_dtype(column) in ("string", "categorical"))
    table = Table(
        name, {}, frame.index.to_numpy(), textual=frozenset(map(column_name, texts)), notes=cautions_of(frame)
    )
    return _headed(table, list(frame.columns), [column.to_numpy(copy=True) for _, column in frame.items()])


def _headed(table: Table, header: Sequence[Any], columns: Sequence[np.ndarray]) -> Table:
    """Names that differ only in case keep it, as a formula can tell them apart."""
    found, names = dict[str, np.ndarray](), Counter(map(column_name, header))
    for place, (text, cells) in enumerate(zip(header, columns, strict=True), start=1):
        name = column_name(text)
        name = plain(text) if names[name] > 1 and plain(text).lower() == name else name
        if not name and any(plain(cell) for cell in cells):
            levels = [number(each) is not None or bool(age_label(each)) for each in header if plain(each)]
            counter = [number(cell) for cell in cells] in ([*range(len(cells))], [*range(1, len(cells) + 1)])
            if place == 1 and counter and not all(levels):  # the row numbers that R and pandas write
                continue
            if found or sum(levels) < 2:
                raise table.fault(
                    f"column {place} has values but no name in the header. If that is another row, give header=."
                )
            name = CORNER
        if name in found:
            raise table.fault(f"the header has the column {name!r} twice.")
        if name:
            found[name] = cells
    return replace(table, columns=found)


def _unambiguous(table: Table, name: str) -> Table:
    for column in (column for column in table.columns if column != column.lower() and name not in ("", "data")):
        raise table.fault(f"the header has the column {column.lower()!r} twice.")
    return table


def _respelt(table: Table) -> Table:
    """With ages and guarded labels written plainly. A row of totals is refused."""
    for name, cells in table.columns.items():
        if cells.dtype == object and name not in IDENTIFIERS:
            codes, distinct = table.factor(name)
            table.refuse(
                np.array([isinstance(cell, str) and bool(TOTAL.search(cell.strip())) for cell in distinct], bool)[
                    codes
                ],
                lambda row, name=name, cells=cells, rows=table.rows: (  # type: ignore[misc]
                    f"{name} {cells[row].strip()!r} looks like a sum of other rows, which would count them twice. "
                    f"Give skip=[{rows[row]}], or rename it."
                ),
            )
            aged = name == "age" or (name.endswith("_age") and name != "mean_age")
            new = [
                (aged and age_label(cell)) or (cell[1:] if _GUARDED.match(cell) else cell)
                if isinstance(cell, str)
                else cell
                for cell in distinct
            ]
            table = table if new == distinct else table.with_cells(name, new)
    return unified({"": table})[""]


def unified(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Labels of one dimension that differ only in case all take its commonest spelling."""
    spellings, places = dict[tuple[str, Any], Counter](), []
    for key, table in tables.items():
        for name, cells in table.columns.items():
            if cells.dtype == object and name not in IDENTIFIERS:
                codes, distinct = table.factor(name)
                dimension = name.removeprefix("release_").removeprefix("to_")
                places.append((key, name, dimension, distinct))
                for cell, count in zip(distinct, np.bincount(codes % max(len(distinct), 1)).tolist(), strict=False):
                    if isinstance(cell, str) and number(cell) is None:
                        spellings.setdefault((dimension, folded(cell)), Counter())[as_label(cell)] += count
    usual = {key: each.most_common(1)[0][0] for key, each in spellings.items() if len(each) > 1}
    found = dict(tables)
    for key, name, dimension, distinct in places if usual else ():
        new = [usual.get((dimension, folded(cell)), cell) if isinstance(cell, str) else cell for cell in distinct]
        if changed := {
            f"{as_label(a)!r} as {b!r}": 0 for a, b in zip(distinct, new, strict=True) if as_label(a) != as_label(b)
        }:
            table = found[key].with_cells(name, new)
            found[key] = replace(
                table, notes=(*table.notes, f"{table.name}: its {name} was read with {listing(changed, 4)}.")
            )
    return found


def _opened(
    source: Any, name: str, sheet: Any, encoding: Any, separator: Any, header: Any, skip: list, stated: list[str]
) -> tuple[Table, str | None]:
    """The cells, and unless they have their own types, what separated them."""
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(f"{name or 'a table'} must be a DataFrame or a file name, not {source!r}.")
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, f"the {name} table" if name else "the table")
    elif (raw := file_bytes(path := Path(source))).startswith(b"PAR1"):
        table = _from_frame(grids.parquet(raw, path), str(path))
        table = replace(table, paths=frozenset([path.resolve()]), rows=np.arange(1, len(table) + 1))
        table = replace(table, checksums=((path.resolve(), fingerprint(raw)),))
    else:
        book = {b"\xd0\xcf\x11\xe0": grids.old_workbook, b"PK\x03\x04": grids.workbook}.get(raw[:4])
        grid = book(raw, path, sheet, name) if book else grids.delimited(raw, path, encoding, separator)
        table = _with_text_marked(_from_grid(grid, path, header, skip, stated), bool(book))
        return replace(table, checksums=((path.resolve(), fingerprint(raw)),)), grid.separator
    if not skip:
        return table, None
    gone = np.isin(table.rows, skip)
    skipped = {table.rows[row]: [cells[row] for cells in table.columns.values()] for row in np.flatnonzero(gone)}
    table = table.subset(~gone)
    return replace(table, notes=(*table.notes, *_on_skipped(table.name, skipped, [*table.columns.values()]))), None


def read(
    source: pd.DataFrame | str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: Literal["day first", "month first"] | None = None,
    missing: Sequence[Any] | None = None,
    header: int | None = None,
    skip: Sequence[int] = (),
    ignore: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    add: Mapping[str, Any] | None = None,
    wide: str | None = None,
    values: str | None = None,
    zeros: Literal["omit", "half"] | float | None = None,
    name: str = "",
) -> Table:
    """Read a table with options, for any argument that takes one. Its `frame()` shows what was read.

    Args:
        source: A CSV, TSV, Excel or Parquet file, or a DataFrame.
        sheet: Of a workbook that has several.
        encoding: Such as "cp1251", for text that is neither Unicode nor Western.
        separator: The character between cells.
        decimal: The decimal mark. The other, a space or an apostrophe may separate thousands.
        dates: The order in dates such as 03/04/2005.
        missing: Further values that mean "not observed", such as [-999]. With [], -999 is a number and NA a label.
        header: The row of column names, as a spreadsheet numbers it.
        skip: Rows that are no data, such as totals or units.
        ignore: Columns to leave out.
        rename: New names for columns, as in `{"landings": "catch"}`.
        add: Columns with one value, as in `{"fleet": "sport", "sd": 0.1}`.
        wide: The dimension that has a column for each level, such as "age", "year" or "fleet".
        values: What the cells of a wide table hold, such as "proportion".
        zeros: For an index of 0, which has no log: "omit" to leave it out, "half" for half of the least
            in its series, or a number to put in its place.
        name: The argument that the table is for, such as "catch". It chooses the sheet, and what a wide table holds.
    """
    refuse_unknown(_listed(decimal), ".,", "decimal mark")
    refuse_unknown(_listed(dates), ["day first", "month first"], "order of dates")
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise InputError(f"separator must be one character, not {separator!r}.")
    for key, given in (("rename", rename), ("add", add)):
        if not isinstance(given, Mapping | None):
            raise InputError(f'{key} must pair columns with values, as in {{"a": "b"}}, not {given!r}.')
    table, split_by = _opened(source, name, sheet, encoding, separator, header, _listed(skip), column_names(add))
    names = {column_name(old): column_name(new) for old, new in (rename or {}).items()}
    table.expect([*column_names(ignore), *names], None)
    kept = [column for column in table.columns if column not in column_names(ignore)]
    added = {column: np.full(len(table), value, object) for column, value in (add or {}).items()}
    columns = [*(table.columns[column] for column in kept), *added.values()]
    table = replace(table, textual=frozenset(names.get(column, column) for column in table.textual))
    table = _headed(table, [*(names.get(column, column) for column in kept), *added], columns)
    table = with_known_headers(replace(table, stated=tuple(column_names(added))), name, wide and column_name(wide))
    if split_by is not None or decimal:
        written = [
            cells
            for key, cells in table.columns.items()
            if cells.dtype == object and key not in (*IDENTIFIERS, *column_names(added))
        ]
        settle_marks(written, decimal, split_by or "", table.fault)
    codes = [plain(each).lower() for each in _listed(missing)]
    table = _without_missing(
        table, [*codes, *_NOT_OBSERVED * (split_by is not None and (missing is None or bool(codes)))]
    )
    table = replace(table, dates=dates, codes_known=missing is not None)
    table = _respelt(_unambiguous(table, name))
    if zeros is not None and not name:
        table = with_known_headers(table, name := "index")
    table = _tidied(table, name, wide and column_name(wide), values and column_name(values))
    return table if zeros is None else with_zeros(table, "index", zeros)


def _tidied(table: Table, name: str, wide: str | None = None, values: str | None = None) -> Table:
    """Long, and with only what a table of this name is for."""
    table = converted(lengthened(table, name, wide, values), name)
    if "date" in table and name in ("releases", "returns") and not any("days, as" in note for note in table.notes):
        counts = sum(map(is_date_number, table.factor("date")[1]))
        table = table.noting("its dates that are numbers were read as days, as Excel counts them.") if counts else table
    if name not in FORMS or not (form := FORMS[name]).closed:
        return table
    if name == "age_composition" and "n" in table:
        table = with_sample_sizes(table)
    if form.measure not in table and "proportion" not in table:  # the model then names all that it has
        return table
    return without_spares(table, [each for each in form.names if each not in ("cv", "se")])


def _stacked(parts: Sequence[Table], name: str) -> Table:
    """One table under another. A column that some lack is empty in those."""
    columns = {
        column: np.concatenate([np.asarray(part.columns.get(column, [None] * len(part)), object) for part in parts])
        for column in dict.fromkeys(column for part in parts for column in part.columns)
    }
    if len(orders := {part.dates for part in parts}) > 1:
        raise InputError(f"{name}: give the same dates= to every table in the list.", word=name)
    rows = [f"{row} of number {place} ({part.name})" for place, part in enumerate(parts, 1) for row in part.rows]
    empty = [
        f"Number {n} of the {name} tables ({part.name}) has no rows."
        for n, part in enumerate(parts, 1)
        if not len(part)
    ]
    return Table(
        f"the list of {name} tables",
        columns,
        np.array(rows, object),
        frozenset().union(*(part.paths for part in parts)),
        frozenset().union(*(part.textual for part in parts)),
        (*(note for part in parts for note in part.notes), *empty),
        orders.pop(),
        all(part.codes_known for part in parts),
        in_weight=frozenset().union(*(part.in_weight for part in parts)),
        checksums=tuple(each for part in parts for each in part.checksums),
    )


def read_table(source: TableLike, name: str) -> Table:
    """`name` is the argument that it was given as."""
    kinds = pd.DataFrame | str | os.PathLike | Table
    if isinstance(source, list | tuple) and source and all(isinstance(part, kinds) for part in source):
        return unified({name: _stacked([read_table(part, name) for part in source], name)})[name]
    if not isinstance(source, Table):
        return read(cast(Any, source), name=name)
    return _tidied(with_known_headers(_unambiguous(source, name), name), name)
