"""Run TMB, and this library in new processes, and take their measure."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
CASES = HERE.parent / "tests/cases"
DATASETS = HERE.parent / "walleye_ad/datasets"
SHARED = Path(os.environ.get("WALLEYE_AD_OUTSIDE", HERE.parents[1] / "shared"))  # see docs/outside_data.md
NEEDS_TMB = "TMB is needed. On Debian: apt-get install r-cran-tmb r-cran-rcppeigen r-cran-jsonlite r-base-dev"


def model_file(case: str) -> Path:
    bundled = {"sca_berger": DATASETS / "berger_2011", "brownie_erie": DATASETS / "brownie_erie"}
    return bundled.get(case, CASES / case) / "model.toml"


def start(command: Sequence[object], cores: int | None, environment: Mapping[str, str] | None) -> subprocess.Popen[str]:
    """A process confined to this many cores, if given."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    process = subprocess.Popen(
        [str(word) for word in command],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **(environment or {})},
    )
    os.sched_setaffinity(process.pid, chosen)
    return process


def run(
    command: Sequence[object], *, cores: int | None = None, environment: Mapping[str, str] | None = None
) -> tuple[str, float, float]:
    """A command's output, its seconds and its peak memory in GB."""
    began, process = time.perf_counter(), start(command, cores, environment)
    with process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(map(str, command))}\n{output}")
    return output, time.perf_counter() - began, usage.ru_maxrss / 2**20


def warm_up(call: Callable[[], object]) -> None:
    """Repeat a fit until the library has seen that it keeps coming back, and has tuned its programs."""
    began, runs = time.perf_counter(), 0
    while runs < 4 or time.perf_counter() < began + 10:
        call()
        runs += 1
    if background := sys.modules.get("walleye_ad.engine.programs.background"):  # release 1.0.0 has none
        background.wait_for_background()


def best_of(runs: int, call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def tmb_command(case: str | Path) -> list[object]:
    if not shutil.which("Rscript"):
        sys.exit(NEEDS_TMB)
    return [
        "Rscript",
        HERE / "tmb/fit.R",
        case if isinstance(case, Path) else HERE / f"tmb/{case}.json",
        HERE / "build",
    ]


def tmb(case: str | Path, runs: int = 5, cores: int | None = None) -> dict[str, float]:
    """TMB's best seconds to tape, optimise and give errors, and those that its template took to compile.

    The template is compiled once and kept in benchmarks/build. Delete that folder to time it afresh.
    """
    output = run(tmb_command(case), cores=cores, environment={"RUNS": str(runs)})[0]
    return json.loads(output.strip().splitlines()[-1])


def in_new_process(script: str, *arguments: object, cores: int | None = None) -> dict[str, Any]:
    """The JSON that a script prints last, with its peak memory. Nothing compiled earlier is reused."""
    output, _, memory = run([sys.executable, script, *arguments], cores=cores, environment={"WALLEYE_AD_CACHE": "off"})
    return json.loads(output.strip().splitlines()[-1]) | {"memory": memory}


def serve(runs: Mapping[str, Callable[[], object]]) -> None:
    """The other end of `serving`: time whichever run is named on each line of input."""
    print("ready", flush=True)
    for line in sys.stdin:
        print(best_of(1, runs[line.strip()]), flush=True)


@contextmanager
def serving(script: str, *arguments: object, cores: int | None) -> Iterator[Callable[[str], float]]:
    """Gives a function that times a run by name, in a script that stays compiled while its peer takes a turn."""
    with start([sys.executable, script, *arguments], cores, None) as process:
        assert process.stdout.readline() == "ready\n"

        def seconds(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def show(title: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Print a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
