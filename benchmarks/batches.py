"""Replicates of `brownie_reward` without errors, against TMB: `python benchmarks/batches.py [speed|memory]`.

Run nothing beside it. TMB, one core and two take turns, so that all meet the machine in the same moods.
"""

import json
import sys
import tempfile
from collections import defaultdict
from functools import cache, partial
from typing import Any

from peers import CASES, in_new_process, serve, serving, show, tmb

REPLICATES, ROUNDS = 400, 4


@cache
def source() -> Any:
    import walleye_ad as wa

    return wa.load(CASES / "brownie_reward/model.toml").fit()


def study(replicates: int) -> int:
    """Simulate, fit and store; and say how many converged."""
    import walleye_ad as wa

    with tempfile.TemporaryDirectory() as folder:
        results = wa.Study(source(), errors=False, replicates=replicates).run(folder, progress=False)
        return int(results.convergence()["converged"].sum())


def wait() -> None:
    import walleye_ad as wa

    models = [source().simulate(seed=seed) for seed in range(REPLICATES)]

    def batch(count: int) -> None:
        assert all(fit.converged for fit in wa.fit_all(models[:count], errors=False))

    runs = {"fit_all": batch, "Study": study}
    for run in runs.values():
        run(20)  # to compile it
    serve({name: partial(run, REPLICATES) for name, run in runs.items()})


def speed() -> None:
    seconds = defaultdict(list)
    with serving(__file__, "wait", cores=1) as one, serving(__file__, "wait", cores=2) as two:
        for _ in range(ROUNDS):
            theirs = tmb("brownie_reward", runs=1, cores=1)
            seconds["TMB"].append(theirs["tape"] + theirs["optimise"])
            for how in ("fit_all", "Study"):
                for cores, timed in ((1, one), (2, two)):
                    seconds[how, cores].append(timed(how) / REPLICATES)
    print(dict(seconds), file=sys.stderr)
    best = {key: min(times) for key, times in seconds.items()}
    rows = [
        {
            "Run": f"`wa.{how}`",
            "Each, on one core": f"{1000 * best[how, 1]:.1f} ms",
            "Against TMB": f"{best['TMB'] / best[how, 1]:.0f}x",
            "On two cores": f"{1000 * best[how, 2]:.1f} ms",
            "Against one": f"{best[how, 1] / best[how, 2]:.2f}x",
        }
        for how in ("fit_all", "Study")
    ]
    show(f"{REPLICATES} replicates, once compiled. TMB tapes and optimises one in {1000 * best['TMB']:.0f} ms", rows)


def memory() -> None:
    found = {count: in_new_process(__file__, "study", count) for count in (1000, 10_000)}
    rows = [
        {"Replicates": f"{n:,}", "Converged": f"{each['converged']:,}", "Peak memory": f"{each['memory']:.2f} GB"}
        for n, each in found.items()
    ]
    show("A study's memory", rows)


if __name__ == "__main__":
    parts = {"speed": speed, "memory": memory, "wait": wait}
    if sys.argv[1:2] == ["study"]:
        print(json.dumps({"converged": study(int(sys.argv[2]))}))
    else:
        for part in sys.argv[1:] or ["speed", "memory"]:
            parts[part]()
