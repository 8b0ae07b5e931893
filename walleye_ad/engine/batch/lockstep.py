"""Many fits in step on an accelerator, with each of their programs run for all of them at once.

Every fit runs the same code as it would alone, as a coroutine that pauses whenever it calls a program. Once all have
paused, the call that most are waiting on is made under `vmap`, shared out among the devices. So drawing the data, the
search, the boundaries, the polishing, the checks and the errors take as many calls for a thousand fits as for the
slowest one, and `converged` means just what it does for a single fit.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from greenlet import getcurrent, greenlet
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...errors import InputError
from ..evaluator import BATCH_WIDTH, numbers_in
from ..programs.options import Tier
from ..programs.program import Static, program
from ..task import Task
from ..threads import in_batch

_WORKING_COPIES = 12  # of a problem's arrays, for its gradient and again for each direction of its Hessian
_LEAST_SHARED = 64  # numbers in an array, for it to be sent once and not for each fit
_FEW, _PATIENCE = 1 / 32, 100  # once so few of a chunk are left for so many calls, they finish on the CPU
_SPLIT = PartitionSpec("fits")


class _Call(NamedTuple):
    function: Callable
    structure: Any
    leaves: list[Any]
    lasting: int  # how many of the first leaves the fit will give again, as it does its data

    @property
    def kind(self) -> Hashable:
        return self.function, self.structure, tuple([(leaf.shape, leaf.dtype) for leaf in self.leaves])


@program(tier=Tier.TUNED, accelerated=True)
def for_all(called: Static[tuple], mesh: Static[Mesh], arrays: list[Any], rows: Any) -> Any:
    """A function for each column of `rows`, which says where its leaves lie in those arrays that are not shared."""
    function, structure, shared = called.value

    def one(_: Any, *leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    leaves = [array if same else array[row] for array, row, same in zip(arrays, rows, shared, strict=True)]
    each = jax.vmap(one, (0, *(None if same else 0 for same in shared)))
    specs = (_SPLIT, *(PartitionSpec() if same else _SPLIT for same in shared))
    # With shard_map each device has its own loops, and waits only for its own slowest fit.
    return jax.shard_map(each, mesh=mesh.value, in_specs=specs, out_specs=_SPLIT, check_vma=False)(rows[0], *leaves)


def chunk_size(task: Task, count: int, errors: bool, limit: float) -> int:
    """How many fits all the devices take at once, within `limit` bytes on each."""
    space, devices = task.space, jax.local_device_count()
    numbers = numbers_in(task.problem) * (4 if space.integrated.any() else 1)
    each = 8 * (numbers * _WORKING_COPIES * (1 + BATCH_WIDTH * errors) + 6 * int((~space.integrated).sum()) ** 2)
    if each > limit:
        raise InputError(
            f"one fit needs about {each / 2**30:.2g} GB on its device, which is more than memory_gb allows."
        )
    return devices * int(2 ** min(np.floor(np.log2(limit / each)), np.ceil(np.log2(-(-count // devices)))))


class _Chunk:
    def __init__(self, width: int) -> None:
        self.width, self.mesh = width, Mesh(np.array(jax.local_devices()), ("fits",))
        self._shared: dict[Hashable, tuple[bool, ...]] = {}
        # What is on the devices already, by the identity of its leaf: that leaf, the array, and its row there.
        self._held: dict[tuple[int, bool], tuple[Any, Any, int]] = {}

    def _on_devices(self, calls: Sequence[_Call], shared: Sequence[bool]) -> tuple[list[Any], np.ndarray]:
        """Spare places repeat the calls. All that is not there yet goes in one transfer."""
        order, arrays, fresh = np.resize(np.arange(len(calls)), self.width), list[Any](), {}
        rows = np.tile(np.arange(self.width), (len(shared), 1))
        for place, same in enumerate(shared):
            leaves = [call.leaves[place] for call in calls]
            held = [self._held.get((id(leaf), same)) for leaf in leaves]
            if held[0] and all(each and each[1] is held[0][1] for each in held):
                rows[place] = np.array([each[2] for each in held if each])[order]
            else:
                fresh[place] = leaves[0] if same else np.stack(leaves)[order]
            arrays.append(held[0] and held[0][1])
        shardings = [NamedSharding(self.mesh, PartitionSpec() if shared[place] else _SPLIT) for place in fresh]
        for place, array in zip(fresh, jax.device_put([*fresh.values()], shardings), strict=True):
            arrays[place] = array
            for row, call in enumerate(calls if place < calls[0].lasting else ()):
                self._held[id(call.leaves[place]), shared[place]] = call.leaves[place], array, row
        return arrays, rows

    def _answers(self, kind: Hashable, calls: Sequence[_Call]) -> list[Any]:
        first = calls[0]
        earlier = self._shared.get(kind) or [len(calls) > 1 and leaf.size >= _LEAST_SHARED for leaf in first.leaves]
        self._shared[kind] = shared = tuple(
            bool(was) and all(call.leaves[place] is first.leaves[place] for call in calls)
            for place, was in enumerate(earlier)
        )
        called = Static((first.function, first.structure, shared))
        leaves, structure = jax.tree.flatten(for_all(called, Static(self.mesh), *self._on_devices(calls, shared)))
        return [jax.tree.unflatten(structure, [leaf[row] for leaf in leaves]) for row in range(len(calls))]

    def run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        home, results, waiting = getcurrent(), [None] * len(jobs), defaultdict[Hashable, list](list)

        def pause(*call: Any) -> Any:
            if (answer := home.switch(_Call(*call))) is NotImplemented:
                in_batch.set(None)
            return answer

        def begin(number: int) -> None:
            in_batch.set(pause)
            results[number] = jobs[number]()

        def resume(fit: greenlet, *answer: Any) -> None:
            if (call := fit.switch(*answer)) is not None:
                waiting[call.kind].append((fit, call))

        for number in range(len(jobs)):
            resume(greenlet(partial(begin, number)))
        patience = _PATIENCE
        while waiting:
            patience -= sum(map(len, waiting.values())) <= _FEW * self.width
            kind = max(waiting, key=lambda kind: len(waiting[kind]))
            fits, calls = zip(*waiting.pop(kind), strict=True)
            answers = self._answers(kind, calls) if patience > 0 else [NotImplemented] * len(fits)
            for fit, answer in zip(fits, answers, strict=True):
                resume(fit, answer)
        return results


def in_lockstep(jobs: Sequence[Callable[[], Any]], width: int) -> list[Any]:
    """The result of each job, from chunks of `width`."""
    return [each for first in range(0, len(jobs), width) for each in _Chunk(width).run(jobs[first : first + width])]
