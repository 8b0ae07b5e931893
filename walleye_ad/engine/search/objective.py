"""What a search needs of the function that it minimises."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...parameters.space import ParameterSpace
from ..flow import HOST
from ..programs.options import Tier
from ..programs.program import program
from ..solution import Solution
from .bounds import Bounds
from .minimise import InnerMode, Optimiser, Point, Search, Traceable, minimise

POINTS = 4  # the most that one call of `values` takes


def in_full(points: np.ndarray) -> tuple[np.ndarray, np.int64]:
    """The last two arguments of `compiled_values`."""
    return np.resize(points, (POINTS, points.shape[1])), np.int64(len(points))


@program(tier=Tier.TUNED)
def compiled_values(problem: Traceable, mode: InnerMode, points: Array, count: Array) -> Array:
    """The objective at the first `count` points."""

    def evaluate(point: Array, found: Array) -> Array:
        return found.at[point].set(problem.value(points[point], mode))

    return jax.lax.fori_loop(0, count, evaluate, jnp.zeros(len(points)))


class Objective(ABC):
    """Minus the log-likelihood and log prior, over the parameters of `space`. All its arrays are NumPy's."""

    def __init__(self, space: ParameterSpace, inverse_hessian: np.ndarray | None) -> None:
        """`inverse_hessian` is an inverse Hessian to start each search with, in place of the model's rough guess."""
        self.space, self.inverse_hessian = space, inverse_hessian
        self.mode: InnerMode = None

    @property
    @abstractmethod
    def programs(self) -> Hashable:
        """Equal for objectives that run the same programs."""

    @abstractmethod
    def begin_compiling(self, *, hessian: bool) -> None:
        """Have the programs that a fit will need compiled or loaded side by side."""

    @abstractmethod
    def value_and_gradient(self, theta: np.ndarray, mode: InnerMode) -> tuple[float, np.ndarray, InnerMode]:
        """The value and gradient; and the mode of any random effects, which is searched for from `mode`."""

    @abstractmethod
    def _values(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The exact Hessian of the free parameters, as differentiated: rounding leaves it not quite symmetric."""

    def _search(self, search: Search, optimiser: Optimiser) -> Point:
        return minimise(self.value_and_gradient, search, flow=HOST)

    @property
    def steps_between_hessians(self) -> int:
        """After so many, a search does well to go on from the exact Hessian. 0 for never."""
        return 0

    def starting_at(self, whole: np.ndarray) -> np.ndarray:
        """This objective's part of a start for the model's whole vector."""
        return whole

    def whole_solution(self, solution: Solution) -> Solution:
        """A solution of this objective, as one over the model's whole vector."""
        endless = self.space.endless
        if not endless.any():
            return solution
        return replace(solution, free=solution.free | (endless != 0), active_bounds=solution.active_bounds + endless)

    @property
    def linked(self) -> np.ndarray:
        return self.space.linked

    @cached_property
    def longest(self) -> np.ndarray:
        """As `BFGS` takes it. A parameter whose information is known has steps of the right size already."""
        return np.where(self.linked, 2.0, np.where(self.space.information > 0, np.inf, 0.0))

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        return self.space.magnitude(theta)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The objective at each of a few points, with infinity where it is undefined."""
        values = self._values(points)
        return np.where(np.isfinite(values), values, np.inf)

    def value(self, theta: np.ndarray) -> float:
        return float(self.values(theta[None])[0])

    @property
    def first_inverse_hessian(self) -> np.ndarray:
        if self.inverse_hessian is not None:
            return self.inverse_hessian
        sizes = np.where(self.linked | (self.space.start == 0), 1.0, np.abs(self.space.start))
        return np.diag(1 / (self.space.information + 1 / sizes**2))

    def search(
        self, theta: np.ndarray, free: np.ndarray, tolerance: float | np.ndarray, max_steps: int, patience: int = 50
    ) -> Search:
        space = self.space
        guessed = np.bool_(self.inverse_hessian is None and not space.information[space.free].all())
        bounds = Bounds(space.lower, space.upper) if space.bounded else None
        limits = np.asarray(tolerance, float), np.int64(max_steps), np.int64(patience)
        return Search(theta, free, self.first_inverse_hessian, guessed, self.longest, *limits, bounds, self.mode)

    def minimise(
        self, theta: np.ndarray, free: np.ndarray, tolerance: float, max_steps: int, optimiser: Optimiser = None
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
