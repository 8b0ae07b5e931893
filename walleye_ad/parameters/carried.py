"""Known values that carry the errors of the fit that they came from.

A table's `se` column gives each row an error of its own. Each column named `error_...` is one error that rows, and
other tables with that column, have in common: its cells say how far each value moves when that error is one standard
deviation. Every error becomes a parameter with a standard normal prior.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ..io.table import Table
from .forms import Carried
from .links import Link
from .rules import Estimate, is_error

NAME = "carried_errors"


@dataclass(frozen=True)
class Carrying(Estimate):
    """Stands as the rule of the parameters, one for each row of a table, that such values become."""

    values: Any = None  # on the scale of estimation, as are the errors
    errors: Mapping[str, np.ndarray] = field(default_factory=dict)


def carrying(table: Table, name: str, link: Link, rows: np.ndarray) -> tuple[Carrying, np.ndarray]:
    """The rule for those of `rows` that have an error, and which they are."""
    values = table.numbers("value", negative=True)[rows]
    for column in (column for column in table.columns if is_error(column)):
        table.refuse(table.blank(column), f"{column} is empty. Write 0 where an error does not apply, as by fillna(0).")
    errors = {c: table.numbers(c, negative=c != "se")[rows] for c in table.columns if is_error(c)}
    if (own := errors.pop("se", None)) is not None:
        errors |= {f"{name}, row {table.rows[row]}": own * (rows == row) for row in rows[own > 0]}
    used = np.any([np.zeros(len(rows)), *errors.values()], axis=0)
    if used.any() and link is Link.SHARE:
        raise table.fault("shares sum to 1, so they cannot carry errors.")
    stuck = np.isin(np.arange(len(table)), rows[used & ~np.isfinite(link.scaled(values))])
    table.refuse(stuck, "a value at the end of its range cannot have an error. Make the error 0.")
    scaled = {key: column[used] / link.slope(values[used]) for key, column in errors.items() if column.any()}
    return Carrying(values=link.scaled(values[used]), errors=scaled), used


def error_names(rules: Iterable[Carrying]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for rule in rules for name in rule.errors))


def carried_form(placed: list[tuple[Carrying, np.ndarray]], errors: slice, size: int) -> Carried:
    """`placed` are the rules with their entries, and `errors` the entries of the errors themselves."""
    names = error_names(rule for rule, _ in placed)
    follows, centre, loadings = np.zeros(size, bool), np.zeros(size), np.zeros((size, len(names)))
    for rule, entries in placed:
        follows[entries], centre[entries] = True, rule.values
        for name, column in rule.errors.items():
            loadings[entries, names.index(name)] = column
    arrays: list[Any] = [follows, centre, loadings, np.arange(errors.start, errors.stop)]
    return Carried(*arrays)


def _following(carried: Carried | None, size: int, followers: Iterable[tuple[int, float, Any, float]]) -> Carried:
    """With more entries that are each a constant, plus a multiple of the sum of some others."""
    own = [np.zeros(size, bool), np.zeros(size), np.zeros((size, 0)), np.zeros(0, int)]
    follows, centre, loadings, errors = map(np.array, own if carried is None else jax.tree.leaves(carried))
    for entry, constant, leaders, multiple in followers:
        follows[entry], centre[entry], errors = True, constant, np.concatenate([errors, np.asarray(leaders, int)])
        loadings = np.hstack([loadings, np.outer(np.arange(size) == entry, np.full(len(leaders), multiple))])
    arrays: list[Any] = [follows, centre, loadings, errors]
    return Carried(*arrays)


def with_zero_sums(carried: Carried | None, sets: list[np.ndarray], size: int) -> Carried:
    """The last entry of each set follows the others, as minus their sum."""
    return _following(carried, size, ((members[-1], 0.0, members[:-1], -1.0) for members in sets))


def with_multiples(carried: Carried | None, multiples: Mapping[int, tuple[float, int]], size: int) -> Carried:
    return _following(carried, size, ((entry, log, [to] * int(to >= 0), 1.0) for entry, (log, to) in multiples.items()))
