"""An input table that can say which of its rows is at fault."""

import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggestion
from ..labels import Dimension, Label, as_label, distinct, folded
from ..notes import Note, announced, cautions_among
from .cells import dates, number, plain, spelt_age
from .files import PathLike

REMARKS = ("remarks", "remark", "notes", "note", "comments", "comment")  # columns that no model reads
IDENTIFIERS = ("tag", "animal", "history", "date", *REMARKS)  # whose text is kept as it is
_COUNT_WORDS = ("count", "counts", "n", "number", "freq", "frequency", "total", "aged", "measured")
_CODES = (-999, -9999)
_MOST_NAMED = 200  # rows in one error


def column_name(text: object) -> str:
    """Headers match whatever their case, and spaces may stand for underscores."""
    return "_".join(plain(text).lower().split())


def column_names(given: object) -> list[str]:
    """None, one name or a list of them."""
    names = [] if given is None else [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return [column_name(name) for name in names]


def cautioned(frame: pd.DataFrame, cautions: Sequence[Note]) -> pd.DataFrame:
    """The frame with these in its `attrs`, from where any model or stock that is given it takes them up."""
    if cautions:
        frame.attrs["cautions"] = tuple(cautions)
    return frame


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A private copy of a file or DataFrame, so that later edits to either cannot change a model."""

    name: str
    columns: Mapping[str, np.ndarray]
    rows: np.ndarray  # what to call each row: its line in the file, or its DataFrame index
    paths: frozenset[Path] = frozenset()  # the files that it came from
    textual: frozenset[str] = frozenset()  # the columns that a DataFrame held as text or categories
    notes: tuple[str, ...] = ()  # what the user should know of how it was read
    dates: str | None = None  # the order of day and month, if the user has said
    codes_known: bool = False  # whether the user has said which values mean "not observed"
    stated: tuple[str, ...] = ()  # the columns that the user added
    units: Mapping[str, str] = field(default_factory=dict)  # from its headers, until they are applied
    in_weight: frozenset[Label | None] = frozenset()  # the fleets whose header says so; None if it names no fleets
    checksums: tuple[tuple[Path, str], ...] = ()  # of its files, as they were read
    _factors: dict[str, tuple[np.ndarray, list]] = field(default_factory=dict, init=False)
    _wholes: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def empty(cls, name: str, columns: Iterable[str]) -> "Table":
        return cls(name, {column: np.zeros(0) for column in columns}, np.zeros(0))

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def __repr__(self) -> str:
        return "\n".join([self.name, *map(announced, self.notes), repr(self.frame())])

    @property
    def cautions(self) -> tuple[Note, ...]:
        return cautions_among(self.notes)

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.rows[row]}"

    def fault(self, cause: str, row: int | None = None, *, column: str = "") -> InputError:
        error = InputError(f"{self.name if row is None else self.place(row)}: {cause}", in_table=True)
        error.table, error.column, error.rows = self.name, column, {} if row is None else {self.rows[row]: str(error)}
        return error

    def refuse(self, bad: np.ndarray, cause: str | Callable[[int], str]) -> None:
        """Raise for the first row where `bad` holds."""
        if bad.any():
            row, count = int(bad.argmax()), int(bad.sum())
            others = f" The same holds for {count - 1} more of its rows." if count > 1 else ""
            said = (lambda _: cause) if isinstance(cause, str) else cause
            error = self.fault(said(row) + others, row)
            error.rows = {
                self.rows[n]: f"{self.place(n)}: {said(n)}" for n in np.flatnonzero(bad)[:_MOST_NAMED].tolist()
            }
            raise error

    def expect(self, required: Sequence[str], optional: Iterable[str] | None) -> None:
        """Insist on the required columns, and on no others but the optional ones (None allows any)."""
        if optional is not None:
            known = [*required, *optional]
            for column in self.columns:
                if column not in (*known, *REMARKS):
                    hint = f"{suggestion(column, known)} The options rename and ignore can mend that."
                    raise self.fault(f"unknown column {column!r} in the header. {hint}", column=column)
        for column in required:
            if column not in self:
                raise self.fault(
                    f"the header has no column {column!r}. It has {listing(self.columns, 20)}.", column=column
                )

    def subset(self, keep: np.ndarray) -> "Table":
        return self if keep.all() else self.taken(keep)

    def taken(self, rows: np.ndarray) -> "Table":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[rows])

    def with_column(self, column: str, cells: np.ndarray) -> "Table":
        return replace(self, columns={**self.columns, column: cells}, textual=self.textual - {column})

    def with_cells(self, column: str, distinct_cells: list) -> "Table":
        """With new spellings of the distinct cells that `factor` gives."""
        cells = np.array(distinct_cells, object)[self.factor(column)[0]]
        return replace(self, columns={**self.columns, column: cells})

    def renamed(self, names: Mapping[str, str]) -> "Table":
        columns = {names.get(name, name): cells for name, cells in self.columns.items()}
        if len(columns) < len(self.columns):
            raise self.fault(f"the header has one of {listing(names.values())} twice, under different names.")
        return replace(self, columns=columns, textual=frozenset(names.get(name, name) for name in self.textual))

    def without(self, columns: Container[str]) -> "Table":
        return replace(self, columns={name: cells for name, cells in self.columns.items() if name not in columns})

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, f"{self.name}: {note}"))

    def without_remarks(self, named_in: str = "") -> "Table":
        """Any that a formula names is kept."""
        unused = set(REMARKS) - set(re.findall(r"\w+", named_in.lower()))
        kept = {name: cells for name, cells in self.columns.items() if name not in unused}
        return self if len(kept) == len(self.columns) else replace(self, columns=kept)

    def factor(self, column: str) -> tuple[np.ndarray, list]:
        """A code for each row, and the distinct cells that the codes stand for; None is an empty one."""
        if column not in self._factors:
            codes, cells = pd.factorize(self.columns[column])
            self._factors[column] = codes, cells.tolist() + ([None] if (codes < 0).any() else [])
        return self._factors[column]

    def _parse(self, column: str, parser: Callable[[object], float | None]) -> np.ndarray:
        codes, cells = self.factor(column)
        values = [parser(cell) for cell in cells]
        self.refuse(
            np.array([value is None for value in values], bool)[codes],
            lambda row: (
                f"{column} is {cells[codes[row]]!r}, which is not a plain number. "
                + (
                    "Write it as a share, such as 0.25."
                    if str(cells[codes[row]]).strip().endswith("%")
                    else f"Mend it, or give missing=[{cells[codes[row]]!r}] or skip=[{self.rows[row]}]."
                )
            ),
        )
        return np.array(values, float)[codes]

    def numbers(self, column: str, *, negative: bool = False, empty: bool = True) -> np.ndarray:
        """A column of finite numbers, with NaN for empty cells. An absent column is all empty."""
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self.columns[column]
        values = cells.astype(float) if cells.dtype.kind in "iuf" else self._parse(column, number)
        self.refuse(np.isinf(values), f"{column} is infinite.")
        if not self.codes_known and (values <= -99).any():
            self.refuse(
                np.isin(values, (*_CODES, *[-99] * (not negative))),
                lambda row: (
                    f"{column} is {values[row]:g}. If that negative number means not observed, give "
                    f"missing=[{values[row]:g}]" + (", and if not, missing=[]." if negative else ".")
                ),
            )
        if not negative:
            self.refuse(values < 0, lambda row: f"{column} is negative ({values[row]:g}).")
        if not empty:
            self.refuse(np.isnan(values), f"{column} is empty.")
        return values

    def counts(self, column: str) -> np.ndarray:
        counts = self.numbers(column, empty=False)
        self.refuse(
            counts != np.round(counts), lambda row: f"{column} is {counts[row]:g}, which is not a whole number."
        )
        return counts

    def repeats(self, name: str = "count") -> np.ndarray:
        """How many fish each row stands for: its `name` or `count`, or else 1 if no column looks like a count."""
        for column in (name, "count"):
            if column in self:
                return self.counts(column)
        for column in self.columns.keys() & _COUNT_WORDS:
            raise self.fault(f"if {column!r} counts the fish in each row, call it 'count'. If not, rename it.")
        return np.ones(len(self))

    def blank(self, column: str) -> np.ndarray:
        return pd.isna(self.columns[column]) if self.columns[column].dtype.kind == "M" else self.numeric(column)[1]

    def numeric(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Which cells hold a number, and which are empty."""
        cells = self.columns[column]
        if cells.dtype.kind in "iuf":
            return ~np.isnan(cells), np.isnan(cells)
        codes, distinct_cells = self.factor(column)
        values = [number(cell) for cell in distinct_cells]
        empty = np.array([value is not None and math.isnan(value) for value in values], bool)[codes]
        return np.array([value is not None for value in values], bool)[codes] & ~empty, empty

    def flags(self, column: str) -> np.ndarray | None:
        """The column as truth values, if it holds nothing but true and false."""
        if (cells := self.columns[column]).dtype != object:
            return cells if cells.dtype == bool else None
        codes, distinct_cells = self.factor(column)
        words = [str(cell).strip().lower() for cell in distinct_cells]
        return np.array([word == "true" for word in words], bool)[codes] if set(words) <= {"true", "false"} else None

    def has_codes(self, column: str) -> bool:
        """Whether labels that differ would be one number, as 1.1 and 1.10 or 01 and 1 would."""
        if self.columns[column].dtype != object:
            return False
        labels = {as_label(cell) for cell in self.factor(column)[1] if cell is not None}
        numbers = [value for label in labels if (value := number(label)) is not None and not math.isnan(value)]
        return len(set(numbers)) < len(numbers)

    def matching(self, where: Mapping[str, Sequence]) -> np.ndarray:
        """The rows that have one of the labels given for each of these columns."""
        chosen = np.ones(len(self), bool)
        for column, wanted in where.items():
            self.expect([column], None)
            codes, labels = self.labels(column)
            chosen &= np.array([folded(label) in map(folded, wanted) for label in labels], bool)[codes]
        return chosen

    def whole(self, column: str) -> np.ndarray:
        """A column of years or ages. An age may be written as "7+"."""
        if column in self._wholes:
            return self._wholes[column]
        if column.endswith("age") and self.columns[column].dtype == object:
            values = self._parse(column, lambda cell: number(cell and str(cell).strip().removesuffix("+")))
            self.refuse(np.isnan(values), f"{column} is empty.")
        else:
            values = self.numbers(column, empty=False)
        self.refuse(
            (values != np.round(values)) | (values < 0) | (values > 9999),
            lambda row: f"{column} is {values[row]:g}, but must be a whole number from 0 to 9999.",
        )
        return self._wholes.setdefault(column, values.astype(np.int64))

    def days(self, column: str) -> list[date | None]:
        """A column of dates, with None for empty cells."""
        filled = self.subset(~(blank := self.blank(column)))
        codes, cells = pd.factorize(filled.columns[column])
        found = dates(
            list(cells),
            self.dates,
            lambda cause, code: filled.fault(f"{column} {cause}", int((codes == code).argmax())),
        )
        days = iter(codes.tolist())
        return [None if empty else found[next(days)] for empty in blank]

    def plus(self, column: str) -> np.ndarray:
        """Which rows write their age with a plus sign."""
        codes, cells = self.factor(column)
        return np.array([str(cell).strip().endswith("+") for cell in cells], bool)[codes]

    def labels(self, column: str) -> tuple[np.ndarray, list[Label]]:
        """A code for each row, and the label of each code."""
        codes, cells = self.factor(column)
        labels = ["" if cell is None else as_label(cell) for cell in cells]
        hint = " NA counts as empty, unless the file is read with missing=[]." * bool(self.paths and None in cells)
        self.refuse(np.array([label == "" for label in labels], bool)[codes], f"{column} is empty.{hint}")
        return codes, labels

    def find(self, column: str, dimension: Dimension) -> np.ndarray:
        """Each row's position along a dimension, or -1. The column may be absent if there is one level."""
        if column not in self:
            if len(dimension) > 1:
                raise self.fault(f"it needs a column {column!r}, as there are several: {listing(dimension.levels)}.")
            return np.zeros(len(self), np.int64)
        codes, labels = self.labels(column)
        found = [dimension.find(label) for label in labels]
        if column == "age":
            found = [
                dimension.find(spelt_age(label)) if at < 0 else at for at, label in zip(found, labels, strict=True)
            ]
        return np.array(found, np.int64)[codes]

    def positions(self, column: str, dimension: Dimension) -> np.ndarray:
        """As `find`, but an unknown label is an error."""
        found = self.find(column, dimension)
        self.refuse(found < 0, lambda row: dimension.unknown(self.columns[column][row]))
        return found

    def refuse_duplicates(self, codes: Sequence[np.ndarray], columns: Iterable[str]) -> None:
        first, member = distinct(codes, len(self))
        self.refuse(
            first[member] != np.arange(len(self)),
            lambda row: f"duplicate of row {self.rows[first[member[row]]]} ({self.describe(row, columns)}).",
        )

    def describe(self, row: int, columns: Iterable[str]) -> str:
        return ", ".join(f"{name}={as_label(self.columns[name][row])}" for name in columns if name in self)

    def frame(self) -> pd.DataFrame:
        """The table as a DataFrame, with numbers for the columns that hold nothing else."""
        columns = dict(self.columns)
        for name, cells in self.columns.items():
            codes, distinct_cells = self.factor(name)
            padded = any(re.match(r"\s*0[0-9]", str(cell)) for cell in distinct_cells)  # labels such as "01"
            numbers = [number(cell) for cell in distinct_cells]
            coded = name == "history" or (name in self.textual and self.has_codes(name))
            if cells.dtype == object and not padded and not coded and None not in numbers:
                values = np.array(numbers, float)[codes]
                columns[name] = values.astype(np.int64) if (np.abs(values) % 2**53 == values // 1).all() else values
        return cautioned(pd.DataFrame(columns), self.cautions)


TableLike = pd.DataFrame | PathLike | Table | Sequence[pd.DataFrame | PathLike | Table]


@dataclass(frozen=True)
class FirstRow:
    """Finds where a label first appears, given the tables and columns that may hold it."""

    places: Sequence[tuple[Table, str]]

    def __call__(self, label: Label) -> str | None:
        for table, column in self.places:
            if column in table and len(rows := np.flatnonzero([as_label(c) == label for c in table.columns[column]])):
                return table.place(int(rows[0]))
        return None

    def labels(self) -> set[Label]:
        """Every label, refusing two that differ only in a final stop, as each would silently become a level."""
        seen: dict[str, Label] = {}
        for table, column in self.places:
            for label in table.labels(column)[1] if column in table else ():
                spelling = str(folded(label)).rstrip(".")
                if (other := seen.setdefault(spelling, label)) != label:
                    cause = f"{column} {label!r} differs only in a final stop from {other!r} ({self(other)})."
                    raise InputError(f"{self(label)}: {cause} Spell them alike.", in_table=True)
        return set(seen.values())
