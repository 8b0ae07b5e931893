"""What a search needs of the function that it minimises."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...parameters.space import ParameterSpace
from ..flow import HOST
from ..programs.options import Tier
from ..programs.program import program
from ..task import Solution
from .bounds import Bounds
from .minimise import Point, Search, minimise

POINTS = 4  # the most that one call of `values` takes


def in_full(points: np.ndarray) -> tuple[np.ndarray, np.int64]:
    """The last two arguments of `compiled_values`."""
    return np.resize(points, (POINTS, points.shape[1])), np.int64(len(points))


@program(tier=Tier.TUNED)
def compiled_values(problem: Any, mode: Any, points: Array, count: Array) -> Array:
    """The objective at the first `count` points, for anything with a `value`."""

    def evaluate(point: Array, found: Array) -> Array:
        return found.at[point].set(problem.value(points[point], mode))

    return jax.lax.fori_loop(0, count, evaluate, jnp.zeros(len(points)))


class Objective(ABC):
    """Minus the log-likelihood and log prior, over the parameters of `space`. All its arrays are NumPy's."""

    def __init__(self, space: ParameterSpace, metric: np.ndarray | None) -> None:
        """`metric` is an inverse Hessian to start each search with, in place of the model's rough guess."""
        self.space, self.metric = space, metric
        self._remembered: tuple[np.ndarray, np.ndarray] | None = None
        self.mode: Any = None  # of any random effects, at the best point so far

    @property
    @abstractmethod
    def programs(self) -> Hashable:
        """Equal for objectives that run the same programs."""

    @abstractmethod
    def begin_compiling(self, *, hessian: bool) -> None:
        """Have the programs that a fit will need compiled or loaded side by side."""

    @abstractmethod
    def descend(self, theta: np.ndarray, mode: Any) -> tuple[Any, np.ndarray, Any]:
        """The value and gradient; and the mode of any random effects, which is searched for from `mode`."""

    @abstractmethod
    def _values(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray: ...

    def _search(self, search: Search, optimiser: Any) -> Point:
        return minimise(self.descend, search, flow=HOST)

    @abstractmethod
    def traceable(self, search: Search) -> tuple[Any, Search]:
        """This objective as a tree of arrays with `value`, `descend` and `curvature`, and the search to match."""

    def untraced(self, point: Point) -> Point:
        """A point that such a search found, as one of this objective."""
        return point

    def starting_at(self, whole: np.ndarray) -> np.ndarray:
        """This objective's part of a start for the model's whole vector."""
        return whole

    def whole_solution(self, solution: Solution) -> Solution:
        """A solution of this objective, as one over the model's whole vector."""
        endless = self.space.endless
        if not endless.any():
            return solution
        return replace(solution, free=solution.free | (endless != 0), side=solution.side + endless)

    @property
    def linked(self) -> np.ndarray:
        return self.space.linked

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        return self.space.magnitude(theta)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The objective at each of a few points, with infinity where it is undefined."""
        values = self._values(points)
        return np.where(np.isfinite(values), values, np.inf)

    def value(self, theta: np.ndarray) -> float:
        return float(self.values(theta[None])[0])

    @cached_property
    def first_metric(self) -> np.ndarray:
        if self.metric is not None:
            return self.metric
        sizes = np.where(self.linked | (self.space.start == 0), 1.0, np.abs(self.space.start))
        return np.diag(1 / (self.space.information + 1 / sizes**2))

    def search(self, theta: np.ndarray, free: np.ndarray, tolerance: Any, max_steps: int, patience: int = 50) -> Search:
        space = self.space
        guessed = np.bool_(self.metric is None and not space.information[space.free].all())
        bounds, longest = (
            Bounds(space.lower, space.upper) if space.bounded else None,
            np.where(self.linked, 2.0, np.inf),
        )
        limits = np.asarray(tolerance, float), np.int64(max_steps), np.int64(patience)
        return Search(theta, free, self.first_metric, guessed, longest, *limits, bounds, self.mode)

    def minimise(
        self, theta: np.ndarray, free: np.ndarray, tolerance: float, max_steps: int, optimiser: Any = None
    ) -> Point:
        # Another optimiser may climb for many steps on its way down.
        search = self.search(theta, free, tolerance, max_steps, 50 if optimiser is None else max_steps + 1)
        point = self._search(search, optimiser).on_host()
        if np.isfinite(point.value):
            self.mode = point.mode
        return point

    def point(self, theta: np.ndarray, free: np.ndarray) -> Point:
        """The value and gradient at `theta`."""
        return self.minimise(theta, free, 0.0, 0)._replace(theta=theta)

    def remember_hessian(self, theta: np.ndarray, hessian: np.ndarray) -> None:
        """Keep the Hessian of every parameter at a point, which has been worked out elsewhere."""
        self._remembered = theta, hessian

    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The exact Hessian of the free parameters, as differentiated: rounding leaves it not quite symmetric."""
        if self._remembered and np.array_equal(self._remembered[0], theta):
            return self._remembered[1][np.ix_(free, free)]
        return self._hessian(theta, free)
