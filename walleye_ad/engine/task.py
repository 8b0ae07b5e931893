"""What the engine is given to fit, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..parameters.space import ParameterSpace
from .problem import Problem


class ByYear(NamedTuple):
    """The structure of a model whose years meet only through a state, which its kernel reports."""

    states: int
    years: int
    year_of: np.ndarray  # the one year that each parameter acts in, or -1 if it acts in several


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    space: ParameterSpace
    by_year: ByYear | None = field(default=None, kw_only=True)
    # Worked out once for tasks that differ only in their data.
    kept: dict[str, Any] = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a fit, as arrays over the padded parameter vector."""

    theta: np.ndarray
    free: np.ndarray  # the parameters proper, those on a boundary included
    side: np.ndarray  # -1 on a lower boundary, 1 on an upper one, else 0
    gradient: np.ndarray
    objective: float
    max_gradient: float
    steps: int
    spread: np.ndarray | None  # as in Curvature; None where there are no standard errors
    flat: np.ndarray | None
    # "", or the first check that failed: "effects", "structure", "derivatives", "gradient", "minimum" or "identified"
    failure: str
    concerned: np.ndarray  # the parameters that the failure concerns, the most concerned first
    detail: str  # which derivative was wrong
    # Where effects are too many for `spread`: the standard error that each has left along all other directions.
    conditional: np.ndarray | None = None
    inflation: float = 1.0  # by which the variances in `spread` and `conditional` have been multiplied

    @property
    def own_spread(self) -> np.ndarray | None:
        """Directions that give the variance of anything that depends on no more than one such effect."""
        if self.spread is None or self.conditional is None:
            return self.spread
        return np.vstack([self.spread, self.conditional])
