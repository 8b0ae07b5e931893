"""Text in, and whole files out."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from ..errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.", in_table=True) from None


def read_text(path: Path) -> str:
    """A text file in UTF-8, or in any Unicode form that it marks. Line ends become newlines."""
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise InputError(f"{path}: this is a workbook or other binary file. Save it as CSV UTF-8.", in_table=True)
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = raw.decode(encoding)
        fault = raw.find(b"\0") if "\0" in text else -1
    except UnicodeDecodeError as error:
        fault = error.start
    if fault >= 0:
        row = raw.count(b"\n", 0, fault) + 1
        raise InputError(f"{path}, row {row}: the text is not UTF-8. Save the file as UTF-8.", in_table=True)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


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
    return table.to_csv(index=False, lineterminator="\n")


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
