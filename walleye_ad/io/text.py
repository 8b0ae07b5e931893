"""The text of a file, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

from ..errors import InputError
from .files import read_bytes
from .inputs import note_read

MOST_BYTES = 500 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}")  # as any other script comes out in the Western code page
_UTF_8 = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


def file_bytes(path: Path) -> bytes:
    if path.is_file() and (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path}: it has {size / 2**20:,.0f} MB, and the limit is {MOST_BYTES >> 20} MB.", in_table=True
        )
    note_read(path)
    return read_bytes(path)


def _marked(raw: bytes) -> str | None:
    """The encoding that the bytes themselves show. UTF-16 with no mark shows in its zeros."""
    if found := next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None):
        return found
    even, odd = (raw[start:400:2].count(0) for start in (0, 1))
    return "utf-16-le" if odd > 4 * even + 1 else "utf-16-be" if even > 4 * odd + 1 else None


def decode(raw: bytes, path: Path, encoding: str | None, remedy: str) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its code page had to be assumed."""

    def fault(position: int, cause: str) -> InputError:
        row = raw.count(b"\n", 0, position) + 1
        return InputError(f"{path}, row {row}: {cause} {remedy}", in_table=True)

    chosen, notes = encoding or _marked(raw) or "utf-8", []
    try:
        text = raw.decode(chosen)
    except LookupError:
        raise InputError(f"{path}: unknown encoding {chosen!r}. Try one such as 'cp1252'.", in_table=True) from None
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", "replace")
        if encoding or chosen != "utf-8" or "\ufffd" in text or _NOT_WESTERN.search(text) or _UTF_8.search(raw):
            western = "" if encoding or chosen != "utf-8" else ", nor plainly in Windows' Western code page"
            raise fault(error.start, f"the text is not {chosen.upper()}{western}.") from None
        word = re.findall(r"[\w']*[^\x00-\x7f][\w']*", text)[0]
        notes.append(
            f"{path} is not UTF-8, so it was read as Windows-1252, which gives {word!r}. If that is wrong: {remedy}"
        )
    if "\0" in text:
        raise fault(raw.find(b"\0"), "this is not a text file.")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"), notes


def read_text(path: Path) -> str:
    return decode(file_bytes(path), path, None, "Save the file as UTF-8.")[0]
