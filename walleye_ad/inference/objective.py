"""A problem's compiled programs, called with NumPy arrays."""

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..parameters.links import Link
from . import by_year
from .compile import jit, jit_serial, jit_unfused, on_device, quick, shape_of
from .design import Design
from .marginal import Marginal
from .optimise import Bounds, Point, Search, minimise
from .problem import Problem, Vector
from .threads import begin, finish, in_blocks

_BLOCK_NUMBERS = 1_000_000  # data cells x directions that are differentiated at once, which bounds memory
POINTS = 4  # the most that one call evaluates


def _parts(problem: Problem, memory: Any, points: Float[Array, "point parameter"], count: Array) -> tuple[Array, Any]:
    """The objective at the first `count` points, and its parts at the last of them."""

    @jax.jit  # so that it is traced once
    def parts(theta: Vector) -> tuple[Array, Any]:
        return problem.parts(theta, memory)

    def evaluate(point: Array, found: tuple[Array, Any]) -> tuple[Array, Any]:
        value, rest = parts(points[point])
        return found[0].at[point].set(value), rest

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(parts, points[0])[1])
    return jax.lax.fori_loop(0, count, evaluate, (jnp.zeros(len(points)), nothing))


def curvatures(problem: Problem, theta: Vector, memory: Any, directions: Float[Array, "direction parameter"]) -> Array:
    return jax.vmap(partial(problem.curvature, theta, memory))(directions)


_compiled_parts, _compiled_curvatures = jit(_parts), jit_unfused(curvatures)
_compiled_minimise = jit_serial(minimise, static_argnames="optimiser")


class Objective:
    def __init__(self, design: Design, metric: np.ndarray | None = None) -> None:
        """`metric` is an inverse Hessian to start each search with, in place of the model's rough guess."""
        self.design, self.space, self._metric = design, design.space, metric
        self._remembered: tuple[np.ndarray, np.ndarray] | None = None
        self._memory = design.memory

    @cached_property
    def problem(self) -> Problem:
        return on_device(self.design.problem)

    @cached_property
    def numbers(self) -> int:
        """A measure of the memory that one evaluation takes."""
        problem: Any = self.design.problem
        probes = problem.shape.colours if isinstance(problem, Marginal) and problem.squares is None else 1
        return sum(leaf.size * probes for leaf in jax.tree.leaves(problem)) + sum(
            leaf.size for leaf in jax.tree.leaves(self._memory)
        )

    @cached_property
    def shape(self) -> Hashable:
        return shape_of(self.problem), quick()

    @cached_property
    def width(self) -> int:
        """How many directions to differentiate in at once."""
        return int(
            np.clip(2 ** np.floor(np.log2(_BLOCK_NUMBERS / self.numbers)), 1, min(64, len(self.space.link) // 4))
        )

    @cached_property
    def linked(self) -> np.ndarray:
        """Which parameters are logs or logits, for which a step of 1 has a known size."""
        return self.space.link != Link.IDENTITY

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """A large change in each parameter."""
        return np.where(self.linked, 1.0, np.maximum(np.abs(theta), 1.0))

    def _evaluate(self, points: np.ndarray) -> tuple[Array, Any]:
        finish(("values", self.shape))
        padded = np.zeros((POINTS, points.shape[1]))
        padded[: len(points)] = points
        return _compiled_parts(self.problem, self._memory, padded, len(points))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The objective at each of a few points, with infinity where it is undefined."""
        values = np.asarray(self._evaluate(points)[0])[: len(points)]
        return np.where(np.isfinite(values), values, np.inf)

    def value(self, theta: np.ndarray) -> float:
        return float(self.values(theta[None])[0])

    def parts(self, theta: np.ndarray) -> Any:
        """What the problem's `parts` gives beside the objective."""
        return jax.device_get(self._evaluate(theta[None])[1])

    @cached_property
    def first_metric(self) -> np.ndarray:
        if self._metric is not None:
            return self._metric
        sizes = np.where(self.linked | (self.space.start == 0), 1.0, np.abs(self.space.start))
        return np.diag(1 / (self.space.information + 1 / sizes**2))

    def search(self, theta: np.ndarray, free: np.ndarray, tolerance: Any, max_steps: int, patience: int = 50) -> Search:
        space = self.space
        guessed = np.bool_(self._metric is None and not space.information[space.free].all())
        bounded = np.isfinite(space.lower).any() or np.isfinite(space.upper).any()
        bounds, longest = Bounds(space.lower, space.upper) if bounded else None, np.where(self.linked, 2.0, np.inf)
        return Search(
            theta, free, self.first_metric, guessed, longest, tolerance, max_steps, patience, bounds, self._memory
        )

    def minimise(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        tolerance: float,
        max_steps: int,
        optimiser: optax.GradientTransformation | None = None,
    ) -> Point:
        search = self.search(theta, free, tolerance, max_steps)
        if optimiser is not None:  # it may climb for many steps on its way down
            search = search._replace(patience=max_steps + 1)
        point = _compiled_minimise(self.problem, search, optimiser=optimiser).on_host()
        if np.isfinite(point.value):
            self._memory = point.memory
        return point

    def point(self, theta: np.ndarray, free: np.ndarray) -> Point:
        """The value and gradient at `theta`."""
        return self.minimise(theta, free, 0.0, 0)._replace(theta=theta)

    def products(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian times each row."""
        return in_blocks(partial(_compiled_curvatures, self.problem, theta, self._memory), directions, self.width)

    def _hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        if self.design.by_year is not None:
            return by_year.hessian(self.problem, theta, free, self.design.by_year, self.width)
        return self.products(theta, np.eye(len(theta))[free])[:, free]

    def begin_compiling(self, *, hessian: bool) -> None:
        """Compile the other programs on other cores, while this one compiles and runs the optimiser."""
        start = self.space.start
        if hessian:
            begin(("hessian", self.shape), partial(self._hessian, start, np.arange(len(start)) == 0))
        begin(
            ("values", self.shape),
            partial(_compiled_parts, self.problem, self._memory, np.zeros((POINTS, len(start))), 0),
        )

    def remember_hessian(self, theta: np.ndarray, hessian: np.ndarray) -> None:
        """Keep the Hessian of every parameter at a point, which has been worked out elsewhere."""
        self._remembered = theta, hessian

    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The exact Hessian of the free parameters, as differentiated: rounding leaves it not quite symmetric."""
        if self._remembered and np.array_equal(self._remembered[0], theta):
            return self._remembered[1][np.ix_(free, free)]
        if self._memory is not None:
            self.point(theta, free)  # which leaves the effects at their mode
        finish(("hessian", self.shape))
        return self._hessian(theta, free)
