"""CSV and its relatives, split into columns of text that remember their rows."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import read_text

_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]*,[0-9]+([eE][+-]?[0-9]+)?")
_DECIMAL_POINT = re.compile(r"[+-]?[0-9]*\.[0-9]+([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _fault(path: Path, row: int, cause: str) -> InputError:
    return InputError(f"{path}, row {row}: {cause}", in_table=True)


def read_delimited(path: Path) -> tuple[list[str], list[np.ndarray], np.ndarray]:
    """The header, the columns, and the line of the file that each row starts on. Empty rows are passed over."""
    text = read_text(path)
    first = text.lstrip().partition("\n")[0]
    declared = re.fullmatch(r"sep=(.)", first)  # as spreadsheets write it
    delimiter = declared[1] if declared else max(",;\t|", key=first.count)
    reader = csv.reader(io.StringIO(text.replace(first, "", 1) if declared else text), delimiter=delimiter, strict=True)
    records, rows, line = [], [], 1
    try:
        for record in reader:
            if "".join(record).strip():
                records.append(record)
                rows.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise _fault(path, line, f"the row cannot be split into cells ({error}). Check its quotes.") from None
    if not records:
        raise InputError(f"{path}: the file is empty.", in_table=True)
    width = len(records[0])
    named = max(i for i, name in enumerate(records[0]) if name.strip()) + 1
    for record, row in zip(records, rows, strict=True):
        if len(record) != width:
            if len(record) < named or "".join(record[width:]).strip():
                raise _fault(path, row, f"it has {len(record)} cells, but the header in row {rows[0]} has {width}.")
            record[:] = (record + [""] * width)[:width]
    cells = np.array(records[1:], dtype=object).reshape(-1, width)
    if delimiter != ",":
        _settle_decimal_mark(path, cells, rows[1:], delimiter)
    return records[0], list(cells.T), np.array(rows[1:], int)


def _settle_decimal_mark(path: Path, cells: np.ndarray, rows: list[int], delimiter: str) -> None:
    """Turn decimal commas into points, once the file has shown that they are not thousands separators."""
    texts = [(at, cell.strip()) for at, cell in np.ndenumerate(cells)]
    commas = [(at, text) for at, text in texts if _DECIMAL_COMMA.fullmatch(text)]
    points = [(at, text) for at, text in texts if _DECIMAL_POINT.fullmatch(text)]
    if commas and points:
        (at, text), (other, example) = min(commas, points, key=len)[0], max(points, commas, key=len)[0]
        cause = f"{text!r} and, in row {rows[other[0]]}, {example!r} use different marks."
        raise _fault(path, rows[at[0]], f"{cause} Use one decimal mark and no thousands separators.")
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_MAYBE_THOUSANDS.fullmatch(text) for _, text in doubtful):
        at, text = doubtful[0]
        cause = f"{text!r} could be a decimal or thousands."
        raise _fault(path, rows[at[0]], f"{cause} Save it comma-separated, with no thousands separators.")
    for at, text in commas:
        cells[at] = text.replace(",", ".")
