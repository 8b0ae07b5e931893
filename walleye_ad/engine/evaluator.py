"""A problem as its programs take it: padded so that it shares them, or at its own shape."""

import json
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .padding import LEAST, Padding
from .problem import Problem, Smooth, Vector, hessian_product, with_gradient
from .programs import store
from .programs.keys import digest
from .programs.options import Tier
from .programs.program import Program, program
from .threads import in_batch

_BLOCK_NUMBERS = 1_000_000  # data cells x directions that are differentiated at once, which bounds memory
BATCH_WIDTH = 4  # directions, for a fit that shares its device with many others
_MOST_SIZES = 12
_sizes_used: dict[str, list[dict[str, int]]] = {}  # the earliest first, so that a problem's choice never changes


@program(barriers=Tier.TUNED)
def value_and_gradient(problem: Smooth, theta: Vector) -> tuple[Array, Vector]:
    return with_gradient(problem, theta)


@program(barriers=Tier.TUNED)
def hessian_products(problem: Smooth, theta: Vector, directions: Float[Array, "direction parameter"]) -> Array:
    return jax.vmap(partial(hessian_product, problem, theta))(directions)


@program()
def outcome(problem: Problem, theta: Vector) -> dict[str, Any]:
    """Each component's log-likelihood, and for each source its residuals under the name of its measure."""
    prediction = problem.predict(theta)
    compared = {name: {each.measure: each.compare(problem.observed[name])} for name, each in prediction.data.items()}
    return {"log_likelihoods": problem.log_likelihoods(prediction), "compared": compared}


def numbers_in(tree: Any) -> int:
    """A measure of the memory that one evaluation takes."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def block_width(numbers: int, parameters: int) -> int:
    """How many directions to differentiate in at once."""
    return int(np.clip(2 ** np.floor(np.log2(_BLOCK_NUMBERS / numbers)), 1, min(64, parameters // 4)))


def _padded(problem: Problem, any_rules: bool) -> Problem:
    """To the sizes of an earlier problem of its kind if they will serve, since that one's programs are compiled."""
    padding = partial(Padding, any_rules=any_rules)
    own = problem.padded(fresh := padding({}))
    if not fresh.sizes:
        return own
    # Problems are of a kind if they are the same but for these sizes, and so the same at the least of them.
    least = problem.padded(padding(dict.fromkeys(fresh.sizes, LEAST)))
    kind = digest("sizes", type(problem.kernel).__name__, [np.shape(leaf) for leaf in jax.tree.leaves(least)])
    if kind not in _sizes_used:
        _sizes_used[kind] = json.loads(store.read(kind) or b"[]")
    used = _sizes_used[kind]
    for sizes in used:
        if sizes.keys() == fresh.sizes.keys() and fresh.served_by(sizes):
            return own if sizes == fresh.sizes else problem.padded(padding(sizes))
    _sizes_used[kind] = [*used, fresh.sizes][-_MOST_SIZES:]
    store.write(kind, json.dumps(_sizes_used[kind]).encode())
    return own


class Evaluator:
    """Runs programs whose arguments are the problem and then vectors, or blocks of them, over its parameters."""

    def __init__(
        self, problem: Problem, *, padded: bool = True, any_rules: bool = True, tier: Tier | None = None
    ) -> None:
        self._problem, self._is_padded, self.tier = problem, padded, tier
        self._any_rules = any_rules
        self._given: dict[Program, Callable[..., Any]] = {}

    @cached_property
    def problem(self) -> Problem:
        return _padded(self._problem, self._any_rules) if self._is_padded else self._problem

    @cached_property
    def width(self) -> int:
        # Quick programs gain from wide blocks, and tuned ones from those that stay in the processor's cache.
        numbers = numbers_in(self.problem) // (1 if self.tier is Tier.TUNED else 4)
        width = block_width(numbers, len(self.problem.parameters.link))
        return min(width, BATCH_WIDTH) if in_batch.get() else width

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """With the padding that the problem's vector has."""
        longer = np.zeros((*rows.shape[:-1], len(self.problem.parameters.link)))
        longer[..., : rows.shape[-1]] = rows
        return longer

    def begin(self, program: Program, *vectors: np.ndarray) -> None:
        program.begin(self.problem, *map(self.vectors, vectors), tier=self.tier)

    def run(self, program: Program, *vectors: np.ndarray) -> Any:
        """Its results are padded as the problem is."""
        if program not in self._given:
            self._given[program] = program.given(self.problem, tier=self.tier)
        return self._given[program](*map(self.vectors, vectors))
