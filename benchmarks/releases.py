"""This checkout against an earlier commit, in turns on one core: `python benchmarks/releases.py COMMIT [CASE...]`.

Run nothing beside it. The cases are Study, fit_all, loop, sca_berger and integrated, and each is timed once compiled.
"""

import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from peers import HERE, model_file, serve, serving, show, warm_up

REPLICATES, LOOPS, YEARS = 400, 50, 50
# For each case: how many fits one run has, and how many turns each side takes.
CASES = {
    "Study": (REPLICATES, 5),
    "fit_all": (REPLICATES, 5),
    "loop": (LOOPS * YEARS, 3),
    "sca_berger": (1, 100),
    "integrated": (1, 10),
}


def prepared(case: str) -> Callable[[], object]:
    import walleye_ad as wa

    if case in ("sca_berger", "integrated"):
        model = wa.datasets.model(case) if case == "integrated" else wa.load(model_file(case))

        def fit() -> None:
            found = model.fit()
            assert found.converged
            found.table("abundance"), found.table("total_abundance")

        warm_up(fit)
        return fit
    if case == "loop":
        place = "examples" if find_spec("walleye_ad.examples") else "datasets"
        posterior = wa.load(model_file("sca_berger")).fit().sample(draws=50, warmup=100, progress=False)
        truth = import_module(f"walleye_ad.{place}.mse").operating_model(posterior)
        procedure = {"feedback": wa.management.berger_procedures()["annual: feedback"]}

        def run(count: int = LOOPS) -> object:
            loop = wa.management.ClosedLoop(truth, procedure, limit=15e6, replicates=count, years=YEARS)
            return loop.run(progress=False)

        run(2)
        return run
    source = wa.load(model_file("brownie_reward")).fit()
    models = [source.simulate(seed=seed) for seed in range(REPLICATES if case == "fit_all" else 0)]

    def batch() -> object:
        if models:
            return wa.fit_all(models, errors=False)
        with tempfile.TemporaryDirectory() as folder:
            return wa.Study(source, errors=False, replicates=REPLICATES).run(folder, progress=False)

    batch()
    return batch


def main(commit: str, *cases: str) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "source.tar"
        subprocess.run(["git", "archive", "--output", archive, commit, "walleye_ad"], cwd=HERE.parent, check=True)
        with tarfile.open(archive) as source:
            source.extractall(folder, filter="data")
        for case in cases or CASES:
            fits, turns = CASES[case]
            with (
                serving(__file__, "serve", folder, case, cores=1) as old,
                serving(__file__, "serve", HERE.parent, case, cores=1) as new,
            ):
                seconds = [(old(case), new(case)) for _ in range(turns)]
            before, now = (1000 * min(each) / fits for each in zip(*seconds, strict=True))
            rows.append(
                {"Case": case, commit: f"{before:.1f} ms", "Now": f"{now:.1f} ms", "Gain": f"{before / now:.2f}x"}
            )
            print(rows[-1], file=sys.stderr)
    show("The best time for each fit", rows)


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        sys.path.insert(0, sys.argv[2])
        serve({sys.argv[3]: prepared(sys.argv[3])})
    else:
        main(*sys.argv[1:])
