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
from .compile import jit, on_device, shape_of
from .design import Design
from .optimise import Bounds, Point, Search, minimise
from .problem import Problem, Vector
from .threads import begin, finish, in_blocks

_BLOCK_NUMBERS = 1_000_000  # data cells x directions that are differentiated at once, which bounds memory
POINTS = 4  # the most that one call evaluates


def _parts(problem: Problem, points: Float[Array, "point parameter"], count: Array) -> tuple[Array, Any]:
    """The objective at the first `count` points, and its parts at the last of them."""

    @jax.jit  # so that it is traced once
    def parts(theta: Vector) -> tuple[Array, Any]:
        prediction = problem.predict(theta)
        return problem.score(theta, prediction), (
            problem.log_likelihoods(prediction),
            problem.parameters.log_prior(theta),
        )

    def evaluate(point: Array, found: tuple[Array, Any]) -> tuple[Array, Any]:
        value, rest = parts(points[point])
        return found[0].at[point].set(value), rest

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(parts, points[0])[1])
    return jax.lax.fori_loop(0, count, evaluate, (jnp.zeros(len(points)), nothing))


def _curvatures(problem: Problem, theta: Vector, directions: Float[Array, "direction parameter"]) -> Array:
    return jax.vmap(lambda direction: jax.jvp(jax.grad(problem.objective), (theta,), (direction,))[1])(directions)


_compiled_parts, _compiled_curvatures = jit(_parts), jit(_curvatures)
_compiled_minimise = jit(minimise, static_argnames="optimiser")


class Objective:
    def __init__(self, design: Design) -> None:
        self.problem, self.space, self._by_year = on_device(design.problem), design.space, design.by_year

    @cached_property
    def shape(self) -> Hashable:
        return shape_of(self.problem)

    @cached_property
    def width(self) -> int:
        """How many directions to differentiate in at once."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.problem))
        return int(np.clip(2 ** np.floor(np.log2(_BLOCK_NUMBERS / numbers)), 1, min(64, len(self.space.link) // 4)))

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
        return _compiled_parts(self.problem, padded, len(points))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The objective at each of a few points, with infinity where it is undefined."""
        values = np.asarray(self._evaluate(points)[0])[: len(points)]
        return np.where(np.isfinite(values), values, np.inf)

    def value(self, theta: np.ndarray) -> float:
        return float(self.values(theta[None])[0])

    def parts(self, theta: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """The log-likelihood of each component, and the log prior of each parameter."""
        components, prior = self._evaluate(theta[None])[1]
        return {name: float(value) for name, value in components.items()}, np.asarray(prior)

    @cached_property
    def _search(self) -> Search:
        """The settings that every search shares."""
        space = self.space
        informed = bool(space.information[space.free].all())
        sizes = np.where(self.linked | (space.start == 0), 1.0, np.abs(space.start))
        metric = np.diag(1 / (space.information + 1 / sizes**2))
        bounded = np.isfinite(space.lower).any() or np.isfinite(space.upper).any()
        bounds = Bounds(space.lower, space.upper) if bounded else None
        longest = np.where(self.linked, 2.0, np.inf)
        return Search(None, None, metric, np.bool_(not informed), longest, None, None, None, bounds)

    def minimise(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        tolerance: float,
        max_steps: int,
        optimiser: optax.GradientTransformation | None = None,
    ) -> Point:
        patience = 50 if optimiser is None else max_steps + 1
        search = self._search._replace(
            start=theta, free=free, tolerance=tolerance, max_steps=max_steps, patience=patience
        )
        best = _compiled_minimise(self.problem, search, optimiser=optimiser)
        return Point(
            np.array(best.theta),
            float(best.value),
            np.array(best.gradient),
            float(best.largest),
            int(best.steps),
        )

    def point(self, theta: np.ndarray, free: np.ndarray) -> Point:
        """The value and gradient at `theta`."""
        return self.minimise(theta, free, 0.0, 0)._replace(theta=theta)

    def _hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        if self._by_year is not None:
            return by_year.hessian(self.problem, theta, free, self._by_year, self.width)
        directions = np.eye(len(theta))[free]
        return in_blocks(partial(_compiled_curvatures, self.problem, theta), directions, self.width)[:, free]

    def begin_compiling(self, *, hessian: bool) -> None:
        """Compile the other programs on other cores, while this one compiles and runs the optimiser."""
        start = self.space.start
        if hessian:
            begin(("hessian", self.shape), partial(self._hessian, start, np.arange(len(start)) == 0))
        begin(("values", self.shape), partial(_compiled_parts, self.problem, np.zeros((POINTS, len(start))), 0))

    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The exact Hessian of the free parameters, as differentiated: rounding leaves it not quite symmetric."""
        finish(("hessian", self.shape))
        return self._hessian(theta, free)
