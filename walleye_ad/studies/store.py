"""A study's results, in a folder or in memory.

A folder has `study.zip`, which says what the study is, and in `fits/` a Parquet file for each finished chunk of
replicates. Each file appears whole or not at all, so whatever is there after a kill can be kept.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError, listing
from ..io.archive import read_archive, write_archive
from ..io.digest import digest
from ..io.files import replacing

FORMAT, VERSION = "walleye-ad study", 1
_STAMP = b"study"  # in a chunk's metadata: whose it is. Those of release 1.0.0 do not say.
LATER_PARTS = ("functions", "rules")  # of an identity, which folders of release 1.0.0 lack


class Store:
    def __init__(self, folder: Path | None, about: Mapping[str, Any]) -> None:
        self.folder, self.about = folder, about
        self._held: dict[int, list[pa.Table]] = {}
        self._stamp = digest(about["identity"]).encode()

    @classmethod
    def open(cls, folder: Path) -> "Store":
        return cls(folder, read_archive(folder / "study.zip", FORMAT, VERSION))

    def add(self, scenario: int, records: Sequence[Mapping[str, Any]]) -> None:
        table = pa.Table.from_pylist([{"scenario": scenario, **record} for record in records])
        table = table.replace_schema_metadata({"data": "simulated", _STAMP: self._stamp})
        if self.folder is None:
            self._held.setdefault(scenario, []).append(table)
            return
        with replacing(self.folder / "fits" / f"{scenario:04d}-{records[0]['replicate']:07d}.parquet") as file:
            pq.write_table(table, file, compression="zstd")

    def read(self, scenario: int, columns: Sequence[str]) -> pa.Table | None:
        """A scenario's finished replicates, in order."""
        names = ["replicate", *columns]
        parts = [table.select(names) for table in self._held.get(scenario, [])]
        firsts: dict[int, tuple[Path, bool]] = {}  # each replicate's file, and whether that says whose it is
        paths = (self.folder / "fits").glob(f"{scenario:04d}-*.parquet") if self.folder else ()
        for path in sorted(paths, key=lambda path: (len(path.name), path.name)):
            table, stamped = self._chunk(path, names)
            replicates = table["replicate"].to_pylist()
            for first, known in {firsts[each] for each in replicates if each in firsts}:
                if not (stamped and known) and first.read_bytes() != path.read_bytes():
                    raise InputError(f"{path}: it has replicates that {first.name} has too. Delete one of them.")
            new = [each not in firsts for each in replicates]
            parts.append(table if all(new) else table.filter(new))
            firsts = dict.fromkeys(replicates, (path, stamped)) | firsts
        return pa.concat_tables(parts).sort_by("replicate") if parts else None

    def _chunk(self, path: Path, names: Sequence[str]) -> tuple[pa.Table, bool]:
        try:
            with pq.ParquetFile(path) as file:
                table, stamp = file.read(names, use_threads=False), (file.schema_arrow.metadata or {}).get(_STAMP)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path}: it is damaged ({error}). Delete it, and resume the study to redo it.") from None
        if stamp not in (None, self._stamp):
            raise InputError(f"{path}: it belongs to a different study. Take it out of this folder.")
        return table, stamp is not None

    def finished(self, scenario: int) -> set[int]:
        table = self.read(scenario, [])
        return set(table["replicate"].to_pylist()) if table else set()


def _changed(stored: Mapping[str, str], identity: Mapping[str, str]) -> list[str]:
    parts = [part for part in {**identity, **stored} if part in stored or part not in LATER_PARTS]
    return [part for part in parts if stored.get(part) != identity.get(part)]


@contextmanager
def claim(folder: Path, identity: Mapping[str, str]) -> Iterator[Store | None]:
    """Sole use of a folder, with the study already in it if it is this one."""
    (folder / "fits").mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder}: another process is running a study here.") from None
    try:
        store = Store.open(folder) if (folder / "study.zip").exists() else None
        if store is None and any((folder / "fits").glob("*.parquet")):
            raise InputError(f"{folder}: it has results, but no study.zip to say whose. Choose another folder.")
        if store and (changed := _changed(store.about["identity"], identity)):
            raise InputError(
                f"{folder}: it holds a different study, so this one cannot resume it. What changed: "
                f"{listing(changed)}. "
                "Choose another folder."
            )
        for partial in (folder / "fits").glob(".*.partial"):
            partial.unlink()
        yield store
    finally:
        lock.release()


def begin(folder: Path | None, about: Mapping[str, Any]) -> Store:
    if folder is not None:
        write_archive(folder / "study.zip", FORMAT, VERSION, about)
    return Store(folder, about)
