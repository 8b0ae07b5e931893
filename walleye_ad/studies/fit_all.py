"""Fit a list of models."""

from collections import defaultdict
from collections.abc import Iterable

import jax

from ..errors import InputError
from ..inference.batch import Batching, Method, Pilot, fly_pilot, solve_all
from ..inference.compile import shape_of
from ..inference.design import Design
from ..inference.fit import Fit
from ..inference.model import AbstractModel
from ..io.digest import digest

_FEW = 16  # fewer models alike than this would not repay a pilot
_PILOTS = 3  # how many to try


def _pilot(designs: list[Design]) -> Pilot | None:
    """From the first design that converges, in an order set by their data and not by their places in the list."""
    if len(designs) < _FEW:
        return None
    keys = [digest([design.space.start, design.space.information]) for design in designs]
    if len(set(keys)) < len(keys):  # as for a user's model, whose start ignores its data. This is slower.
        keys = [key + digest(jax.device_get(jax.tree.leaves(d.problem))) for key, d in zip(keys, designs, strict=True)]
    ranked = [designs[number] for number in sorted(range(len(designs)), key=keys.__getitem__)]
    return next(filter(None, map(fly_pilot, ranked[:_PILOTS])), None)


def fit_all(
    models: Iterable[AbstractModel],
    *,
    errors: bool = True,
    method: Method = "auto",
    workers: int | None = None,
    memory_gb: float = 1.0,
) -> list[Fit]:
    """Fit each model, and return the fits in order. Models of one shape are compiled once.

    Each fit has its own status. A model that `fit` would refuse gives a fit that has not converged, and says why.

    Args:
        models: Any models, of one kind or several.
        errors: Whether to form each Hessian and give standard errors.
        method: "threads" keeps a CPU's cores busy, and "vmap" runs many fits at once on every device. "auto"
            takes the first on a CPU and the second on a GPU.
        workers: How many threads; by default enough to keep every core busy.
        memory_gb: How much of each device's memory "vmap" may use.
    """
    batching, given = Batching(method, workers, memory_gb), list(models)
    alike = defaultdict(list)
    for number, model in enumerate(given):
        if not isinstance(model, AbstractModel):
            raise InputError(f"item {number} of models is a {type(model).__name__}, not a model.")
        problem, space = model._design.problem, model._design.space
        slots = [cells.slot for cells in problem.parameters.cells.values()]
        alike[
            shape_of(problem),
            digest([jax.tree.leaves(slots), space.phase, space.lower, space.upper, space.free, space.integrated]),
        ].append(number)

    groups = [(numbers, _pilot([given[number]._design for number in numbers])) for numbers in alike.values()]
    if not batching.vectorised:  # those with no pilot need not be alike, and together they keep the cores busy
        loose = [number for numbers, pilot in groups if pilot is None for number in numbers]
        groups = [(loose, None), *((numbers, pilot) for numbers, pilot in groups if pilot)]
    fits: dict[int, Fit] = {}
    for numbers, pilot in groups:
        solutions = solve_all([given[number]._design for number in numbers], pilot, errors, batching)
        fits |= {n: given[n]._as_fit(solution, errors) for n, solution in zip(numbers, solutions, strict=True)}
    return [fits[number] for number in range(len(given))]
