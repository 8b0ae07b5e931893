"""Readers of ADMB's input and output."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, counted, refuse_unknown, whole_number
from ..io.files import PathLike
from ..io.stream import Stream, value_of
from ..io.text import file_bytes, read_text

_BLOCK = re.compile(r"#+\s*(\w+)((?:\[[0-9]+\])*)\s*(?::|(:.+|\(.*))?")  # its name, any index, and any remark
_ESTIMATES_FOLLOW = -987  # since ADMB 12
_HEADER = re.compile(
    r"Number of parameters\s*=\s*([0-9]+)\s+Objective function value\s*=\s*(\S+)\s+"
    r"Maximum gradient component\s*=\s*(\S+)"
)
_UNDEFINED = re.compile(r"[+-]?(nan(\(ind\))?|inf|1\.#[A-Z]+[0-9]*(e[+-][0-9]+)?)", re.IGNORECASE)


class Parameters(dict[str, np.ndarray]):
    """A `.par` file's blocks by name, with what its header says. `model.fit(start=...)` takes it."""

    n_parameters: int | None = None
    objective: float | None = None
    max_gradient: float | None = None


class Correlations(NamedTuple):
    """A `.cor` file: the rows of the `.std` file, their correlations, and the log determinant of the Hessian."""

    table: pd.DataFrame
    matrix: np.ndarray
    log_determinant: float


class Matrix(NamedTuple):
    """`admodel.hes` or `admodel.cov`. It is of ADMB's unbounded variables, and `scales` are each parameter's slope
    in its own, so that the parameters' covariance is `matrix * np.outer(scales, scales)`."""

    matrix: np.ndarray
    scales: np.ndarray


def read_dat(path: PathLike, layout: Mapping[str, Any], *, aligned: bool = True) -> dict[str, Any]:
    """A `.dat` or `.pin` file, by the items of its DATA_SECTION in order.

    Args:
        path: The file.
        layout: For each name: `int`, `float`, or a list of an array's sizes. A size is a number, the name of an earlier
            `int`, or a function of the dict so far. A list that starts with `int` is of whole numbers.
        aligned: Whether arrays start and end with lines, by which a missing or extra value is found where it is.
    """
    stream, found = Stream(Path(path), aligned), dict[str, Any]()
    for name, kind in layout.items():
        if kind is int or kind is float:
            found[name] = stream.whole(name) if kind is int else stream.real(name)
            continue
        sizes = list(kind) if isinstance(kind, list | tuple) else [kind]
        whole = bool(sizes) and sizes[0] is int
        refuse_unknown(
            [size for size in sizes if isinstance(size, str)], found, "earlier item", f"the layout of {name}"
        )
        shape = [
            found[size] if isinstance(size, str) else size(found) if callable(size) else size for size in sizes[whole:]
        ]
        found[name] = (stream.wholes if whole else stream.array)(
            name, *(whole_number(size, f"a size of {name}") for size in shape)
        )
    stream.end()
    return found


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    return ((line, text.strip()) for line, text in enumerate(read_text(path).split("\n"), start=1) if text.strip())


def _fault(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}", in_table=True)


def _numbers(words: list[str]) -> list[float] | None:
    """NaN stands for what ADMB prints when a result is undefined."""
    values = [np.nan if _UNDEFINED.fullmatch(word) else value_of(word) for word in words]
    return None if None in values else values  # type: ignore[return-value]


def _joined(rows: list[list[float]]) -> np.ndarray:
    """A table if its lines are alike, and otherwise one vector."""
    regular = len(rows) > 1 and len({len(row) for row in rows}) == 1 and len(rows[0]) > 1
    return np.array(rows if regular else [value for row in rows for value in row], float)


def read_par(path: PathLike) -> Parameters:
    """A `.par` file, or a `.pin` file that names its blocks likewise. For one that does not, use `read_dat`."""
    found, blocks, rows = Parameters(), dict[str, list[list[float]]](), None
    remark = 0  # the line of a comment that follows a block's values
    for line, text in _lines(path := Path(path)):
        if header := _HEADER.search(text):
            found.n_parameters, (found.objective, found.max_gradient) = (
                int(header[1]),
                _numbers([header[2], header[3]]) or (None, None),
            )
        elif (named := _BLOCK.fullmatch(text)) and (rows != [] or not named[3]):
            if named[1] in blocks and not named[2]:
                raise _fault(path, line, f"{named[1]} comes twice.")
            rows, remark = blocks.setdefault(named[1], []), 0
        elif text.startswith("#"):
            remark = line if rows and any(map(str.isalpha, text)) else remark
        elif words := text.partition("#")[0].split():
            if remark:
                raise _fault(path, remark, "this comment may begin a block. If so write '# name:', and if not move it.")
            if (values := _numbers(words)) is None or rows is None:
                raise _fault(
                    path,
                    line,
                    "it has more than numbers."
                    if values is None
                    else "these values follow no '# name:' line. Use read_dat.",
                )
            rows.append(values)
    found.update({name: _joined(rows) for name, rows in blocks.items() if rows})
    if not found:
        raise InputError(f"{path}: it has no parameters.", in_table=True)
    if (count := sum(each.size for each in found.values())) < (found.n_parameters or 0):
        raise InputError(
            f"{path}: its header has {found.n_parameters} parameters, but only {count} follow.", in_table=True
        )
    return found


def _estimates(path: Path, lines: list[tuple[int, str]], triangle: bool) -> tuple[pd.DataFrame, list[list[float]]]:
    if not lines or lines[0][1].split()[:2] != ["index", "name"]:
        raise _fault(path, lines[0][0] if lines else 1, "the header should begin 'index name value'.")
    names, rows = [], []
    for index, (line, text) in enumerate(lines[1:], start=1):
        words, due = re.sub(r"(?<=[0-9])-(?=[0-9]\.)", " -", text).split(), 2 + index * triangle
        if words[0] != str(index) or (values := _numbers(words[2:])) is None or len(values) != due:
            raise _fault(path, line, f"it should have the index {index}, a name and {counted(due, 'number')}.")
        names.append(words[1])
        rows.append(values)
    table = pd.DataFrame({"name": names, "estimate": [row[0] for row in rows], "se": [row[1] for row in rows]})
    table.insert(1, "element", table.groupby("name").cumcount() + 1)
    return table, rows


def read_std(path: PathLike) -> pd.DataFrame:
    """A `.std` file, as `name`, `element` (from 1 within each name), `estimate` and `se`."""
    return _estimates(Path(path), list(_lines(Path(path))), False)[0]


def read_cor(path: PathLike) -> Correlations:
    """A `.cor` file: its `table`, as from `read_std`; the `matrix` of correlations; the Hessian's `log_determinant`."""
    lines = list(_lines(path := Path(path)))
    if not lines or "determinant" not in lines[0][1] or not (logged := _numbers(lines[0][1].split()[-1:])):
        raise _fault(
            path, lines[0][0] if lines else 1, "it should give the logarithm of the determinant of the Hessian."
        )
    table, rows = _estimates(path, lines[1:], True)
    if (due := lines[1][1].split()[-1]).isdigit() and int(due) > len(rows):
        raise _fault(path, lines[-1][0], f"the file ends after {len(rows)} of the {due} rows in its header.")
    matrix = np.zeros((len(rows),) * 2)
    matrix[np.tril_indices(len(rows))] = [value for row in rows for value in row[2:]]
    return Correlations(table, matrix + np.tril(matrix, -1).T, logged[0])


def read_rep(path: PathLike) -> dict[str, np.ndarray]:
    """A `.rep` file: each run of numbers, under the text just before it. A label that comes again gets " (2)".

    Numbers that follow text on one line, as in "catch = 3.5", go under that text.
    """
    blocks, label, rows = dict[str, list[list[float]]](), "", None
    for _, text in _lines(Path(path)):
        words = text.split()
        split = next(
            (place + 1 for place in reversed(range(len(words))) if _numbers(words[place : place + 1]) is None), 0
        )
        split = len(words) if text.startswith("#") else split
        if split:
            label, rows = " ".join(words[:split]).strip("#$=: "), None
        if values := _numbers(words[split:]):
            if rows is None:
                names = (label if count == 1 else f"{label} ({count})" for count in range(1, len(blocks) + 2))
                rows = blocks[next(name for name in names if name not in blocks)] = []
            rows.append(values)
    return {name: _joined(rows) for name, rows in blocks.items()}


def read_matrix(path: PathLike) -> Matrix:
    """`admodel.hes` or `admodel.cov`: the `matrix` of ADMB's unbounded variables, and the parameters' `scales`."""
    raw = file_bytes(path := Path(path))
    size = int.from_bytes(raw[:4], "little", signed=True)
    due = 8 + 8 * size * (size + 1)
    if (
        len(raw) == due + 4 + 8 * size
        and int.from_bytes(raw[due : due + 4], "little", signed=True) == _ESTIMATES_FOLLOW
    ):
        raw = raw[:due]
    if size < 1 or len(raw) != due:
        cause = (
            f"{size:,} parameters take {due:,} bytes, and it has {len(raw):,}"
            if 0 < size < 10**6
            else "it does not start with their number"
        )
        raise InputError(f"{path}: it is no whole matrix of ADMB's parameters, as {cause}.", in_table=True)
    flag = 4 + 8 * size**2
    matrix, scales = np.frombuffer(raw, "<f8", size**2, 4), np.frombuffer(raw, "<f8", size, flag + 4)
    return Matrix(matrix.reshape(size, size).copy(), scales.copy())
