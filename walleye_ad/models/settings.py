"""Checks of the settings that several models take: years, ages and lists of labels."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.table import Table
from ..labels import Dimension, Label, as_label

MOST_YEARS = 500
MOST_AGES = 200
_LONGEST_GAP = 60  # years with no data, beyond which one is more likely mistyped


def year_setting(settings: Mapping[str, Any], name: str) -> int | None:
    value = settings.get(name)
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= 9999
    ):
        raise InputError(f"{name} must be a whole number from 0 to 9999, not {value!r}.", word=name)
    return None if value is None else int(value)


def levels_setting(settings: Mapping[str, Any], name: str) -> tuple[Label, ...] | None:
    if (given := settings.get(name)) is None:
        return None
    levels = tuple(as_label(level) for level in given) if isinstance(given, list) else ()
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"{name} must be a list of different labels, not {given!r}.", word=name)
    return levels


def ages_setting(settings: Mapping[str, Any]) -> tuple[int, ...] | None:
    if (levels := levels_setting(settings, "ages")) is None:
        return None
    ages = (*levels[:-1], as_label(str(levels[-1]).removesuffix("+")))
    if not isinstance(ages[0], int) or ages[0] < 0 or ages != tuple(range(ages[0], ages[0] + len(ages))):
        raise InputError(f"ages must list every age in order, such as [2, 3, 4, 5], not {list(levels)}.", word="ages")
    return tuple(range(ages[0], ages[0] + len(ages)))


def span(name: str, columns: list[tuple[Table, str]], first: int | None = None, last: int | None = None) -> Dimension:
    """Every year or age from the first to the last, which by default are those in the tables' columns."""
    values = [(table, table.whole(column)) for table, column in columns]
    seen, bounded = np.concatenate([column for _, column in values]), last is not None
    first, last = int(seen.min()) if first is None else first, int(seen.max()) if last is None else last
    if not ((seen >= first) & (seen <= last)).any():
        raise InputError(
            f"no data lie in the {name}s from {first} to {last}; they run from {seen.min()} to {seen.max()}."
        )
    most = MOST_YEARS if name == "year" else MOST_AGES
    if last - first >= most:
        cause = f"the {name}s would run from {first} to {last}, and the limit is {most} of them."
        stray = first if np.median(seen) - first > last - np.median(seen) else last
        for table, column in values:
            table.refuse(column == stray, f"with {name} {stray}, {cause}")
        raise InputError(cause)
    gaps = np.flatnonzero(np.diff(present := np.unique(seen[(seen >= first) & (seen <= last)])) > _LONGEST_GAP)
    for gap in gaps[:1] if name == "year" and not bounded else ():
        stray = present[gap + (np.median(seen) <= present[gap])]
        for table, column in values:
            table.refuse(
                column == stray,
                f"year {stray} is over {_LONGEST_GAP} years from any other. If it is no slip, give last_year.",
            )
    outside = frozenset(range(min(first, seen.min()), first)) | frozenset(range(last + 1, seen.max() + 1))
    return Dimension(name, tuple(range(first, last + 1)), cut=outside)
