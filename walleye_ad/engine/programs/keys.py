"""Keys that change with anything that could change a compiled program."""

import dataclasses
import hashlib
import importlib.util
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from ...version import IMPORTED_AT
from ..threads import cores

_PACKAGE = Path(__file__).parents[2]
# Settings of JAX that bear only on what it says.
_CHATTER = ("log", "explain", "traceback", "dump", "pprint")


class UnnamedError(Exception):
    """A value that words cannot pin down, such as a user's class or a closure. Its program is known only by tracing."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _name_of(definition: type | FunctionType) -> str:
    """Only for what stands under that name in a package whose code the key covers."""
    module, name = definition.__module__ or "", definition.__qualname__
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    ours = module.partition(".")[0] in (_PACKAGE.name, "jax", "blackjax", "builtins")
    if not (ours and definition in (found, getattr(found, "function", None))):
        raise UnnamedError(name)
    return f"{module}.{name}"


def in_words(value: Any) -> str:
    """Text that differs between any two functions, tree structures or static values that could compile differently."""
    if isinstance(value, Enum):
        return f"{_name_of(type(value))}.{value.name}"
    if value is None or value is type(None) or isinstance(value, str | int | float | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, type | FunctionType):
        return _name_of(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return in_words((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return f"({', '.join(map(in_words, value))})"
    if type(value).__module__.startswith("equinox.") and not getattr(value, "__dict__", None):
        return type(value).__name__  # a marker among a module's static fields
    if dataclasses.is_dataclass(value):
        return in_words((type(value), [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]))
    raise UnnamedError(type(value).__name__)


def _sources(folder: str | Path = _PACKAGE) -> Iterator[os.DirEntry[str]]:
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry.path)


@cache
def library() -> str:
    """A digest of this library's code."""
    return digest([(entry.name, hashlib.sha256(Path(entry).read_bytes()).digest()) for entry in _sources()])


def library_is_as_imported() -> bool:
    """False after an upgrade or an edit under a running Python, whose code is then not that of the files."""
    try:
        stats = [entry.stat() for entry in _sources()]
    except OSError:
        return False
    return bool(stats) and all(max(stat.st_mtime, stat.st_ctime) <= IMPORTED_AT for stat in stats)


@cache
def processor() -> str:
    """Machines that share a home folder must not share machine code."""
    words = [platform.system(), platform.machine(), os.environ.get("PROCESSOR_IDENTIFIER", "")]
    with suppress(AttributeError):  # NumPy's own probe, which is the only one on macOS and Windows
        words += [name for name, has in np._core._multiarray_umath.__cpu_features__.items() if has]  # type: ignore[attr-defined]  # noqa: SLF001
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in iter(lines.readline, "\n"):  # the first core
            if not line:
                break
            words += [line] * line.startswith(("flags", "Features", "model", "vendor_id", "CPU part"))
    return digest(words)


def versions() -> tuple[str, ...]:
    return sys.version, jax.__version__, jaxlib.__version__, equinox.__version__, np.__version__


@cache
def _installed(package: str) -> str:
    """A mark of a package whose code some programs hold, and that is too slow to import just to ask its version."""
    spec = importlib.util.find_spec(package)
    found = Path(spec.origin).stat() if spec and spec.origin else None
    return "" if found is None else f"{found.st_size} {found.st_mtime_ns}"


def surroundings(devices: list[Any]) -> str:
    """All that bears on a program besides its function and arguments."""
    settings = {
        name: str(value)
        for name, value in jax.config.values.items()
        if not any(word in name.split("_") or f"{word}s" in name.split("_") for word in _CHATTER)
    }
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    flags = os.environ.get("XLA_FLAGS", "")
    code = library(), versions(), _installed("optax"), _installed("blackjax")
    return digest(code, processor(), cores(), hardware, flags, sorted(settings.items()))
