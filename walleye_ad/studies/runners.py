"""Where a study's chunks of replicates are run: in this process, or on a Dask cluster."""

import logging
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from threading import Event, Lock
from typing import Any, ClassVar, Protocol

from ..engine.batch.batching import Batching
from ..errors import InputError, needs_extra
from ..io.files import PathLike
from ..progress import tqdm
from .store import Store, begin, claim

Chunk = tuple[int, Sequence[int]]  # a scenario, and some of its replicates
Finished = Generator[tuple[int, list[dict[str, Any]]], None, None]

PILOT = 2**32 - 1  # the number of the replicate that sets every other's start; it is not among the results
_RESUBMISSIONS = 5
_PATIENCE = 10.0  # seconds without a worker, after which the user is told
_RESUME = "What has finished is kept if the study has a folder, and running it again resumes it."


class Runnable(Protocol):
    """One scenario: a dataclass, so that a copy starts without whatever this one has cached."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def prepare(self) -> None: ...

    def run(self, replicates: Sequence[int], batching: Batching) -> list[dict[str, Any]]: ...


class Workshop:
    """Runs chunks, keeping only the latest few scenarios ready so that memory does not grow with their number."""

    def __init__(self, scenarios: Sequence[Runnable]) -> None:
        self._lock = Lock()
        self._ready = lru_cache(maxsize=4)(lambda number: _prepared(scenarios[number]))

    def run(self, chunk: Chunk, batching: Batching) -> tuple[int, list[dict[str, Any]]]:
        with self._lock:
            scenario = self._ready(chunk[0])
        return chunk[0], scenario.run(chunk[1], batching)


def _prepared(scenario: Runnable) -> Runnable:
    fresh = replace(scenario)
    fresh.prepare()
    return fresh


def _in_process(scenarios: Sequence[Runnable], chunks: Iterable[Chunk], batching: Batching) -> Finished:
    workshop, waiting = Workshop(scenarios), iter(chunks)
    if batching.vectorised:
        yield from (workshop.run(chunk, batching) for chunk in waiting)
        return
    workers, running = batching.threads, set[Future]()
    with ThreadPoolExecutor(workers) as pool:
        while running := running | {
            pool.submit(workshop.run, c, replace(batching, workers=1)) for c in islice(waiting, workers - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


_workshops: dict[str, Workshop] = {}  # in a worker process: that of the latest study
_opening = Lock()


def _on_worker(token: str, payload: bytes, chunk: Chunk, batching: Batching) -> tuple[int, list[dict[str, Any]]]:
    with _opening:
        if token not in _workshops:
            _workshops.clear()
            _workshops[token] = Workshop(pickle.loads(payload))
        workshop = _workshops[token]
    return workshop.run(chunk, batching)


def dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(needs_extra("running on a cluster", "Dask", "cluster")) from None
    return distributed


def connected(scheduler: str | None) -> AbstractContextManager[Any]:
    """The client for the command line's scheduler, or None."""
    if not scheduler:
        return nullcontext()
    distributed = dask()
    for name in ("distributed", "distributed.client"):  # which log the loss of a scheduler with tracebacks
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return closing(distributed.Client(scheduler))
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {scheduler}: {error}") from None


def _on_cluster(client: Any, scenarios: Sequence[Runnable], chunks: Iterable[Chunk], batching: Batching) -> Finished:
    """Workers need this package but no shared files, as results come back here to be written."""
    distributed = dask()
    import cloudpickle

    token, waiting, alone = uuid.uuid4().hex, iter(chunks), replace(batching, workers=1)
    # A task's result, unlike scattered data, can be made again if every worker that held it is lost.
    payload = client.submit(bytes, cloudpickle.dumps(list(scenarios)), key=f"study-{token}", retries=_RESUBMISSIONS)
    running, address, idle = dict[Any, tuple[Chunk, int]](), client.scheduler.address, 0.0

    finished = Event()

    def submit(chunk: Chunk, attempt: int) -> None:
        future = client.submit(_on_worker, token, payload, chunk, alone, pure=False, priority=-chunk[0])
        running[future] = chunk, attempt
        future.add_done_callback(lambda _: finished.set())

    def threads() -> int:
        with suppress(OSError):
            if client.status == "running":
                return sum(client.nthreads().values())
        raise InputError(f"the scheduler at {address} has been lost. {_RESUME}", in_table=True)

    try:
        while True:
            for chunk in islice(waiting, max(0, 2 * (count := threads()) + 8 - len(running))):
                submit(chunk, 0)
            if not running:
                return
            idle = 0.0 if count else idle + 1
            if idle == _PATIENCE:
                words = f"the scheduler at {address} has no workers. Waiting for some; Ctrl-C stops. {_RESUME}"
                print(f"walleye-ad: {words}", file=sys.stderr)
            if finished.wait(1):
                finished.clear()
            for future in [each for each in running if each.done()]:
                chunk, attempt = running.pop(future)
                try:
                    yield future.result()
                except (distributed.KilledWorker, CancelledError, OSError) as error:
                    threads()
                    if attempt == _RESUBMISSIONS:
                        cause = f"the cluster failed at one chunk {attempt + 1} times ({type(error).__name__})"
                        raise InputError(f"{cause}. Its workers may lack memory. {_RESUME}", in_table=True) from None
                    submit(chunk, attempt + 1)
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel([*running, payload])


@dataclass(frozen=True)
class Work:
    scenarios: Sequence[Runnable]
    replicates: int
    identity: Mapping[str, str]  # a fingerprint of each thing that decides the results
    about: Callable[[], Mapping[str, Any]]  # what else a new store is to say of them
    unit: str
    verify: Callable[[Store], None] = lambda store: None  # raises if a folder's results are not of this work

    def run(
        self, out: PathLike | None, client: Any, batching: Batching, size: int, progress: bool
    ) -> tuple[Store, float]:
        """Run every replicate that `out` lacks, `size` at a time. The result has the seconds that this took."""
        began, folder = time.perf_counter(), None if out is None else Path(out)
        with claim(folder, self.identity) if folder else nullcontext() as existing:
            store = existing or begin(
                folder, {"identity": self.identity, "replicates": self.replicates, **self.about()}
            )
            if existing:
                self.verify(existing)
            chunks: list[Chunk] = []
            for number in range(len(self.scenarios)):
                missing = sorted(set(range(self.replicates)) - store.finished(number))
                chunks += [(number, missing[first : first + size]) for first in range(0, len(missing), size)]
            total = self.replicates * len(self.scenarios)
            done, work = total - sum(len(each) for _, each in chunks), (self.scenarios, chunks, batching)
            with (
                closing(_in_process(*work) if client is None else _on_cluster(client, *work)) as runner,
                tqdm(total=total, initial=done, unit=self.unit, disable=not progress, mininterval=1) as bar,
            ):
                for number, records in runner:
                    store.add(number, records)
                    bar.update(len(records))
        return store, time.perf_counter() - began
