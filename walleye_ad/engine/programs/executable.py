"""One function at one shape and tier: loaded from the store if it is there, and otherwise compiled and kept."""

import pickle
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from . import store
from .background import awaited, compiling, in_background
from .barriers import with_barriers
from .collector import collector_paused
from .keys import UnnamedError, digest, in_words, surroundings
from .options import Tier, compiler_options

# Calls out of a program: to LAPACK, which lowering must first set up, or to Python, which no file can hold.
_CALLS_OUT = re.compile(r"custom_call @(?!Sharding|SPMD|xla\.sdy)(\w+)")


class Recipe(NamedTuple):
    """All that makes one executable differ from another."""

    function: Callable
    structure: Any  # of its arguments, with their static parts
    leaves: tuple[tuple, ...]  # the shape and dtype of each array, and its sharding if it is shared out
    device: Any
    tier: Tier
    barriers: bool
    serial: bool

    @property
    def devices(self) -> list[Any]:
        shardings = [leaf[2] for leaf in self.leaves if len(leaf) > 2]
        return list(shardings[0].mesh.devices.flat) if shardings else [self.device]

    def key(self, computation: str) -> str:
        return digest(surroundings(self.devices), computation, self.leaves, self.tier, self.barriers, self.serial)

    def key_without_tracing(self) -> str | None:
        try:
            return self.key(in_words((self.function, self.structure)))
        except UnnamedError:
            return None


class Executable(NamedTuple):
    run: Callable[..., Sequence[Any]]  # from the arguments' leaves to the results'
    results: Any  # their structure
    cost: float  # the seconds that it took to trace and compile


def _lowered(recipe: Recipe) -> tuple[Any, Any]:
    """The traced program, over flat lists of arrays, and the structure of its results."""
    function, structures = with_barriers(recipe.function) if recipe.barriers else recipe.function, []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*jax.tree.unflatten(recipe.structure, leaves)))
        structures.append(structure)
        return results

    flat.__name__ = getattr(recipe.function, "__name__", "program")
    shapes = [jax.ShapeDtypeStruct(*leaf[:2], sharding=leaf[2] if leaf[2:] else None) for leaf in recipe.leaves]
    with jax.default_device(recipe.device):
        return jax.jit(flat).lower(*shapes), structures[0]


def _load(content: bytes | None, recipe: Recipe, results: Any = None) -> Executable | None:
    with suppress(Exception):  # such an entry is compiled again, and replaced
        (code, given, returned), skeleton, cost = pickle.loads(content or b"")
        run = serialize_executable.deserialize_and_load(code, given, returned, recipe.device.client, recipe.devices)
        return Executable(run, jax.tree.structure(skeleton) if results is None else results, cost)
    return None


def _keep(key: str, executable: Executable, with_results: bool) -> None:
    structure = executable.results
    skeleton = jax.tree.unflatten(structure, range(structure.num_leaves)) if with_results else None
    store.write(key, pickle.dumps((serialize_executable.serialize(executable.run), skeleton, executable.cost)))  # type: ignore[arg-type]


class Pending:
    """An executable on its way. Tracing is Python's work, and is the caller's; the rest is done on another core."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self._future = recipe, Future[Executable | None]()

    def begin(self) -> None:
        try:
            key = self.recipe.key_without_tracing() if store.folder() else None
            if key and (content := store.read(key)):
                in_background(lambda: self._future.set_result(_load(content, self.recipe)))
            else:
                self._compile(key)
        except BaseException:
            self._future.set_result(None)  # so that any other thread that waits will try for itself
            raise

    def _compile(self, key: str | None) -> None:
        recipe, began, future = self.recipe, time.perf_counter(), self._future
        with compiling(), collector_paused():
            lowered, results = _lowered(recipe)
        text = lowered.as_text() if store.folder() else None
        calls = _CALLS_OUT.findall(text or "")
        traced = key is None or bool(calls)
        if traced:  # the program's own text then stands for the function and all that it closes over
            key = None if text is None or any("callback" in call for call in calls) else recipe.key(digest(text))

        def finish() -> None:
            try:
                if traced and key and (loaded := _load(store.read(key), recipe, results)):
                    return future.set_result(loaded)
                with compiling():
                    options = compiler_options(
                        recipe.tier, recipe.device.platform, barriers=recipe.barriers, serial=recipe.serial
                    )
                    made = Executable(lowered.compile(options), results, time.perf_counter() - began)
            except Exception as error:
                return future.set_exception(error)
            future.set_result(made)
            return _keep(key, made, with_results=not traced) if key else None

        in_background(finish)

    def result(self) -> Executable:
        if (found := awaited(self._future)) is not None:
            return found
        again = Pending(self.recipe)
        again._compile(self.recipe.key_without_tracing() if store.folder() else None)
        self._future = again._future
        return self.result()
