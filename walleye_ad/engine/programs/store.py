"""The folder of kept programs. Whatever goes wrong with it costs only the time to compile again."""

import hashlib
import os
import stat
import time
import uuid
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

from .keys import library_is_as_imported

MOST_BYTES = 2**30
_ABANDONED = 3600  # seconds, after which a file that was never finished is cleared away


def _private(folder: Path) -> bool:
    """An entry is code that we run, so nobody else may be able to write one."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):  # on Windows that mode, like the default place, gives a folder to its user alone
        return True
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid():
        return False
    if found.st_mode & 0o077:
        folder.chmod(0o700)
        for entry in folder.iterdir() if found.st_mode & 0o022 else ():
            entry.unlink()
    return not folder.lstat().st_mode & 0o077


def folder() -> Path | None:
    """None if nothing is to be kept, or can safely be."""
    chosen = os.environ.get("WALLEYE_AD_CACHE")
    # A program that came out of JAX's own cache lacks its machine code when it is written again.
    if chosen == "off" or jax.config.jax_compilation_cache_dir or not library_is_as_imported():  # type: ignore[attr-defined]
        return None
    user = f"-{os.getuid()}" if hasattr(os, "getuid") else ""
    with suppress(OSError):
        if _private(path := Path(chosen or platformdirs.user_cache_dir("walleye-ad")) / f"programs{user}"):
            return path
    return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """None if there is no such entry, or it is not exactly what was written under this key."""
    if (place := folder()) is None:
        return None
    try:
        whole = (place / key).read_bytes()
    except OSError:
        return None
    checksum, content = whole[:32], whole[32:]
    with suppress(OSError):
        os.utime(place / key)
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """An entry appears whole or not at all, so other processes need no lock."""
    if (place := folder()) is None:
        return
    unfinished = place / f"{uuid.uuid4().hex}.partial"
    with suppress(OSError):
        unfinished.write_bytes(_checksum(key, content) + content)
        unfinished.replace(place / key)
    with suppress(OSError):
        unfinished.unlink(missing_ok=True)
        _evict(place)


def _evict(place: Path) -> None:
    """Keep the entries that were last used, up to the limit."""
    found = []
    for entry in os.scandir(place):
        with suppress(OSError):  # another process may be clearing too
            found.append((entry.stat().st_mtime, entry.stat().st_size, Path(entry)))
    total = 0
    for used, size, path in sorted(found, reverse=True):
        total += size
        if total > MOST_BYTES or (path.suffix == ".partial" and used < time.time() - _ABANDONED):
            with suppress(OSError):
                path.unlink()
