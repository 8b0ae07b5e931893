"""Users' labels, and how they map on to the cells of plain arrays."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from .errors import InputError, suggestion

Label = int | str
RESERVED = ("value", "estimate", "se", "lower", "upper", "observed", "expected", "residual")  # columns of results

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,14})(\.0+)?|[0-9](\.[0-9]+)?E\+0[0-9]")  # the last as spreadsheets write it


def as_label(value: object) -> Label:
    """One spelling for each label, so that 3, 3.0 and "3" agree. "03" stays text."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return int(float(value))
    text = unicodedata.normalize("NFC", " ".join(str(value).replace("\u200b", "").split()))
    return int(float(text)) if _WHOLE.fullmatch(text) and float(text).is_integer() else text


def folded(value: object) -> Label:
    """The same for labels that differ only in case."""
    label = as_label(value)
    return label if isinstance(label, int) else unicodedata.normalize("NFKC", label).casefold()


def in_order(labels: Iterable[Label]) -> tuple[Label, ...]:
    """The distinct labels: numbers first, then text."""
    return tuple(
        sorted(
            set(labels),
            key=lambda label: (isinstance(label, str), label.casefold() if isinstance(label, str) else label, label),
        )
    )


def spans(labels: Iterable[Label]) -> str:
    """Labels in brief, with runs of whole numbers joined: "2-4 7"."""
    runs: list[list[Label]] = []
    for label in labels:
        if runs and isinstance(label, int) and runs[-1][-1] == label - 1:
            runs[-1].append(label)
        else:
            runs.append([label])
    return " ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


@dataclass(frozen=True)
class Dimension:
    """A named list of levels, such as the years or the fleets."""

    name: str
    levels: tuple[Label, ...]
    shown: bool = True  # False when it has one level and no table names it
    cut: frozenset[Label] = frozenset()  # in the data, but outside the model's years
    origin: Callable[[Label], str | None] | None = field(default=None, compare=False)  # a level's first row

    @classmethod
    def implied(cls, name: str) -> "Dimension":
        """A dimension that every table leaves out."""
        return cls(name, ("all",), shown=False)

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def _positions(self) -> dict[Label, int]:
        exact = {level: i for i, level in enumerate(self.levels)}
        return {level.casefold(): i for level, i in exact.items() if isinstance(level, str)} | exact

    @cached_property
    def array(self) -> np.ndarray:
        whole = all(isinstance(level, int) for level in self.levels)
        return np.array(self.levels, dtype=np.int64 if whole else object)

    def find(self, value: object) -> int:
        """The position of a label in any case, or -1. The oldest age may be written as "7+"."""
        label = as_label(value)
        if self.name.endswith("age") and label == f"{self.levels[-1]}+":
            return len(self) - 1
        return self._positions[label] if label in self._positions else self._positions.get(folded(label), -1)

    def unknown(self, value: object) -> str:
        """Why `value` is not a level."""
        label = as_label(value)
        if not self.shown:
            return f"unknown {self.name} {label!r}. The data have no {self.name} column."
        numbers = self.array.dtype != object
        hint = f"The model has {spans(self.levels)}." if numbers else suggestion(label, self.levels)
        return f"unknown {self.name} {label!r}. {hint}"

    def positions(self, values: Iterable[object], place: str) -> list[int]:
        """The positions of labels that a rule names. Those cut from the model are passed over."""
        found = {value: self.find(value) for value in values}
        for value, position in found.items():
            if position < 0 and as_label(value) not in self.cut:
                raise InputError(f"{place}: {self.unknown(value)}", word=value)
        return [position for position in found.values() if position >= 0]


@dataclass(frozen=True)
class Layout:
    """The labels of an array's cells.

    Each dimension has an array of level positions that broadcasts against the labelled array, so two
    dimensions can share an axis, as fleet and region do. The order of `dimensions` is that of table columns.
    """

    dimensions: Mapping[str, Dimension]
    positions: Mapping[str, np.ndarray]
    present: np.ndarray  # full shape; False for cells that the model does not have

    @classmethod
    def of(cls, *axes: Dimension | Sequence[tuple[Dimension, np.ndarray]], order: Sequence[str] = ()) -> "Layout":
        """A full grid. An axis is one dimension, or several with the position of each along it."""
        dimensions, positions, shape = {}, {}, []
        for number, axis in enumerate(axes):
            columns = [(axis, np.arange(len(axis)))] if isinstance(axis, Dimension) else axis
            shape.append(len(columns[0][1]) if columns else 1)
            for dimension, along in columns:
                dimensions[dimension.name] = dimension
                positions[dimension.name] = along.reshape([-1 if i == number else 1 for i in range(len(axes))])
        first = {name: dimensions[name] for name in order if name in dimensions}
        return cls(first | dimensions, positions, np.ones(shape, bool))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.present.shape

    @property
    def shown(self) -> list[str]:
        return [name for name, dimension in self.dimensions.items() if dimension.shown]

    def only(self, present: np.ndarray) -> "Layout":
        return Layout(self.dimensions, self.positions, self.present & present)

    def collapse(self, names: Iterable[str]) -> "Layout":
        """The layout over these dimensions alone. The other axes stay, with length 1."""
        names = set(names)
        kept = {name: dimension for name, dimension in self.dimensions.items() if name in names}
        shape = np.broadcast_shapes((1,) * len(self.shape), *(self.positions[name].shape for name in kept))
        present = self.present.any(axis=tuple(i for i, n in enumerate(shape) if n == 1), keepdims=True)
        return Layout(kept, {name: self.positions[name] for name in kept}, np.asarray(present))

    def at(self, name: str, cells: np.ndarray | int) -> np.ndarray:
        """The level positions, along one dimension, of cells given by flat index."""
        return np.broadcast_to(self.positions[name], self.shape).ravel()[cells]

    def describe(self, cell: int) -> str:
        return ", ".join(f"{name}={self.dimensions[name].levels[self.at(name, cell)]}" for name in self.shown)

    @cached_property
    def rows(self) -> np.ndarray:
        """The flat index of one present cell for each combination of labels, in table order."""
        cells = np.flatnonzero(self.present)
        keys = combine([self.at(name, cells) for name in self.dimensions], len(cells))
        return cells[np.unique(keys, return_index=True)[1]]

    def frame(self, **columns: np.ndarray) -> pd.DataFrame:
        """A tidy table of arrays that broadcast to this layout."""
        labels = {name: self.dimensions[name].array[self.at(name, self.rows)] for name in self.shown}
        values = {name: np.broadcast_to(v, self.shape).ravel()[self.rows] for name, v in columns.items()}
        return pd.DataFrame(labels | values)

    def numbered(self, column: str) -> pd.DataFrame:
        """A tidy table of each cell's flat index, by which to match it with another layout's."""
        return self.frame().assign(**{column: self.rows})

    def grid(self) -> np.ndarray:
        """Flat cell indices with one axis for each shown dimension; -1 where there is no cell."""
        cells = np.full([len(self.dimensions[name]) for name in self.shown], -1)
        if self.shown:
            cells[tuple(self.at(name, self.rows) for name in self.shown)] = self.rows
            return cells
        return np.asarray(self.rows[0])


def combine(codes: Sequence[np.ndarray], length: int) -> np.ndarray:
    """One integer for each row of several columns of codes (0 or more), in the rows' sorted order."""
    key = np.zeros(length, np.int64)
    for code in codes if length else ():
        if key.max() > 2**31:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (int(code.max()) + 1) + code
    return key


def distinct(codes: Sequence[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct combination of codes, and each row's combination."""
    _, first, member = np.unique(combine(codes, length), return_index=True, return_inverse=True)
    return first, member
