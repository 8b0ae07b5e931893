"""Which files are inputs, and so may never be written over."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_read: set[Path] = set()  # by this process, as a table, a model or another program's file
_written: dict[Path, str] = {}  # by this process, with the fingerprint of each


def fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def holds(path: Path, mark: str | None) -> bool:
    """Whether this is a plain file whose content has that fingerprint."""
    with suppress(OSError):
        return bool(mark) and not path.is_symlink() and fingerprint(path.read_bytes()) == mark
    return False


def note_read(path: Path) -> None:
    _read.add(path.resolve())


def note_written(path: Path, content: bytes) -> None:
    _written[path.resolve()] = fingerprint(content)


def _same(target: Path, path: Path) -> bool:
    """As Windows and macOS would see it, since a folder may be moved to them."""
    with suppress(OSError):
        return path.exists() and (str(target).casefold() == str(path).casefold() or target.samefile(path))
    return False


def input_at(target: Path, inputs: Iterable[Path] = (), mark: str | None = None) -> Path | None:
    """The input that writing to `target` would replace, if any.

    `inputs` are those of what is being written. Any other file that was read counts too, unless it is as we left it:
    `mark` is the fingerprint that a results folder has on record for it.
    """
    target, own = target.resolve(), set(inputs)
    name, exists = target.name.casefold(), target.exists()
    for path in (*own, *_read.copy()):
        if (exists or path.name.casefold() == name) and _same(target, path):
            ours = path not in own and (holds(path, mark) or holds(path, _written.get(path)))
            if not ours:
                return path
    return None


def refuse_input(target: Path, inputs: Iterable[Path] = (), mark: str | None = None) -> None:
    if path := input_at(target, inputs, mark):
        raise InputError(
            f"{target.with_name(path.name) if path.parent == target.resolve().parent else path}: this is an input, and "
            "the results would overwrite it. Choose another place for them.",
            in_table=True,
        )
