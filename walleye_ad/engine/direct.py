"""The objective of a model with nothing to integrate out: for a single fit, and for many of one shape."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from .curvature import by_year
from .evaluator import Evaluator, hessian_products, value_and_gradient
from .problem import Problem
from .programs.options import Tier, chosen_tier
from .programs.program import Static, shape_of
from .search.minimise import Point, Search, compiled_search
from .search.objective import Objective, compiled_values, in_full
from .task import Task
from .threads import in_blocks


class Direct(Objective):
    """Only the derivatives are compiled, for a padded problem. The search runs in Python."""

    def __init__(self, task: Task, metric: np.ndarray | None = None) -> None:
        super().__init__(task.space, metric)
        self.task, self.evaluator = task, Evaluator(task.problem)

    @cached_property
    def programs(self) -> Hashable:
        return type(self), shape_of(self.evaluator.problem), chosen_tier()

    def _begin_hessian(self) -> None:
        start = self.space.start
        self.evaluator.begin(hessian_products, start, np.zeros((self.evaluator.width, len(start))))

    def begin_compiling(self, *, hessian: bool) -> None:
        self.evaluator.begin(value_and_gradient, self.space.start)
        if hessian:
            self._begin_hessian()

    def traceable(self, search: Search) -> tuple[Problem, Search]:
        return self.task.problem, search

    def descend(self, theta: np.ndarray, mode: None) -> tuple[Any, np.ndarray, None]:
        value, gradient = self.evaluator.run(value_and_gradient, theta)
        return value[()], gradient[: len(theta)], None

    def _values(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.descend(point, None)[0] for point in points])

    def _hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        def products(directions: np.ndarray) -> np.ndarray:
            return self.evaluator.run(hessian_products, theta, directions)

        return in_blocks(products, np.eye(len(theta))[free], self.evaluator.width)[:, np.flatnonzero(free)]


class Tuned(Direct):
    """The whole search is one program, tuned for the problem's own shape. It repays its compiling over many fits."""

    def __init__(self, task: Task, metric: np.ndarray | None = None) -> None:
        super().__init__(task, metric)
        self.evaluator = Evaluator(task.problem, padded=False, tier=Tier.TUNED)

    def _begin_hessian(self) -> None:
        if self.task.by_year is None:
            super()._begin_hessian()
        else:
            by_year.begin_compiling(self.task.problem, self.space.start, self.task.by_year, self.evaluator.width)

    def begin_compiling(self, *, hessian: bool) -> None:
        problem, space = self.task.problem, self.space
        compiled_search.begin(problem, self.search(space.start, space.free, 0.0, 0), Static(None))
        if hessian:
            self._begin_hessian()
        compiled_values.begin(problem, None, *in_full(space.start[None]))

    def _search(self, search: Search, optimiser: Any) -> Point:
        return compiled_search(self.task.problem, search, Static(optimiser))

    def _values(self, points: np.ndarray) -> np.ndarray:
        return compiled_values(self.task.problem, None, *in_full(points))[: len(points)]

    def _hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        if self.task.by_year is None:
            return super()._hessian(theta, free)
        return by_year.hessian(self.task.problem, theta, free, self.task.by_year, self.evaluator.width)
