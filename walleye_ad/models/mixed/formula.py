"""A formula and its table, as matrices."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import counted, listing, suggestion
from ...io.reading import read_table
from ...io.table import FirstRow, Table, TableLike, column_name
from ...labels import RESERVED, Dimension, Layout, as_label, distinct
from ..rows import label_axis
from .terms import (
    Random,
    as_factor,
    columns_of,
    evaluated,
    fault,
    plain_name,
    refuse_repeating,
    taken_apart,
    terms_of,
    values_of,
    variables,
)

_MOST_NUMBERS = 200_000_000
_MOST_COLUMNS = 20_000
_MOST_CORRELATED = 6


@dataclass(frozen=True, eq=False)
class Group:
    """One random term: an effect for each combination of some columns' levels that the data have."""

    name: str
    term: str  # as a formula writes it
    layout: Layout
    level: np.ndarray  # of each row
    slope: np.ndarray | None  # what the effect multiplies in each row, unless it is an intercept
    columns: tuple[str, ...]  # that it is grouped by
    block: str = ""  # what it has in common with the terms whose effects are correlated with its own
    _source: tuple[Any, int] | None = None  # the matrix that its slope is a column of

    def slope_for(self, table: Table, frame: pd.DataFrame) -> np.ndarray:
        if self._source is None:
            return np.ones(len(frame))
        return _finite(table, np.asarray(evaluated(self._source[0], frame), float)[:, self._source[1]], [self.term])

    @property
    def variables(self) -> set[str]:
        return set() if self._source is None else {n for f in self._source[0].factors for n in variables(f.expr)}


@dataclass(frozen=True)
class Regression:
    table: Table  # the rows that have a response
    frame: pd.DataFrame  # their columns, under the formula's names
    left: str
    column: str | None  # of the table, if the response, or its successes, is just that
    response: np.ndarray
    trials: np.ndarray | None
    matrix: np.ndarray
    columns: tuple[str, ...]
    terms: dict[str, np.ndarray]  # each fixed term's columns
    factors: dict[str, frozenset[str]]  # what each fixed term is an interaction of
    uses: dict[str, frozenset[str]]  # and its variables
    offsets: tuple[str, ...]
    offset: np.ndarray
    groups: tuple[Group, ...]
    categorical: frozenset[str]  # of the fixed terms' variables
    notes: tuple[str, ...]
    _specification: Any

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*self.uses.values())

    def rows_for(self, frame: pd.DataFrame) -> np.ndarray:
        """The fixed terms' matrix at other values of their variables."""
        return np.asarray(evaluated(self._specification, frame), float)

    def frame_for(self, table: Table, groups: Sequence[Group]) -> pd.DataFrame:
        """Another table's columns, read as this one's were."""
        found = {}
        for name in self.variables.union(*map(variables, self.offsets), *(group.variables for group in groups)):
            column, known = column_for(table, name), self.frame[name]
            flags = table.flags(column)
            if known.dtype.kind in "if":
                found[name] = table.numbers(column, negative=True, empty=False) if flags is None else 1 * flags
            if name in self.categorical or name not in found:
                levels = known.unique()
                dimension = Dimension(name, tuple(map(as_label, levels)))
                given = table.with_column(column, found[name]) if name in found else table
                found[name] = np.asarray(levels)[given.positions(column, dimension)]
        return pd.DataFrame(found, index=range(len(table)))

    def fixed_part(self, table: Table, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset of such a table."""
        return _finite(table, self.rows_for(frame), self.columns), _offset(self.offsets, table, frame)

    def written(self, terms: Sequence[str], groups: Sequence[Group], offsets: bool = True) -> str:
        """The formula with only these terms."""
        start = ["1" if "Intercept" in terms else "0", *(term for term in terms if term != "Intercept")]
        known = [f"offset({each})" for each in self.offsets if offsets]
        return f"{self.left} ~ " + " + ".join([*start, *known, *dict.fromkeys(group.term for group in groups)])


def column_for(table: Table, name: str) -> str:
    """The table's column that a formula's variable stands for."""
    matches = [column for column in table.columns if plain_name(column) == plain_name(name)]
    if len(matches) > 1 and name not in matches:
        raise table.fault(f"the formula's {name} could be any of the columns {listing(matches)}. Rename one.")
    matches = [name] if name in matches else matches
    if not matches:
        raise table.fault(f"the formula uses {name!r}, which is not a column. {suggestion(name, table.columns)}")
    return matches[0]


class _Use(NamedTuple):
    """How a formula uses one of its variables."""

    factor: bool  # as in C(site)
    bare: bool  # as a term, or a part of one
    computed: bool  # in arithmetic, or as the response
    quoted: bool  # beside text, as in I(night == "True")
    nested: bool  # bare in a term whose other parts are no term, where a factor has a column for every level


def _uses(terms: Sequence[tuple[str, ...]], others: Sequence[str]) -> dict[str, _Use]:
    """`terms` are the parts of each fixed term, and `others` every further expression."""
    parts, whole = [part for each in terms for part in each], set(map(frozenset, terms))
    worked = [*(part for part in parts if not part.isidentifier() and not as_factor(part)), *others]
    return {
        name: _Use(
            name in map(as_factor, [*parts, *others]),
            name in parts,
            any(name in variables(each) for each in worked),
            any(name in variables(each) and bool(re.search("['\"]", each)) for each in worked),
            any(name in each and frozenset(each) - {name} not in whole for each in terms),
        )
        for name in sorted(set().union(*map(variables, [*parts, *others])))
    }


def _flags(table: Table, column: str, flags: np.ndarray, use: _Use) -> np.ndarray | None:
    """True and false are a factor, as in R. They are given as 1 and 0 where that is the same model; else None."""
    held_as_such = table.columns[column].dtype == bool
    if use.nested and use.computed and not use.quoted:
        raise table.fault(f"{column} is true or false, and is both a factor and a number here. Write C({column}).")
    numeric = not use.nested and (held_as_such or (use.computed and not use.quoted))
    return flags.astype(int) if numeric else None


def _column(table: Table, name: str, use: _Use) -> np.ndarray:
    """Numbers, or text if the column holds little else."""
    column = column_for(table, name)
    if (flags := table.flags(column)) is not None and (ones := _flags(table, column, flags, use)) is not None:
        return ones
    numbers, missing = table.numeric(column)
    table.refuse(missing, f"{column} is empty. Fill it in, or leave the row out.")
    if (numbers.all() or (not use.factor and numbers.mean() > 0.5)) and not (use.factor and table.has_codes(column)):
        values = table.numbers(column, negative=True)
        if use.bare and not use.factor and column in table.textual:
            raise table.fault(
                f"{column} holds numbers as text or categories. Write C({name}) for a factor, or I({name}) for a "
                "number."
            )
        return values.astype(int) if use.factor and (values % 1 == 0).all() else values
    FirstRow([(table, column)]).labels()
    codes, labels = table.labels(column)
    return np.array([str(label) for label in labels], object)[codes]


def _finite(table: Table, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    bad = ~np.isfinite(values.reshape(len(values), -1))
    table.refuse(bad.any(axis=1), lambda row: f"{names[bad[row].argmax()]} is not a finite number here.")
    return values


def _numbers(expression: str, table: Table, frame: pd.DataFrame) -> np.ndarray:
    for name in variables(expression):
        if frame[name].dtype.kind not in "if" and "=" not in expression:
            table.numbers(column_for(table, name), negative=True)  # which names the first cell that is not one
    return _finite(table, values_of(expression, frame), [expression])


def _offset(offsets: Sequence[str], table: Table, frame: pd.DataFrame) -> np.ndarray:
    return sum((_numbers(each, table, frame) for each in offsets), np.zeros(len(table)))


def _groups(term: Random, table: Table, frame: pd.DataFrame) -> list[Group]:
    columns = {column_for(table, name): name for name in term.columns}
    for column in columns.keys() & set(RESERVED):  # which results have as columns of their own
        table, columns[f"{column}_level"] = (
            table.with_column(f"{column}_level", table.columns[column]),
            columns.pop(column),
        )
    axis = label_axis(table, columns)
    first, level = distinct([positions for _, positions in axis], len(table))
    name, grouping = as_name(" ".join(term.columns)), ":".join(term.columns)
    if len(first) < 2:
        raise table.fault(f"{grouping} has one level, so it cannot have random effects.")
    layout, by = Layout.of([(each, positions[first]) for each, positions in axis]), tuple(columns.values())
    if term.slope is None:
        return [Group(name, f"(1 | {grouping})", layout, level, None, by)]
    left = term.slope if term.joint else f"0 + {term.slope}"
    matrix, written = evaluated(left, frame), f"({left} | {grouping})"
    labels = list(matrix.model_spec.column_names)
    slopes = _finite(table, np.asarray(matrix, float), labels)
    if len(labels) > _MOST_CORRELATED:
        raise fault(
            f"{written} has {len(labels)} correlated effects, and the limit is {_MOST_CORRELATED}. Write (1 | a:b)."
        )
    names = [
        name if each == "Intercept" else f"{as_name(each if len(labels) > 1 else term.slope)}_by_{name}"
        for each in labels
    ]
    return [
        Group(each, written, layout, level, slopes[:, n], by, written * (len(labels) > 1), (matrix.model_spec, n))
        for n, each in enumerate(names)
    ]


def as_name(expression: str) -> str:
    return "_".join(re.findall(r"\w+", expression.lower()))


def _refuse_size(terms: Sequence[tuple[str, tuple[str, ...]]], frame: pd.DataFrame, labelled: set[str]) -> None:
    @cache
    def width(part: str) -> int:
        if name := as_factor(part) or (part if part.isidentifier() else None):
            return frame[name].nunique() if name in labelled else 1
        return columns_of(part, frame, labelled)

    total = 0
    for term, parts in terms:
        total += math.prod(map(width, parts))
        if total * len(frame) > _MOST_NUMBERS or total > _MOST_COLUMNS:
            raise fault(f"{term} has too many levels for a fixed term. Make it (1 | {term}).")


def read_regression(formula: str, table: Table) -> Regression:
    parts, notes = taken_apart(formula), []
    for name in re.findall(r"`([^`]*)`", formula):
        if name != column_name(name) and name in table:
            raise table.fault(
                f"it has columns {name} and {name.lower()}, which backticks cannot tell apart. Rename one."
            )
    if not (factors := terms_of(parts.fixed)):
        raise fault("it needs an intercept or another fixed term.")
    for name in sorted(set().union(*map(variables, parts.response))):
        if (missing := table.blank(column_for(table, name))).any():
            notes.append(f"{table.name}: {counted(missing.sum(), 'row')} with no {name} went unused.")
            table = table.subset(~missing)
    if not len(table):
        raise table.fault("it has no rows with a response.")
    slopes = [part for term in parts.random if term.slope for each in terms_of(term.slope).values() for part in each]
    used = _uses(list(factors.values()), [*slopes, *parts.response, *parts.offsets])
    frame = pd.DataFrame({name: _column(table, name, use) for name, use in used.items()}, index=range(len(table)))
    uses = {term: frozenset().union(*map(variables, each)) for term, each in factors.items()}
    texts = {name for name in used if frame[name].dtype.kind not in "if"}
    labelled = texts | {n for n, use in used.items() if use.factor or table.flags(column_for(table, n)) is not None}
    for expression in {*(part for each in factors.values() for part in each), *slopes, *parts.response, *parts.offsets}:
        refuse_repeating(expression, texts)
    _refuse_size([*factors.items(), *((slope, (slope,)) for slope in slopes)], frame, labelled)
    response, *trials = (_numbers(each, table, frame) for each in parts.response)
    matrix = evaluated(parts.fixed, frame)
    specification, columns = matrix.model_spec, tuple(matrix.model_spec.column_names)
    indices = dict(zip(factors, specification.term_indices.values(), strict=True))
    return Regression(
        table,
        frame,
        parts.left,
        column_for(table, parts.response[0]) if parts.response[0].isidentifier() else None,
        response,
        trials[0] if trials else None,
        _finite(table, np.asarray(matrix, float), columns),
        columns,
        {term: np.array(each, int) for term, each in indices.items()},
        {term: frozenset(each) for term, each in factors.items()},
        uses,
        parts.offsets,
        _offset(parts.offsets, table, frame),
        tuple(group for term in parts.random for group in _groups(term, table, frame)),
        frozenset(labelled),
        tuple(notes),
        specification,
    )


def read_survey(formula: str, data: TableLike) -> Regression:
    """As `read_regression`, for a response that is a column of catches."""
    survey = read_regression(formula, read_table(data, "data"))
    if survey.column is None or survey.trials is not None:
        raise fault(f"its left must be the column of catches, not {survey.left}. The method takes logs.")
    for group in (group for group in survey.groups if group.block):
        raise fault(f"{group.term} has correlated effects, which only wa.MixedModel takes. Write || for |.")
    survey.table.refuse(survey.response < 0, f"{survey.left} is negative.")
    return survey
