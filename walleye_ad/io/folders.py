"""Folders of results, each wholly of one run.

A hidden file lists what each kind of result has written there. Only files on that list, and unchanged, are removed.
"""

import json
import os
import re
import shutil
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..errors import InputError, listing
from .files import PathLike, blaming, partial_beside, write_new
from .inputs import fingerprint, holds, input_at, note_written, refuse_input

RECORD = ".walleye-ad.json"
SUMMARY = "summary.json"
_SIMULATED = {"SIMULATED.txt": "The results in this folder come from simulated data. They describe no real stock.\n"}
_ILLEGAL = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^\.')
_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)
_LONGEST = 60  # letters, each of which may take four bytes
_ENDINGS = (b"estimate,se,lower,upper", b"observed,expected,residual")  # of the headers of a fit's tables

Record = dict[str, dict[str, str]]  # by kind of result, each file's fingerprint


def csv_names(names: Iterable[str]) -> list[str]:
    """A file name for each, which is legal and differs from the others on every system."""
    found: dict[str, str] = {}
    for name in names:
        stem = _ILLEGAL.sub("_", unicodedata.normalize("NFC", str(name)))[:_LONGEST]
        stem = own = f"_{stem}" if not stem or _DEVICE.fullmatch(stem) else stem
        for number in range(2, len(found) + 3):
            if own.casefold() not in found:
                break
            own = f"{stem}_{number}"
        found[own.casefold()] = f"{own}.csv"
    return list(found.values())


def _record_of(folder: Path) -> Record:
    """A damaged record counts as none, and a name that leads out of the folder is not believed."""

    def inside(name: str) -> bool:
        return (folder / name).parent.resolve().is_relative_to(folder.resolve())

    with suppress(OSError, ValueError, AttributeError):
        kinds = json.loads((folder / RECORD).read_bytes()).items()
        return {kind: {name: mark for name, mark in files.items() if inside(name)} for kind, files in kinds}
    return {}


def _header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.readline(10_000).strip()


def _refuse_others(target: Path, content: bytes) -> None:
    """A table that is on no record may be an input that was read by other means. Its header tells."""
    if target.suffix == ".csv" and target.is_file():
        header = _header(target)
        if header and header != content.partition(b"\n")[0] and not header.endswith(_ENDINGS):
            raise InputError(
                f"{target}: this is no table of results, and they would overwrite it. Move it, or choose another "
                "folder.",
                in_table=True,
            )


def refuse_inputs(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Raise, ahead of a long fit, if files of these names would replace inputs."""
    marks = {name: mark for files in _record_of(folder).values() for name, mark in files.items()}
    for name in names:
        refuse_input(folder / name, inputs, marks.get(name))


def _swap(folder: Path, contents: Mapping[str, bytes], stale: Iterable[str]) -> None:
    """Put the files in place and remove the stale ones, or else change nothing."""
    staged, kept, done = dict[Path, Path](), dict[Path, Path](), list[Path]()
    summary = folder / SUMMARY
    try:
        for name in sorted(contents, key=lambda name: name == SUMMARY):
            with blaming(target := folder / name):
                target.parent.mkdir(parents=True, exist_ok=True)
                staged[target] = partial_beside(target)
                write_new(staged[target], contents[name])
                if target.is_file() and target != summary:
                    kept[target] = partial_beside(target)
                    try:
                        os.link(target, kept[target])
                    except OSError:
                        shutil.copy2(target, kept[target])
        # The summary goes first and comes back last, so that even a killed run leaves none beside a mixture.
        for target in [summary] * (summary in staged and summary.is_file()) + [folder / name for name in stale]:
            with blaming(target):
                kept[target] = partial_beside(target)
                target.replace(kept[target])
                done.append(target)
        for target, new in staged.items():
            with blaming(target):
                new.replace(target)
                done.append(target)
    except BaseException:
        for target in reversed(dict.fromkeys(done)):
            with blaming(target):
                kept[target].replace(target) if target in kept else target.unlink()
        raise
    finally:
        for each in (*staged.values(), *kept.values()):
            with suppress(OSError):
                each.unlink(missing_ok=True)


def _left_over(folder: Path, record: Record, contents: Mapping[str, bytes]) -> list[str]:
    """Files of earlier results that are on no record, or on that of another kind of result."""
    recorded = {name for files in record.values() for name in files}
    tables = (path for path in folder.glob("*.csv") if path.is_file() and _header(path).endswith(_ENDINGS))
    reports = (path for pattern in ("*/report.html", "*.rep") for path in folder.glob(pattern))
    found = recorded | {path.relative_to(folder).as_posix() for path in (*tables, *reports)}
    return sorted(name for name in found - contents.keys() if (folder / name).exists())


def write_folder(
    folder: PathLike,
    kind: str,
    files: Mapping[str, str | bytes],
    inputs: Collection[Path] = (),
    adding: bool = False,
    simulated: bool = False,
) -> None:
    """Write every file or none. What this `kind` of result wrote there before is removed, unless these are `adding`."""
    folder, files = Path(folder), {**files, **(_SIMULATED if simulated else {})}
    contents = {name: each.encode() if isinstance(each, str) else each for name, each in files.items()}
    record = _record_of(folder)
    marks = {name: mark for each in record.values() for name, mark in each.items()}
    ours = {name: fingerprint(content) for name, content in contents.items()}
    for name in ours:
        if input_at(folder / name, inputs, marks.get(name)) and holds(folder / name, ours[name]):
            del contents[name]
            continue
        refuse_input(folder / name, inputs, marks.get(name))
        if name not in marks:
            _refuse_others(folder / name, contents[name])
    earlier = {name: mark for name, mark in record.pop(kind, {}).items() if name not in ours}
    stale = [n for n, mark in earlier.items() if not adding and holds(folder / n, mark)]
    stale = [name for name in stale if not input_at(folder / name, inputs, earlier[name])]
    another_run = SUMMARY in ours and (folder / SUMMARY).exists() and not holds(folder / SUMMARY, ours[SUMMARY])
    record = {key: {name: mark for name, mark in each.items() if name not in ours} for key, each in record.items()}
    record[kind] = {name: mark for name, mark in earlier.items() if name not in stale and (folder / name).exists()}
    with blaming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    listed = json.dumps(record | {kind: record[kind] | {name: ours[name] for name in contents}}, indent=1).encode()
    _swap(folder, contents | {RECORD: listed}, stale)
    for name, content in contents.items():
        note_written(folder / name, content)
    for parent in {PurePosixPath(name).parent for name in stale} - {PurePosixPath()}:
        with suppress(OSError):  # unless it is empty
            (folder / parent).rmdir()
    if another_run and not adding and (left := _left_over(folder, record, contents)):
        warnings.warn(
            f"{folder}: these files are not of this run, and were left as they are: {listing(left, 30)}.", stacklevel=3
        )
