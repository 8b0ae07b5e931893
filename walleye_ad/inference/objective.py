"""A problem's compiled programs, called with NumPy arrays."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from threading import Thread
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from ..parameters.links import Link
from ..parameters.space import ParameterSpace
from .compile import cores, jit, shape_of
from .optimise import Bounds, Point, Search, minimise
from .problem import Problem, Vector

_BLOCK_NUMBERS = 1_000_000  # data cells x directions that are differentiated at once, which bounds memory


def _parts(problem: Problem, theta: Vector) -> tuple[Array, dict[str, Array], Vector]:
    return problem.objective(theta), problem.log_likelihoods(theta), problem.parameters.log_prior(theta)


def _curvatures(problem: Problem, theta: Vector, directions: Float[Array, "direction parameter"]) -> Array:
    return jax.vmap(lambda direction: jax.jvp(jax.grad(problem.objective), (theta,), (direction,))[1])(directions)


_compiled_parts, _compiled_curvatures = jit(_parts), jit(_curvatures)
_compiled_minimise = jit(minimise, static_argnames="optimiser")
_hessians_begun: dict[Hashable, Thread] = {}


def in_blocks(program: Callable[[np.ndarray], Any], directions: np.ndarray, width: int) -> list:
    """A program's results for the rows of `directions`, `width` at a time and padded with zeros, on all cores."""
    padded = np.zeros((-(-max(len(directions), 1) // width) * width, directions.shape[1]))
    padded[: len(directions)] = directions
    blocks = np.split(padded, len(padded) // width)
    workers = min(cores(), len(blocks), 8)
    if workers == 1:
        return [program(block) for block in blocks]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(program, blocks))


class Objective:
    def __init__(self, problem: Problem, space: ParameterSpace) -> None:
        self.problem, self.space = jax.device_put(problem), space

    @cached_property
    def shape(self) -> Hashable:
        return shape_of(self.problem)

    @cached_property
    def width(self) -> int:
        """How many directions to differentiate in at once."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.problem))
        return int(np.clip(2 ** np.floor(np.log2(_BLOCK_NUMBERS / numbers)), 1, min(32, len(self.space.link) // 4)))

    @cached_property
    def linked(self) -> np.ndarray:
        """Which parameters are logs or logits, for which a step of 1 has a known size."""
        return self.space.link != Link.IDENTITY

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """A large change in each parameter."""
        return np.where(self.linked, 1.0, np.maximum(np.abs(theta), 1.0))

    def value(self, theta: np.ndarray) -> float:
        """The objective, with infinity where it is undefined."""
        value = float(_compiled_parts(self.problem, theta)[0])
        return value if np.isfinite(value) else np.inf

    def parts(self, theta: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """The log-likelihood of each component, and the log prior of each parameter."""
        _, components, prior = _compiled_parts(self.problem, theta)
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
        return jax.device_put(Search(None, None, metric, np.bool_(not informed), longest, None, None, None, bounds))

    def minimise(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        tolerance: float,
        max_steps: int,
        optimiser: optax.GradientTransformation | None = None,
    ) -> Point:
        patience = 50 if optimiser is None else max_steps + 1
        search = self._search._replace(start=theta, free=free, tolerance=tolerance, max_steps=max_steps, patience=patience)
        best = _compiled_minimise(self.problem, search, optimiser=optimiser)
        return Point(np.array(best.theta), float(best.value), np.array(best.gradient), float(best.largest), int(best.steps))

    def point(self, theta: np.ndarray, free: np.ndarray) -> Point:
        """The value and gradient at `theta`."""
        return self.minimise(theta, free, 0.0, 0)._replace(theta=theta)

    def _times_hessian(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return np.asarray(_compiled_curvatures(self.problem, theta, directions))

    def begin_compiling_hessian(self) -> Thread:
        """Compile the Hessian on another core, while this one compiles and runs the optimiser."""

        def compile_by_calling() -> None:
            with suppress(Exception):  # the caller meets the same error when it needs the Hessian
                self._times_hessian(self.space.start, np.zeros((self.width, len(self.space.start))))

        if self.shape not in _hessians_begun:
            thread = Thread(target=compile_by_calling)
            thread.start()
            _hessians_begun[self.shape] = thread
        return _hessians_begun[self.shape]

    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The exact Hessian of the free parameters, as differentiated: rounding leaves it not quite symmetric."""
        self.begin_compiling_hessian().join()
        blocks = in_blocks(lambda block: self._times_hessian(theta, block), np.eye(len(theta))[free], self.width)
        return np.concatenate(blocks)[: free.sum(), free]
