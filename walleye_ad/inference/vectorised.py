"""Whole searches and Hessians under `vmap`, shared out among the devices."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..errors import InputError
from .compile import jit
from .design import Design
from .objective import Objective, curvatures
from .optimise import Point, Search, minimise
from .problem import Problem
from .solve import MAX_STEPS, stages

Advice = Callable[[Design], tuple[np.ndarray, np.ndarray | None]]  # a start, and perhaps a metric

_WORKING_COPIES = 12  # of a problem's arrays, for its gradient and again for each direction of its Hessian


def _whole_fit(problem: Problem, search: Search, width: int) -> tuple[Point, Any]:
    """`search.free` and `search.tolerance` have a row for each phase. With a `width` of 0 there is no Hessian."""

    def phase(point: Point, stage: tuple[Any, Any]) -> tuple[Point, None]:
        left = search.max_steps - point.steps
        found = minimise(
            problem,
            search._replace(start=point.theta, free=stage[0], tolerance=stage[1], max_steps=left, memory=point.memory),
        )
        return found._replace(steps=point.steps + found.steps), None

    size = len(search.start)
    nothing = Point(search.start, jnp.zeros(()), jnp.zeros(size), jnp.zeros(()), jnp.zeros((), int), search.memory)
    point = jax.lax.scan(phase, nothing, (search.free, search.tolerance))[0]
    if not width:
        return point, None
    return point, jax.lax.map(
        partial(curvatures, problem, point.theta, point.memory), jnp.eye(size).reshape(-1, width, size)
    ).reshape(size, size)


def _on_each_device(problems: Problem, searches: Search, mesh: Mesh, width: int) -> tuple[Point, Any]:
    # With shard_map each device has its own loop, and waits only for its own slowest fit.
    split = PartitionSpec("fits")
    together = jax.vmap(partial(_whole_fit, width=width))
    return jax.shard_map(together, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(problems, searches)


whole_fits = jit(_on_each_device, static_argnames=("mesh", "width"))


def plan(objective: Objective, count: int, errors: bool, limit: float) -> tuple[int, int]:
    """How many fits each device takes at once within `limit` bytes, and the width of their Hessians' blocks."""
    width = min(objective.width, 4) if errors else 0
    size = len(objective.space.start)
    each = 8 * (objective.numbers * _WORKING_COPIES * (1 + width) + 6 * size**2)
    if each > limit:
        raise InputError(
            f"one fit needs about {each / 2**30:.2g} GB on its device, which is more than memory_gb allows."
        )
    wanted = -(-count // jax.local_device_count())
    return int(2 ** min(np.floor(np.log2(limit / each)), np.ceil(np.log2(wanted)))), width


def stacked(designs: Sequence[Design], advice: Advice, errors: bool) -> tuple[Problem, Search]:
    def search(design: Design) -> Search:
        start, metric = advice(design)
        free, tolerance = map(np.array, zip(*stages(design.space, errors), strict=True))
        return Objective(design, metric).search(start, free, tolerance, MAX_STEPS)

    pairs = [(design.problem, search(design)) for design in designs]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)


def search_together(
    designs: Sequence[Design], advice: Advice, errors: bool, limit: float
) -> list[tuple[Point, np.ndarray | None]]:
    """Where each search ends and, with `errors`, the Hessian there."""
    mesh = Mesh(np.array(jax.local_devices()), ("fits",))
    each, width = plan(Objective(designs[0]), len(designs), errors, limit)
    size, found = each * mesh.size, list[tuple[Point, np.ndarray | None]]()
    for first in range(0, len(designs), size):
        chosen = np.minimum(np.arange(first, first + size), len(designs) - 1)  # the last chunk is padded with repeats
        arguments = stacked([designs[i] for i in chosen], advice, errors)
        arguments = jax.device_put(arguments, NamedSharding(mesh, PartitionSpec("fits")))
        points, hessians = jax.device_get(whole_fits(*arguments, mesh=mesh, width=width))
        for i in range(min(size, len(designs) - first)):
            found.append((jax.tree.map(itemgetter(i), points).on_host(), None if hessians is None else hessians[i]))
    return found
