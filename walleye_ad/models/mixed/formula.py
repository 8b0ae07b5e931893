"""An lme4-style formula and its table, as matrices. The `formulae` package parses it, and runs no code to do so."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, counted, refuse_unknown, suggestion
from ...io.table import FirstRow, Table, TableLike, column_name, read_table
from ...labels import Dimension, Layout, distinct, in_order

_OURS = {"log": np.log, "log10": np.log10, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt}
_THEIRS = ("C", "T", "S", "I", "offset", "prop", "center", "scale", "poly", "bs", "cr", "cc")
_MOST_NUMBERS = 200_000_000


@dataclass(frozen=True, eq=False)
class Group:
    """One random term: an effect for each combination of some columns' levels that the data have."""

    name: str
    term: str  # as a formula writes it
    layout: Layout
    level: np.ndarray  # of each row
    slope: np.ndarray | None  # what the effect multiplies in each row, unless it is an intercept


@dataclass(frozen=True)
class Regression:
    table: Table  # the rows that have a response
    frame: pd.DataFrame  # their columns, under the formula's names
    left: str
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
    variables: frozenset[str]
    notes: tuple[str, ...]
    _common: Any

    def rows_for(self, frame: pd.DataFrame) -> np.ndarray:
        """The fixed terms' matrix at other values of their variables."""
        with _blaming_the_formula():
            whole = frame.assign(**{name: self.frame[name].iloc[0] for name in self.frame.columns if name not in frame})
            return _without_offsets(self._common, self._common.evaluate_new_data(whole).design_matrix)

    def written(self, terms: Sequence[str], groups: Sequence[Group], offsets: bool = True) -> str:
        """The formula with only these terms."""
        start = ["1" if "Intercept" in terms else "0", *(term for term in terms if term != "Intercept")]
        return f"{self.left} ~ " + " + ".join([*start, *(self.offsets * offsets), *(group.term for group in groups)])


@contextmanager
def _blaming_the_formula() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # a value that is not finite is refused afterwards, with its row
            yield
    except InputError:
        raise
    except Exception as error:  # the parser raises many kinds
        raise InputError(f"formula: it cannot be used: {str(error).rstrip('.')}.", word="formula") from None


def _parsed(text: str) -> Any:
    from formulae import model_description

    with _blaming_the_formula():
        return model_description(text.replace("^", "**").replace("||", "|"))


def _checked(formula: Any) -> Any:
    if not isinstance(formula, str) or formula.count("~") != 1 or not all(map(str.strip, formula.split("~"))):
        raise InputError(f"formula must be like 'catch ~ C(year) + (1 | site)', not {formula!r}.", word="formula")
    called = re.findall(r"([\w.`]+)\s*\(", formula)
    refuse_unknown(called, [*_THEIRS, "factor", *_OURS], "function", "formula")
    for left, right in re.findall(r"\(((?:[^()|]|\([^()|]*\))*)\|(?!\|)((?:[^()|]|\([^()|]*\))*)\)", formula):
        if len({term.expr.name for term in _parsed(f"y ~ ({left} | {right})").group_terms}) > 1:
            raise InputError(
                f"formula: ({left}|{right}) asks for correlated effects, which are not offered. "
                f"Write ({left}||{right}) for independent ones.",
                word="formula",
            )
    return _parsed(formula)


def _column(table: Table, name: str, factor: bool) -> np.ndarray:
    """Numbers, or text if the column holds little else. `factor` says that it is surely a list of labels."""
    column = column_name(name)
    if column not in table:
        raise table.fault(f"the formula uses {name!r}, which is not a column. {suggestion(name, table.columns)}")
    if table.columns[column].dtype == bool:
        return table.columns[column].astype(int)
    numbers, missing = table.numeric(column)
    table.refuse(missing, f"{column} is empty. Fill it in, or leave the row out.")
    if not factor and numbers.mean() > 0.5:
        return table.numbers(column, negative=True)
    FirstRow([(table, column)]).labels()
    codes, labels = table.labels(column)
    whole = all(isinstance(label, int) for label in labels)
    return np.array(labels if whole else [str(label) for label in labels], int if whole else object)[codes]


def _without_offsets(common: Any, matrix: np.ndarray) -> np.ndarray:
    offsets = [common.slices[name].start for name, term in common.terms.items() if term.kind == "offset"]
    return np.delete(np.asarray(matrix, float), offsets, axis=1)


def _evaluated(description: Any, frame: pd.DataFrame) -> Any:
    from formulae.environment import Environment
    from formulae.matrices import DesignMatrices
    from formulae.transforms import C

    with _blaming_the_formula():
        return DesignMatrices(description, frame, Environment([_OURS | {"factor": C}]))


def _finite(table: Table, values: np.ndarray, names: Sequence[str]) -> None:
    bad = ~np.isfinite(values.reshape(len(values), -1))
    table.refuse(bad.any(axis=1), lambda row: f"{names[bad[row].argmax()]} is not a finite number here.")


def _group(term: Any, table: Table, frame: pd.DataFrame) -> Group:
    names = [name for part in term.factor.components for name in sorted(part.var_names) if name]
    axis = []
    for name in names:
        codes, labels = table.labels(column_name(name))
        dimension = Dimension(column_name(name), in_order(labels))
        axis.append((dimension, np.array([dimension.find(label) for label in labels])[codes]))
    first, level = distinct([positions for _, positions in axis], len(table))
    name, slope, written = "_".join(map(column_name, names)), None, f"(1 | {term.factor.name})"
    if len(first) < 2:
        raise table.fault(f"{term.factor.name} has one level, so it cannot have random effects.")
    if term.expr.name != "Intercept":
        common = _evaluated(_parsed(f"0 + {term.expr.name}"), frame).common
        slope, written = np.asarray(common.design_matrix, float), f"(0 + {term.expr.name} | {term.factor.name})"
        if slope.shape[1] > 1:
            raise InputError(f"formula: {written} needs one number for its slope. For a factor, write (1 | a:b).")
        _finite(table, slope, [term.expr.name])
        name, slope = f"{as_name(term.expr.name)}_by_{name}", slope[:, 0]
    return Group(name, written, Layout.of([(each, positions[first]) for each, positions in axis]), level, slope)


def as_name(expression: str) -> str:
    return "_".join(re.findall(r"\w+", expression.lower()))


def read_regression(formula: str, table: Table) -> Regression:
    description, notes = _checked(formula), []
    random, description.group_terms = description.group_terms, []
    if not description.common_terms:
        raise InputError("formula: it needs an intercept or another fixed term.", word="formula")
    left = formula.split("~")[0].strip()
    answers = sorted(description.response.var_names - {""})
    for name in answers:
        if column_name(name) in table and (missing := table.numeric(column_name(name))[1]).any():
            notes.append(f"{table.name}: {counted(missing.sum(), 'row')} with no {name} went unused.")
            table = table.subset(~missing)
    if not len(table):
        raise table.fault("it has no rows with a response.")
    wrapped = set(re.findall(r"\b(?:C|T|S|factor)\(\s*([\w.]+)", formula))
    fixed = {name for term in description.common_terms for name in term.var_names} - {""}
    slopes = {name for term in random for name in term.expr.var_names} - {""}
    grouping = {name for term in random for name in term.factor.var_names} - {""}
    labelled = (wrapped | grouping - fixed - slopes) - set(answers)
    frame = pd.DataFrame({n: _column(table, n, n in labelled) for n in sorted({*answers, *fixed, *slopes, *grouping})})
    for name in answers:
        if frame[name].dtype.kind not in "if":
            table.numbers(column_name(name), negative=True)  # which names the first cell that is not one
    categorical = {name for name in fixed if name in wrapped or frame[name].dtype.kind not in "if"}
    for term in description.common_terms:
        if np.prod([frame[name].nunique() for name in term.var_names & categorical]) * len(frame) > _MOST_NUMBERS:
            raise InputError(f"formula: {term.name} has too many levels for a fixed term. Make it (1 | {term.name}).")
    matrices = _evaluated(description, frame)
    common, response = matrices.common, np.asarray(matrices.response.design_matrix, float)
    _finite(table, response, [left, left])
    whole = np.asarray(common.design_matrix, float)
    _finite(table, whole, [label for term in common.terms.values() for label in term.labels])
    offsets = [name for name, term in common.terms.items() if term.kind == "offset"]
    kept = {name: term for name, term in common.terms.items() if name not in offsets}
    columns = [label for term in kept.values() for label in term.labels]
    owner = np.array([name for name, term in kept.items() for _ in term.labels])
    return Regression(
        table,
        frame,
        left,
        response if response.ndim == 1 else response[:, 0],
        None if response.ndim == 1 else response[:, 1],
        _without_offsets(common, whole),
        tuple(columns),
        {name: np.flatnonzero(owner == name) for name in kept},
        {name: frozenset(part.name for part in getattr(term, "components", ())) for name, term in kept.items()},
        {name: frozenset(term.var_names) - {""} for name, term in kept.items()},
        tuple(offsets),
        whole[:, [common.slices[name].start for name in offsets]].sum(axis=1),
        tuple(_group(term, table, frame) for term in random),
        frozenset(categorical),
        frozenset(name for term in kept.values() for name in term.var_names) - {""},
        tuple(notes),
        common,
    )


def read_survey(formula: str, data: TableLike) -> Regression:
    """As `read_regression`, for a response that is a column of catches."""
    survey = read_regression(formula, read_table(data, "data"))
    if column_name(survey.left) not in survey.table:
        raise InputError(f"formula: its left must be the column of catches, not {survey.left}. The method takes logs.")
    survey.table.refuse(survey.response < 0, f"{survey.left} is negative.")
    return survey
