"""Text in, and whole files out."""

import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from ..errors import InputError

PathLike = str | os.PathLike[str]
_FORMULA = re.compile(r"(?![+-][0-9.]+$)[=+@\t\r-]")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.", in_table=True) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is wholly written."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def csv_text(table: pd.DataFrame) -> str:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe, which the reader takes off again."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = pd.Series([guarded(cell) for cell in column], table.index, object)
    return table.rename(columns=guarded).to_csv(index=False, lineterminator="\n")


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def put_inputs(contents: Mapping[str, bytes], out: Path) -> None:
    """Write the inputs of an example or an import to `out`, unless that would overwrite one that differs."""
    for name, content in contents.items():
        if (out / name).exists() and (out / name).read_bytes() != content:
            raise InputError(
                f"{out / name}: it differs from what would be written, and would be overwritten. Choose "
                "another --out, or run your edited copy with walleye-ad fit or walleye-ad study."
            )
    for name, content in contents.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(out / name) as file:
            file.write(content)
