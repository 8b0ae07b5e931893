"""What the built-in models share: they are wholly described by their arguments, so a file can hold them."""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..errors import InputError, refuse_unknown
from ..inference.model import AbstractModel
from ..io.reading import read_table, unified
from ..io.table import Table
from ..labels import Dimension, Label, as_label
from ..parameters.parts import part_names
from ..parameters.rules import Fixed, as_rules, without_labels

MOST_YEARS = 500
MOST_AGES = 200
HIGHEST_RATE = 10  # of mortality: more is likely a percentage, or a catch
_LONGEST_GAP = 60  # years with no data, beyond which one is more likely mistyped


class BuiltInModel(AbstractModel):
    KEY: ClassVar[str]  # its name in a model file
    TITLE: ClassVar[str]
    TABLES: ClassVar[tuple[str, ...]]
    QUANTITIES: ClassVar[tuple[str, ...]]

    _tables: dict[str, Table]

    @classmethod
    def _keys(cls) -> list[str]:
        """The constructor's arguments."""
        return [name for name in inspect.signature(cls.__init__).parameters if name not in ("self", "parts")]

    @classmethod
    def _takes_rules(cls, key: str) -> bool:
        return key in cls.QUANTITIES or key in part_names(cls.QUANTITIES)

    def _take(self, arguments: dict[str, Any]) -> None:
        """Build the model from its constructor's `locals()`."""
        parts = arguments["parts"]
        for name in parts:
            if not self._takes_rules(name):
                refuse_unknown(
                    [name], [*self._keys(), *part_names(q for q in self.QUANTITIES if name.startswith(q + "_"))], "key"
                )
        given = {name: v for name, v in (arguments | parts).items() if name not in ("self", "parts") and v is not None}
        self._tables = unified(
            {name: read_table(given[name], name).without_remarks() for name in self.TABLES if name in given}
        )
        self._rules = {name: as_rules(given[name], name) for name in given if self._takes_rules(name)}
        self._settings = {
            name: list(value) if isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.Index) else value
            for name, value in given.items()
            if name not in (*self.TABLES, *self._rules)
        }
        self.title, self.simulated = str(given.get("title", self.TITLE)), given.get("simulated", False)
        if not isinstance(self.simulated, bool):
            raise InputError(f"simulated must be true or false, not {self.simulated!r}.", word="simulated")
        self._read()
        self._build()

    @abstractmethod
    def _read(self) -> None:
        """Check the tables and lay them out as arrays."""

    @property
    def data(self) -> dict[str, pd.DataFrame]:
        """A copy of each table. `attrs["simulated"]` says whether the data were simulated."""
        frames = {name: table.frame() for name, table in self._tables.items()}
        for frame in frames.values():
            frame.attrs["simulated"] = self.simulated
        return frames

    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed. None restores an argument's default."""
        arguments = {**self._tables, **self._rules, **self._settings, **changes}
        known = self._keys()
        return type(self)(**{key: value for key, value in arguments.items() if value is not None or key not in known})

    def _rules_within(self) -> dict[str, list]:
        """The rules, for tables that have only the model's years and so no longer show what lay outside them."""
        layouts = [each.quantity.layout for each in self._design.space.quantities.values()]
        cut = {name: dimension.cut for layout in layouts for name, dimension in layout.dimensions.items()}
        if not any(cut.values()):
            return {}
        return {
            name: [kept for rule in rules if (kept := without_labels(rule, cut))] for name, rules in self._rules.items()
        }

    def _inputs(self) -> list[Table]:
        values = [rule.value for rules in self._rules.values() for rule in rules if isinstance(rule, Fixed)]
        return [table for table in (*self._tables.values(), *values) if isinstance(table, Table)]

    def _files(self) -> set[Path]:
        """The files that the model was read from."""
        return {path for table in self._inputs() for path in table.paths}

    def _build(self) -> None:
        super()._build()
        natural = self._design.space.quantities.get("natural_mortality")
        if natural is not None and (highest := natural.fixed.max()) > HIGHEST_RATE:
            cause = f"natural_mortality is {highest:g}, but is an instantaneous annual rate such as 0.25."
            raise InputError(cause, word="natural_mortality")
        if notes := dict.fromkeys(note for table in self._inputs() for note in table.notes):
            self._design = dataclasses.replace(self._design, notes=(*notes, *self._design.notes))

    def __reduce__(self) -> tuple:
        return partial(type(self), **self._tables, **self._rules, **self._settings), ()

    def _identity(self) -> Any:
        return self._written()

    def _written(self) -> dict[str, Any]:
        rules = {name: [rule._written() for rule in rules] for name, rules in self._rules.items()}
        return {"model": self.KEY, **self.data, **rules, **self._settings}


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
