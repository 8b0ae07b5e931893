"""Time this machine on bundled, simulated cases."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax

from .. import datasets
from ..engine.batch.batching import Method
from ..engine.fitting import tune_for
from ..engine.threads import cores
from ..models.base import AbstractModel
from ..studies.study import Study
from ..version import __version__

_CASES = {"berger": "Catch-at-age", "erie-tags": "Tag returns"}
_REPEATS, _OFTEN = 5, 10**6


class Timing(NamedTuple):
    job: str
    device: str
    first: float  # seconds, with any compiling
    again: float  # the best of the later runs
    fits: int  # in each run
    converged: int


def machine() -> str:
    accelerators = [] if jax.default_backend() == "cpu" else [each.device_kind for each in jax.local_devices()]
    parts = [
        f"{platform.system()} on {platform.machine()}",
        f"CPU cores: {cores()}",
        f"GPUs: {', '.join(accelerators) or 'none that JAX can use'}",
    ]
    return f"walleye-ad {__version__} with JAX {jax.__version__}. {'. '.join(parts)}."


def _timed(run: Callable[[], int]) -> tuple[float, int]:
    began, converged = time.perf_counter(), run()
    return time.perf_counter() - began, converged


def _one_fit(model: AbstractModel) -> int:
    return int(model.fit().converged)


def _replicates(study: Study, method: Method) -> int:
    return int(study.run(method=method, progress=False).convergence()["converged"].sum())


def timings(replicates: int) -> Iterator[Timing]:
    """For each case: one fit with errors, and a study without them on the CPU and on any GPU."""
    methods: dict[str, Method] = {"CPU": "threads"}
    if jax.default_backend() != "cpu":
        methods[jax.default_backend().upper()] = "vmap"
    for name, title in _CASES.items():
        model = datasets.model(name)
        first = _timed(partial(_one_fit, model))[0]
        tune_for(model.definition.design, _OFTEN)
        again, converged = min(_timed(partial(_one_fit, model)) for _ in range(_REPEATS))
        yield Timing(f"{title}: one fit with errors", "CPU", first, again, 1, converged)
        study = Study(model.fit(), replicates=replicates, errors=False)
        for device, method in methods.items():
            (first, _), (again, converged) = (_timed(partial(_replicates, study, method)) for _ in range(2))
            yield Timing(f"{title}: a study, without errors", device, first, again, replicates, converged)
