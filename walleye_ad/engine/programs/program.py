"""Functions that are compiled for each shape of their arguments: quickly at first, and well once that would pay."""

import gc
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial, update_wrapper
from itertools import count
from threading import Lock
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import jax
import numpy as np

from ..threads import in_batch
from .background import closing, in_background
from .executable import Executable, Pending, Recipe
from .options import Tier, chosen_tier, device_for, require_float64
from .room import is_crowded

T = TypeVar("T")
_MOST_SHAPES = 200  # that one program holds in memory
# Tuning takes about this many times as long as a quick compilation. It begins once running has cost as much, so the
# whole never takes over twice as long as the better choice would have.
_TUNING_COST = 4.0
_COPYING_COST = 30  # putting arrays on their device takes as long as handing them over this many times


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static(Generic[T]):
    """An argument that is no array. Each value of it has its own compilation."""

    value: T


def _shapes(leaves: Sequence[Any]) -> tuple[tuple, ...]:
    return tuple([(leaf.shape, leaf.dtype) for leaf in leaves])


def _flattened(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves], structure


def shape_of(tree: Any) -> Hashable:
    """Equal for trees of arrays that share a compilation."""
    leaves, structure = _flattened(tree)
    return structure, _shapes(leaves)


def on_device(tree: T) -> T:
    """For arrays that programs will be given many times. They are not bound to the CPU, so a batch may take them."""
    with jax.default_device(device_for(accelerated=False)):
        return jax.device_put(tree)


class _Entry:
    """A program at one shape, with the time that it has run."""

    def __init__(self, recipe: Recipe, tuned: Recipe | None) -> None:
        """`tuned` is what it gives way to, if it runs for long."""
        self.pending, self._tuned, self._seconds = Pending(recipe), tuned, 0.0
        self._executable: Executable | None = None

    def dispatch(self, leaves: list[Any]) -> Callable[[], Any]:
        """Set it running. The function that this returns waits for the results."""
        executable = self._executable = self._executable or self.pending.result()
        began = time.perf_counter()
        running = executable.run(*leaves)

        def results() -> Any:
            arrays = [np.asarray(each) for each in running]
            self._seconds += time.perf_counter() - began
            if self._seconds > _TUNING_COST * executable.cost and (recipe := self._tuned):
                self._tuned = None
                in_background(lambda: self._tune(recipe))
            return jax.tree.unflatten(executable.results, arrays)

        return results

    def _tune(self, recipe: Recipe) -> None:
        (pending := Pending(recipe)).begin()
        self._executable = pending.result()


class Program:
    """A function of trees of arrays, which gives NumPy arrays.

    If it is defined at the top of one of our modules, and its static arguments are plain, a later process loads it
    without tracing it.

    Args:
        function: What to compile.
        tier: By default it is quick, and is tuned in the background once it has run for long.
        barriers: For a long chain of derivatives, the lowest tier at which they repay the time that they take to place.
        serial: Whether it is a loop of small steps, with any barriers of its own, that should keep to one core.
        accelerated: Whether it is a batch, for a GPU if there is one. All else runs on the CPU.
    """

    def __init__(
        self,
        function: Callable,
        *,
        tier: Tier | None = None,
        barriers: Tier | None = None,
        serial: bool = False,
        accelerated: bool = False,
    ) -> None:
        update_wrapper(self, function)
        self.function, self._tier = function, tier
        self._barriers, self._serial, self._accelerated = barriers, serial, accelerated
        self._entries: dict[tuple[Recipe, bool], _Entry] = {}
        self._lock = Lock()
        _programs.add(self)

    def forget(self) -> None:
        """Let go of its executables. Any that is wanted again is loaded or compiled again."""
        with self._lock:
            self._entries = {}

    def _recipe(self, leaves: list[Any], structure: Any, tier: Tier | None) -> Recipe:
        shapes, device = _shapes(leaves), device_for(accelerated=self._accelerated)
        if self._accelerated:
            shardings = [getattr(leaf, "sharding", None) for leaf in leaves]
            shapes = tuple(s + (x,) * hasattr(x, "mesh") for s, x in zip(shapes, shardings, strict=True))
        barriers = self._barriers is not None and (tier or Tier.QUICK) >= self._barriers
        return Recipe(self.function, structure, shapes, device, tier or Tier.QUICK, barriers, self._serial)

    def _tier_for(self, wanted: Tier | None) -> Tier | None:
        return next((tier for tier in (chosen_tier(), wanted, self._tier) if tier is not None), None)

    def _entry(self, leaves: list[Any], structure: Any, wanted: Tier | None) -> _Entry:
        require_float64()
        tier = self._tier_for(wanted)
        recipe = self._recipe(leaves, structure, tier)
        if found := self._entries.get(key := (recipe, tier is None)):
            return found
        if is_crowded():
            _forget_programs()
        made = _Entry(recipe, self._recipe(leaves, structure, Tier.TUNED) if tier is None else None)
        with self._lock:
            entry = self._entries.setdefault(key, made)
            if len(self._entries) > _MOST_SHAPES:
                del self._entries[next(iter(self._entries))]
        if entry is made:
            entry.pending.begin()
        return entry

    def __call__(self, *arguments: Any, tier: Tier | None = None) -> Any:
        leaves, structure = _flattened(arguments)
        if together := in_batch.get():
            found = together(self.function, structure, leaves, structure.children()[0].num_leaves)
            if found is not NotImplemented:
                return found
        return self._entry(leaves, structure, tier).dispatch(leaves)()

    def begin(self, *arguments: Any, tier: Tier | None = None) -> None:
        """Have it compiled or loaded for such arguments, on another core."""
        if not (closing.is_set() or in_batch.get()):
            self._entry(*_flattened(arguments), tier)

    def given(self, *fixed: Any, tier: Tier | None = None) -> "Given":
        return Given(self.function, partial(self._entry, wanted=tier), fixed)


_programs = WeakSet[Program]()


def _forget_programs() -> None:
    for each in list(_programs):
        each.forget()
    jax.clear_caches()
    gc.collect()


class Given:
    """A program with its first arguments given, which saves time on each call. The rest must be arrays."""

    def __init__(self, function: Callable, entry_for: Callable[..., _Entry], fixed: tuple) -> None:
        self._function = function
        self._entry_for, self._fixed, self._leaves = entry_for, fixed, _flattened(fixed)[0]
        self._entries: dict[tuple, _Entry] = {}
        self._calls = count()

    def dispatch(self, *arrays: Any) -> Callable[[], Any]:
        """Set it running. The function that this returns waits for the results."""
        if together := in_batch.get():
            structure = jax.tree.structure((*self._fixed, *arrays))
            found = together(self._function, structure, [*self._leaves, *arrays], len(self._leaves))
            if found is not NotImplemented:
                return lambda: found
        if next(self._calls) == _COPYING_COST:
            self._leaves = on_device(self._leaves)
        if (shapes := _shapes(arrays)) not in self._entries:
            self._entries[shapes] = self._entry_for(*_flattened((*self._fixed, *arrays)))
        return self._entries[shapes].dispatch([*self._leaves, *arrays])

    def __call__(self, *arrays: Any) -> Any:
        return self.dispatch(*arrays)()


def program(**options: Any) -> Callable[[Callable], Program]:
    """A decorator, with the options of `Program`."""
    return lambda function: Program(function, **options)
