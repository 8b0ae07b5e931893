"""Total mortality, from how a catch falls off with age."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..errors import InputError, refuse_unknown, whole_number
from ..io.reading import read_table
from ..io.table import Table, TableLike
from ..notes import Note, caution
from ..report.chart import Axis, Chart
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import check_level
from .lines import Line, groups_of, panel, placed_in, row_of

_METHODS = {"regression": "Catch curve", "weighted": "Weighted catch curve", "chapman_robson": "Chapman-Robson"}


def _at_age(table: Table) -> np.ndarray:
    """The catch at each age from 0."""
    table.expect(["age"], None)
    if "catch" in table:
        table.refuse_duplicates([table.whole("age")], ["age"])
    return np.bincount(table.whole("age"), table.numbers("catch", empty=False) if "catch" in table else table.repeats())


def _chapman_robson(catch: np.ndarray) -> tuple[float, float, float, float]:
    """Z, its error with any overdispersion (Smith and others 2012), S, and its error."""
    count, total = catch.sum(), catch @ np.arange(len(catch))
    survival = total / (count + total - 1)
    rate = -np.log(survival) - (count - 1) * (count - 2) / (count * (total + 1) * (count + total - 1))
    due = catch[0] * survival ** np.arange(len(catch))
    factor = max(((catch - due) ** 2 / due).sum() / (len(catch) - 1), 1.0)
    error = -np.expm1(-rate) * np.sqrt(factor / (count * np.exp(-rate)))
    return rate, error, survival, np.sqrt(survival * (survival - (total - 1) / (count + total - 2)))


@repeating_cautions
def catch_curve(
    catch: TableLike,
    *,
    method: Literal["regression", "weighted", "chapman_robson"] = "regression",
    first_age: int | None = None,
    last_age: int | None = None,
    by: str | Sequence[str] = (),
    level: float = 0.95,
    simulated: bool = False,
) -> Analysis:
    """Total mortality Z and annual survival, if recruitment and Z have been steady and these ages are fully selected.

    Args:
        catch: `age` and `catch`, or a row for each fish with its `age`.
        method: Regress log catch on age; the same, weighted by its own predictions; or Chapman and Robson's estimator.
        first_age: The youngest that is fully selected. By default the commonest, or for Chapman-Robson the next.
        last_age: The oldest to use. By default the oldest caught that is no plus group.
        by: Columns whose groups each get their own curve.
        level: Of the limits.
        simulated: Whether the data are simulated, so that every output says so.
    """
    refuse_unknown([method], _METHODS, "method")
    check_level(level)
    rows, panels, cautions, whole = [], [], list[Note](), read_table(catch, "catch by age")
    for labels, group, table in groups_of(whole, by):
        numbers, where, counting = _at_age(table), placed_in(group), method == "chapman_robson"
        plus = table.whole("age")[table.plus("age")].min(initial=len(numbers))
        first = int(numbers[:plus].argmax()) + counting if first_age is None else whole_number(first_age, "first_age")
        last = (
            int(np.flatnonzero(numbers[:plus]).max(initial=0))
            if last_age is None
            else whole_number(last_age, "last_age")
        )
        if last >= plus:
            raise table.fault(
                f"last_age is {last}, but age {plus} is {'a plus group' if plus < len(numbers) else 'absent'}{where}."
            )
        ages, own = np.arange(first, last + 1), numbers[first : last + 1]
        if (own > 0).sum() < 3 - counting or not own[0] or (counting and own.sum() < 3):
            raise table.fault(
                f"ages {first} to {last} have too few fish{where}. It needs three ages, the first among them."
            )
        if counting:
            table.refuse(table.numbers("catch") % 1 > 0, "Chapman-Robson needs the numbers of fish that were aged.")
            rate, error, survival, survival_error = _chapman_robson(own)
            reach, fitted = ndtri(0.5 + level / 2), np.log(own[0]) - rate * (ages - first)
        else:
            x, y = ages[own > 0], np.log(own[own > 0])
            line = Line.through(x, y)
            if method == "weighted":
                if (weights := line.at(x)).min() <= 0:
                    raise InputError(
                        f"the line predicts under one fish at some age{where}, which can have no weight. Lower "
                        "last_age."
                    )
                line = Line.through(x, y, weights)
            rate, error, reach, fitted = -line.beta[1], line.covariance[1, 1] ** 0.5, line.reach(level), line.at(ages)
            survival, survival_error = np.exp(-rate), error * np.exp(-rate)
            if not own.all():
                finding = f"ages with no fish have no log and are left out{where}, which makes Z too low."
                cautions.append(caution(finding, 'Lower last_age, or give method="chapman_robson".'))
        if rate <= 0:
            raise table.fault(f"the catch does not fall from age {first} to {last}{where}, so it shows no mortality.")
        if (
            counting
            and (cut := np.exp(-rate * len(ages))) > 0.02
            and (last_age is not None or plus < len(numbers) or cut * own.sum() > 5)
        ):
            finding = (
                f"about {cut:.0%} of the fish should be older than {last}{where}, and leaving them out makes Z "
                "too high."
            )
            cautions.append(caution(finding, "Use every age, or a regression."))
        limits = np.maximum(rate + reach * error * np.array([-1, 1]), 0)
        labels = labels | {"first_age": first, "last_age": last}
        rows += [
            row_of(labels, "total_mortality", rate, error, limits),
            row_of(labels, "survival", survival, survival_error, np.exp(-limits)),
        ]
        panels.append(panel(group, np.flatnonzero(numbers), np.log(numbers[numbers > 0]), 1.0 * ages, fitted))
    finding = "It supposes steady recruitment and mortality, and equal selectivity at the ages used."
    if len(panels) == 1:
        finding = (
            "Z is {estimate:.3g} a year ({lower:.3g} to {upper:.3g}), from ages {first_age} to {last_age}. ".format(
                **rows[0]
            )
            + finding
        )
    chart = Chart(Axis("Age", whole=True), Axis("Log of the catch"), panels, note="The line spans the ages used.")
    tables = {"estimates": pd.DataFrame(rows)}
    return Analysis(
        _METHODS[method], finding, simulated, tables, {"catch_curve": chart}, cautions=(*whole.cautions, *cautions)
    )
