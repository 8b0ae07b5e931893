"""A file's cells, row by row, before anything is known of what they mean."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, listing, suggestion
from .cells import is_date_number, number
from .text import MOST_BYTES, decode

MOST_CELLS = 50_000_000
_DAYS_TO_1904 = 1462
_SEPARATORS = "\t;|,"  # a comma is last, as it may only be a decimal mark


class Grid(NamedTuple):
    name: str
    records: list[list[Any]]  # those that are not empty. Cells are text, or from a workbook also numbers.
    rows: list[int]  # where each starts, as a spreadsheet would number it
    separator: str
    notes: list[str]


def _fault(place: Any, cause: str) -> InputError:
    return InputError(f"{place}: {cause}", in_table=True)


def _refuse_size(place: Any, cells: float) -> None:
    if cells > MOST_CELLS:
        raise _fault(place, f"it has over {MOST_CELLS:,} cells, which is the limit.")


def _grid(name: str, numbered: Iterable[tuple[int, list[Any]]], separator: str, notes: list[str]) -> Grid:
    grid, cells = Grid(name, [], [], separator, notes), 0
    for row, record in numbered:
        _refuse_size(name, cells := cells + len(record))
        if any(not isinstance(cell, str) or cell.strip() for cell in record):
            grid.records.append(record)
            grid.rows.append(row)
    if not grid.records:
        raise _fault(name, "the file is empty.")
    return grid


def _separator(text: str) -> str:
    """The one that splits most of the first rows alike, or if they tie, that of a single column's header."""

    def regularity(separator: str) -> int:
        try:
            widths = Counter(
                len(record) for record in islice(csv.reader(io.StringIO(text[:100_000]), delimiter=separator), 200)
            )
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max(_SEPARATORS, key=regularity) if any(map(regularity, _SEPARATORS)) else ","


def delimited(raw: bytes, path: Path, encoding: str | None, separator: str | None) -> Grid:
    text, notes = decode(raw, path, encoding, 'Save it as UTF-8, or give its code page, as in encoding="cp1251".')
    if declared := re.match(r'\s*"?sep=(.)"?\n', text):  # as spreadsheets write it
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    separator = separator or (declared[1] if declared else _separator(text))
    reader = csv.reader(io.StringIO(text), delimiter=separator, strict=True, skipinitialspace=separator != " ")

    def numbered() -> Iterator[tuple[int, list[str]]]:
        line = 1
        try:
            for record in reader:
                yield line, record
                line = reader.line_num + 1
        except csv.Error as error:
            raise _fault(
                f"{path}, row {line}", f"the row cannot be split into cells ({error}). Check its quotes."
            ) from None

    return _grid(str(path), numbered(), separator, notes)


def _sheet(titles: list[str], filled: Callable[[str], bool], path: Path, sheet: str | None, wanted: str) -> str:
    names = {"_".join(title.lower().split()): title for title in titles}
    key = "_".join(str(sheet or wanted).lower().split())
    if key in names:
        return names[key]
    if sheet is not None:
        raise _fault(path, f"it has no sheet {sheet!r}. {suggestion(sheet, titles)}")
    if len(used := [*filter(filled, titles)]) > 1:
        raise _fault(path, f"it has several sheets ({listing(used)}). Choose one, as in sheet={used[0]!r}.")
    return (used or titles)[0]


def _unmerged(records: Iterable[list[Any]], merged: list[Any], from_1904: bool) -> Iterator[tuple[int, list[Any]]]:
    """`merged` has each range's first column and row, and its last. Days counted from 1904 are counted from 1900."""
    carried, dated = dict[tuple[int, int], Any](), set[int]()
    for row, record in enumerate(records, start=1):
        for left, top, right, _ in (each for each in merged if each[1] <= row <= each[3]):
            record += [""] * (right - len(record))
            value = carried.setdefault((top, left), record[left - 1])
            # Text across columns is a title. Anything else holds for every cell that it covers.
            end = left if isinstance(value, str) and number(value) is None else right
            record[left - 1 : end] = [value] * (end - left + 1)
        for place, cell in enumerate(record if from_1904 else ()):
            if isinstance(cell, str) and "date" in cell.lower():
                dated.add(place)
            elif place in dated and not isinstance(cell, str) and is_date_number(cell):
                record[place] = cell + _DAYS_TO_1904
        yield row, record


def _typed(value: Any) -> Any:
    if value is None or type(value) in (int, float):
        return "" if value is None else value
    return value.isoformat() if isinstance(value, date) else str(value)


def _merged(raw: bytes, sheet: Any) -> list[Any]:
    """The first column and row, and the last, of each merged range. A sheet that is only read does not give them."""
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        ranges = re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', archive.read(sheet._worksheet_path))  # noqa: SLF001
    return [range_boundaries(each.decode()) for each in ranges]


def workbook(raw: bytes, path: Path, sheet: str | None, wanted: str) -> Grid:
    """The sheet named, or else the one called `wanted`, or the only one."""
    import openpyxl

    def cells(values: Any, formulas: Any) -> Iterator[list[Any]]:
        for row, (found, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
            for cell, formula in zip(found, written, strict=True):
                if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                    raise _fault(
                        f"{name}, row {row}", "a formula has no saved value. Open the workbook, and save it again."
                    )
            yield [_typed(cell.value) for cell in found]

    def filled(title: str) -> bool:
        return any(
            cell is not None for row in books[0][title].iter_rows(max_row=1000, values_only=True) for cell in row
        )

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(each.file_size for each in archive.infolist()) > 4 * MOST_BYTES:
                raise _fault(path, f"it unpacks to over {4 * MOST_BYTES >> 20:,} MB, which is the limit.")
        with warnings.catch_warnings(action="ignore"):  # of styles and the like, which are not read
            books = [openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (True, False)]
            for each in (each for book in books for each in book.worksheets):
                each.reset_dimensions()
            title = _sheet([each.title for each in books[0].worksheets], filled, path, sheet, wanted)
            name = f"{path}, sheet {title!r}" if len(books[0].worksheets) > 1 else str(path)
            records, merged = cells(*(book[title] for book in books)), _merged(raw, books[0][title])
            return _grid(name, _unmerged(records, merged, books[0].epoch.year == 1904), "", [])
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail in any of the libraries beneath
        raise _fault(path, f"it is not an .xlsx workbook that can be read ({error}). Save it again as one.") from None


def old_workbook(raw: bytes, path: Path, sheet: str | None, wanted: str) -> Grid:
    """Likewise from an .xls file."""
    import xlrd

    def typed(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode).isoformat()
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() else cell.value
        words = {xlrd.XL_CELL_BOOLEAN: {0: "False", 1: "True"}, xlrd.XL_CELL_ERROR: xlrd.error_text_from_code}
        return words[cell.ctype][cell.value] if cell.ctype in words else cell.value

    try:
        book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
        title = _sheet(book.sheet_names(), lambda title: book.sheet_by_name(title).nrows > 0, path, sheet, wanted)
        own, name = book.sheet_by_name(title), f"{path}, sheet {title!r}" if book.nsheets > 1 else str(path)
        merged = [(left + 1, top + 1, right, bottom) for top, bottom, left, right in own.merged_cells]
        return _grid(
            name, _unmerged(([*map(typed, row)] for row in own.get_rows()), merged, book.datemode == 1), "", []
        )
    except InputError:
        raise
    except Exception as error:  # as for any damaged workbook
        raise _fault(path, f"it has a password, or is a damaged .xls workbook ({error}). Save it as .xlsx.") from None


def parquet(raw: bytes, path: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        _refuse_size(path, file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        table.validate(full=True)  # or text that is not UTF-8 would fail only when it is used
        return table.to_pandas()
    except InputError:
        raise
    except Exception as error:  # its metadata too may be damaged
        raise _fault(path, f"it is not a Parquet file that can be read ({error}).") from None
