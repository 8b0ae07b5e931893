"""A file of acoustic detections in the GLATOS layout, read piece by piece into a few small columns."""

import codecs
import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from ..errors import InputError, listing, suggestion
from ..io.cells import plain
from ..io.files import PathLike
from ..io.inputs import note_read
from ..io.table import column_name

ANIMAL, TIME, RELEASE, LAG = "animal_id", "detection_timestamp_utc", "utc_release_date_time", "min_lag"
_RECEIVERS = ("receiver_sn", "station", "glatos_array")  # the first that the file has tells receivers apart
_EMPTY = ("", "NA", "NaN", "nan", "NaT", "None", "<NA>")
_PIECE = 200_000


class Detections(NamedTuple):
    name: str
    animals: pd.DataFrame  # the first row of each, as text
    places: list[str]
    animal: np.ndarray  # these three are by detection
    place: np.ndarray
    seconds: np.ndarray
    lag: np.ndarray | None  # to the nearest other of its tag on its receiver, or infinity


def _layout(path: Path) -> tuple[str, str, list[str]]:
    """The encoding, the separator and the header of a text file."""
    with path.open("rb") as raw:
        encoding = "utf-16" if raw.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf8"
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        line = file.readline(1 << 20).lstrip("\ufeff")
    separator = max(",;\t", key=line.count)
    return encoding, separator, next(csv.reader([line], delimiter=separator), [])


def _header(source: pd.DataFrame | Path) -> list[str]:
    if isinstance(source, pd.DataFrame):
        return list(source.columns)
    if not source.is_file():
        raise InputError(f"{source}: there is no such file.", in_table=True)
    note_read(source)
    if source.suffix.lower() == ".parquet":
        return pyarrow.parquet.read_schema(source).names
    return _layout(source)[2]


def _pieces(source: pd.DataFrame | Path, columns: list[str]) -> Iterator[Any]:
    if isinstance(source, pd.DataFrame):
        for first in range(0, len(source), _PIECE):
            piece = source[columns].iloc[first : first + _PIECE]
            yield pa.Table.from_pandas(piece.astype({n: "string" for n, c in piece.items() if c.dtype == object}))
    elif source.suffix.lower() == ".parquet":
        yield from pyarrow.parquet.ParquetFile(source).iter_batches(_PIECE, columns=columns)
    else:
        options = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string()), include_columns=columns)
        encoding, separator, _ = _layout(source)
        blank = {"invalid_row_handler": lambda row: "error" if row.text.strip() else "skip"}
        reading = pyarrow.csv.ReadOptions(block_size=1 << 23, encoding=encoding)
        yield from pyarrow.csv.open_csv(
            source, reading, pyarrow.csv.ParseOptions(delimiter=separator, **blank), options
        )


def _text(cells: Any) -> Any:
    """With empty cells as nulls."""
    text = pc.utf8_trim_whitespace(
        pa.chunked_array(cells).combine_chunks().cast(pa.string())
        if isinstance(cells, pa.ChunkedArray)
        else cells.cast(pa.string())
    )
    return pc.if_else(pc.is_in(text, pa.array(_EMPTY)), None, text)


def _coded(text: Any, known: dict[str, int]) -> np.ndarray:
    found = text.dictionary_encode()
    codes = [known.setdefault(plain(each), len(known)) for each in found.dictionary.to_pylist()]
    return np.array(codes, np.int32)[found.indices.to_numpy()]


def as_seconds(text: Any) -> np.ndarray:
    """Since 1970, from times such as 2012-04-29 01:48:37. It raises pyarrow's ArrowInvalid for any other form."""
    if pc.any(pc.match_substring_regex(text.slice(0, 1), r":\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)$")).as_py():
        times = text.cast(pa.timestamp("ns", "UTC"))
    else:
        times = text.cast(pa.timestamp("ns"))
    return times.cast(pa.int64()).to_numpy() // 10**9


def _lags(receiver: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """`receiver` is a number for each pair of a receiver and a tag. A repeated row is no second detection."""
    keys = (receiver.astype(np.int64) << 32) + (seconds - seconds.min())
    distinct = np.unique(keys)
    gaps = np.diff(distinct, prepend=-(1 << 40), append=1 << 62).astype(np.float32)
    nearest = np.minimum(gaps[1:], gaps[:-1])
    order, found = np.argsort(keys), np.empty(len(keys), np.float32)
    found[order] = nearest[np.searchsorted(distinct, keys[order])]
    return found


def read_detections(
    given: pd.DataFrame | PathLike, place: str, wanted: Sequence[str], optional: Sequence[str], lags: bool
) -> Detections:
    """`wanted` and `optional` are columns that describe the animals."""
    source = given if isinstance(given, pd.DataFrame) else Path(given)
    name = "the detections" if isinstance(source, pd.DataFrame) else str(source)
    header = {column_name(each): each for each in _header(source)}
    for column in (each for each in (ANIMAL, TIME, place, *wanted) if each not in header):
        raise InputError(f"{name}: the header has no column {column!r}. {suggestion(column, header)}", in_table=True)
    receiver = None if LAG in header or not lags else next((each for each in _RECEIVERS if each in header), place)
    described = [*wanted, *(each for each in optional if each in header)]
    columns = [
        *dict.fromkeys([ANIMAL, TIME, place, *described, *filter(None, [receiver]), *[LAG] * (LAG in header and lags)])
    ]
    known: dict[str, dict[str, int]] = {key: {} for key in ("animal", "place", "receiver")}
    parts, firsts, done = dict[str, list](), [], 0
    try:
        for piece in _pieces(source, [header[each] for each in columns]):
            cells = {
                each: _text(piece[header[each]]) for each in columns if each in (ANIMAL, TIME, place, receiver, LAG)
            }
            for column in (each for each in cells if each != LAG and cells[each].null_count):
                row = done + int(cells[column].is_null().to_numpy(False).argmax())
                raise InputError(
                    f"{name}, row {row + 2 if source is not given else row}: {column} is empty.", in_table=True
                )
            before = len(known["animal"])
            own = {
                "animal": _coded(cells[ANIMAL], known["animal"]),
                "place": _coded(cells[place], known["place"]),
                "seconds": as_seconds(cells[TIME]),
            }
            own |= {"receiver": _coded(cells[receiver], known["receiver"])} if receiver else {}
            own |= {"lag": cells[LAG].cast(pa.float32()).fill_null(np.inf).to_numpy()} if LAG in cells else {}
            for key, values in own.items():
                parts.setdefault(key, []).append(values)
            new = np.flatnonzero(own["animal"] >= before)
            rows = piece.take(new[np.unique(own["animal"][new], return_index=True)[1]])
            firsts.append(
                pd.DataFrame(
                    {each: _text(rows[header[each]]).to_pylist() for each in (ANIMAL, *described)}, dtype=object
                )
            )
            done += len(piece)
    except pa.ArrowInvalid as error:
        cause = str(error).splitlines()[0][:200].rstrip(".")
        cause += ". Times must be written as 2012-04-29 01:48:37" * ("timestamp" in cause)
        cause += ". Save the file as CSV in UTF-8" * ("UTF8" in cause)
        raise InputError(f"{name}, after row {done + 1:,}: {cause}.", in_table=True) from None
    if not done:
        raise InputError(f"{name}: it has no rows, only {listing(header)}.", in_table=True)
    whole = {key: np.concatenate(parts.pop(key)) for key in list(parts)}
    if receiver:
        pairs = pd.factorize(whole["animal"].astype(np.int64) * len(known["receiver"]) + whole.pop("receiver"))[0]
        whole["lag"] = _lags(pairs, whole["seconds"])
    return Detections(
        name,
        pd.concat(firsts, ignore_index=True),
        list(known["place"]),
        whole["animal"],
        whole["place"],
        whole["seconds"],
        whole.get("lag"),
    )
