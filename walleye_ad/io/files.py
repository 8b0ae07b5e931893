"""Text in, and whole files out."""

import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from ..errors import InputError
from .inputs import note_written, refuse_input

PathLike = str | os.PathLike[str]
_FORMULA = re.compile(r"(?![+-][0-9.]+$)[=+@\t\r-]")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.", in_table=True) from None


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Make a failure to write name this file, and not a temporary one."""
    try:
        yield
    except OSError as error:
        hint = ". If it is open in another program, close it" * (isinstance(error, PermissionError) and path.is_file())
        raise OSError(error.errno, f"{error.strerror or error}{hint}", str(path)) from None


def partial_beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.partial")


@contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    with path.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def write_new(path: Path, content: bytes) -> None:
    with _new_file(path) as file:
        file.write(content)


@contextmanager
def replacing(path: PathLike, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is wholly written, and never that of an input."""
    refuse_input(target := Path(path), inputs)
    partial = partial_beside(target)
    try:
        with blaming(target):
            with _new_file(partial) as file:
                yield file
            partial.replace(target)
    finally:
        with suppress(OSError):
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
    note_written(Path(path), text.encode())


def put_inputs(contents: Mapping[str, bytes], out: Path) -> None:
    """Write the inputs of an example or an import to `out`, unless that would overwrite one that differs."""
    for name, content in contents.items():
        if (out / name).exists() and (out / name).read_bytes() != content:
            raise InputError(
                f"{out / name}: it differs from what would be written, and would be overwritten. Choose "
                "another --out, or run your edited copy with walleye-ad assess, fit or study."
            )
    for name, content in contents.items():
        if not (out / name).exists():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(out / name) as file:
                file.write(content)
