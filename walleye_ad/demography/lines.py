"""What the methods that fit a line share."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..io.table import Table, column_names
from ..labels import Layout, distinct
from ..models.rows import label_axis
from ..report.chart import COLOURS, INK, Mark, Panel


class Line(NamedTuple):
    """By least squares: the intercept and slope, their covariance, and the residuals' degrees of freedom."""

    beta: np.ndarray
    covariance: np.ndarray
    freedom: int

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray, weights: Any = 1.0) -> "Line":
        root = np.sqrt(weights * np.ones(len(x)))
        inverse = np.linalg.pinv(matrix := np.column_stack([root, root * x]))
        beta = inverse @ (root * y)
        return cls(beta, inverse @ inverse.T * np.square(root * y - matrix @ beta).sum() / (len(x) - 2), len(x) - 2)

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.beta[0] + self.beta[1] * x

    def reach(self, level: float) -> float:
        """Of its limits, in standard errors."""
        return float(stdtrit(self.freedom, 0.5 + level / 2))


def row_of(
    labels: dict[str, Any], quantity: str, estimate: float, se: float, limits: Sequence[float]
) -> dict[str, Any]:
    return {**labels, "quantity": quantity, "estimate": estimate, "se": se, "lower": min(limits), "upper": max(limits)}


def groups_of(table: Table, by: str | Sequence[str]) -> Iterator[tuple[dict[str, Any], str, Table]]:
    """Each group's labels, the same in words, and its rows."""
    if not len(table):
        raise table.fault("it has no rows.")
    table.expect(columns := column_names(by), None)
    axis = label_axis(table, columns, ["quantity"])
    first, member = distinct([at for _, at in axis], len(table))
    layout = Layout.of([(each, at[first]) for each, at in axis])
    for n, row in enumerate(first):
        yield {each.name: each.levels[at[row]] for each, at in axis}, layout.describe(n), table.subset(member == n)


def panel(title: str, x: np.ndarray, y: np.ndarray, along: np.ndarray, fitted: np.ndarray) -> Panel:
    return Panel(title, [Mark("line", along, fitted, COLOURS[0]), Mark("points", 1.0 * x, 1.0 * y, INK)])


def placed_in(group: str) -> str:
    return f" for {group}" * bool(group)
