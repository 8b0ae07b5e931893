"""Whole searches and Hessians under `vmap`, shared out among the devices."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ...errors import InputError
from ..evaluator import block_width, numbers_in
from ..flow import Mask
from ..programs.options import Tier
from ..programs.program import Static, program, shape_of
from ..search.minimise import Point, Search, Traceable, minimise
from ..search.objective import Objective
from ..solve import MAX_STEPS, stages

_WORKING_COPIES = 12  # of a problem's arrays, for its gradient and again for each direction of its Hessian


def _whole_fit(problem: Traceable, search: Search, width: int) -> tuple[Point, Array | None]:
    """`search.free` and `search.tolerance` have a row for each phase. With a `width` of 0 there is no Hessian."""

    def phase(point: Point, stage: tuple[Mask, np.ndarray]) -> tuple[Point, None]:
        left = search.max_steps - point.steps
        found = minimise(
            problem.value_and_gradient,
            search._replace(start=point.theta, free=stage[0], tolerance=stage[1], max_steps=left, mode=point.mode),
        )
        return found._replace(steps=point.steps + found.steps), None

    size = len(search.start)
    nothing = Point(search.start, np.float64(0), np.zeros(size), np.float64(0), 0, search.mode)
    point = jax.lax.scan(phase, nothing, (search.free, search.tolerance))[0]
    if not width:
        return point, None
    products = jax.vmap(partial(problem.hessian_product, jnp.asarray(point.theta), point.mode))
    return point, jax.lax.map(products, jnp.eye(size).reshape(-1, width, size)).reshape(size, size)


@program(tier=Tier.TUNED, accelerated=True)
def whole_fits(
    problems: Traceable, searches: Search, mesh: Static[Mesh], width: Static[int]
) -> tuple[Point, Array | None]:
    # With shard_map each device has its own loop, and waits only for its own slowest fit.
    split, together = PartitionSpec("fits"), jax.vmap(partial(_whole_fit, width=width.value))
    return jax.shard_map(together, mesh=mesh.value, in_specs=split, out_specs=split, check_vma=False)(
        problems, searches
    )


def plan(problem: Traceable, search: Search, count: int, errors: bool, limit: float) -> tuple[int, int]:
    """How many fits each device takes at once within `limit` bytes, and the width of their Hessians' blocks."""
    size, numbers = len(search.start), numbers_in(problem) * getattr(problem, "probes", 1) + numbers_in(search.mode)
    width = min(block_width(numbers, size), 4) if errors else 0
    each = 8 * (numbers * _WORKING_COPIES * (1 + width) + 6 * size**2)
    if each > limit:
        raise InputError(
            f"one fit needs about {each / 2**30:.2g} GB on its device, which is more than memory_gb allows."
        )
    wanted = -(-count // jax.local_device_count())
    return int(2 ** min(np.floor(np.log2(limit / each)), np.ceil(np.log2(wanted)))), width


def in_phases(objective: Objective, start: np.ndarray, errors: bool) -> tuple[Traceable, Search]:
    free, tolerance = map(np.array, zip(*stages(objective.space, errors), strict=True))
    return objective.traceable(objective.search(start, free, tolerance, MAX_STEPS))


def stacked(fits: Sequence[tuple[Traceable, Search]]) -> tuple[Traceable, Search]:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *fits)


def search_together(begun: Sequence[tuple[Objective, np.ndarray]], errors: bool, limit: float) -> list[Point]:
    """Where each objective's search ends, from its start. With `errors`, each is left knowing its Hessian there."""
    mesh, fits = Mesh(np.array(jax.local_devices()), ("fits",)), [in_phases(*each, errors) for each in begun]
    alike, found = defaultdict[Hashable, list[int]](list), {}
    for number, fit in enumerate(fits):  # the pattern of random effects can differ with the data
        alike[shape_of(fit)].append(number)
    for numbers in alike.values():
        each, width = plan(*fits[numbers[0]], len(numbers), errors, limit)
        for first in range(0, len(numbers), size := each * mesh.size):
            chosen = numbers[first : first + size]
            arguments = stacked([fits[number] for number in np.resize(chosen, size)])  # the last has repeats
            arguments = jax.device_put(arguments, NamedSharding(mesh, PartitionSpec("fits")))
            points, hessians = whole_fits(*arguments, Static(mesh), Static(width))
            for row, number in enumerate(chosen):
                objective = begun[number][0]
                found[number] = point = objective.untraced(jax.tree.map(itemgetter(row), points).on_host())
                objective.mode = point.mode
                if errors:
                    objective.remember_hessian(point.theta, hessians[row])
    return [found[number] for number in range(len(fits))]
