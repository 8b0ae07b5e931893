"""The objective of a model with nothing to integrate out: for a single fit, and for many of one shape."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from .curvature.by_year import ByYear
from .curvature.dense import Dense
from .evaluator import Evaluator, value_and_gradient
from .programs.options import Tier, chosen_tier
from .programs.program import Static, shape_of
from .search.minimise import Optimiser, Point, Search, compiled_search
from .search.objective import Objective, compiled_values, in_full
from .task import Task


class Direct(Objective):
    """Only the derivatives are compiled, for a padded problem. The search runs in Python."""

    def __init__(self, task: Task, inverse_hessian: np.ndarray | None = None) -> None:
        super().__init__(task.space, inverse_hessian)
        self.task, self.evaluator = task, Evaluator(task.problem)
        self.structure: Dense | ByYear = task.structure if isinstance(task.structure, Dense) else Dense()

    @cached_property
    def programs(self) -> Hashable:
        return type(self), shape_of(self.evaluator.problem), chosen_tier()

    def begin_compiling(self, *, hessian: bool) -> None:
        self.evaluator.begin(value_and_gradient, self.space.start)
        if hessian:
            self.structure.begin_compiling(self.evaluator, self.space.start)

    def value_and_gradient(self, theta: np.ndarray, mode: None) -> tuple[float, np.ndarray, None]:
        value, gradient = self.evaluator.run(value_and_gradient, theta)
        return value[()], gradient[: len(theta)], None

    def _values(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.value_and_gradient(point, None)[0] for point in points])

    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.structure.hessian(self.evaluator, theta, free)


class Tuned(Direct):
    """The whole search is one program, tuned for the problem's own shape. It repays its compiling over many fits."""

    def __init__(self, task: Task, inverse_hessian: np.ndarray | None = None) -> None:
        super().__init__(task, inverse_hessian)
        self.evaluator = Evaluator(task.problem, padded=False, tier=Tier.TUNED)
        self.structure = task.structure

    def begin_compiling(self, *, hessian: bool) -> None:
        problem, space = self.task.problem, self.space
        compiled_search.begin(problem, self.search(space.start, space.free, 0.0, 0), Static(None))
        if hessian:
            self.structure.begin_compiling(self.evaluator, self.space.start)
        compiled_values.begin(problem, None, *in_full(space.start[None]))

    def _search(self, search: Search, optimiser: Optimiser) -> Point:
        return compiled_search(self.task.problem, search, Static(optimiser))

    def _values(self, points: np.ndarray) -> np.ndarray:
        return compiled_values(self.task.problem, None, *in_full(points))[: len(points)]
