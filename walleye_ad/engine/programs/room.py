"""Linux limits the pieces of memory that a process maps. Each program takes some, and with none left XLA crashes."""

from contextlib import suppress
from itertools import count
from pathlib import Path

_EVERY, _FULL = 20, 0.7
_asked = count(1)


def mapped_share() -> float:
    """Of that limit; 0 where there is none."""
    with suppress(OSError, ValueError):
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    return 0.0


def is_crowded() -> bool:
    """For before a program is loaded. It looks only now and then, as that takes milliseconds."""
    return next(_asked) % _EVERY == 0 and mapped_share() > _FULL
