"""One fit with standard errors, against TMB: `python benchmarks/single_fits.py`. Run nothing beside it."""

import json
import sys
import tempfile
import time
from collections import defaultdict
from typing import Any

from peers import best_of, in_new_process, model_file, run, serve, serving, show, tmb, warm_up

NAMES = ["brownie_erie", "brownie_reward", "sca_berger"]
ROUNDS = 8


def with_errors(model: Any) -> Any:
    """What TMB's sdreport gives: errors of the parameters and, in an assessment, of abundance."""
    fit = model.fit()
    assert fit.converged, fit.status
    for name in {"abundance", "total_abundance"} & set(fit.quantities):
        fit.table(name)
    return fit


def measure(name: str, enlarge: str) -> dict[str, float]:
    began = time.perf_counter()
    import pandas as pd

    import walleye_ad as wa

    model = wa.load(model_file(name))
    if enlarge:  # each cohort ten times over, as ten batches of tags
        tables = {key: pd.concat(table.assign(batch=batch) for batch in range(10)) for key, table in model.data.items()}
        model = model.replace(**tables)
    if enlarge == "apart":  # a natural mortality for each batch, so that no arithmetic can be shared among them
        rule = wa.Estimate(by=["age", "batch"], prior=wa.LogNormal(0.3, 0.2))
        model = model.replace(natural_mortality=rule)
    fit = with_errors(model)
    first = time.perf_counter() - began
    warm_up(lambda: with_errors(model))
    return {"first": first, "warm": best_of(10, lambda: with_errors(model)), "parameters": fit.n_parameters}


def wait(name: str) -> None:
    import walleye_ad as wa

    model = wa.load(model_file(name))
    other, data = with_errors(model).simulate(seed=1), model.data
    warm_up(lambda: with_errors(model))
    serve(
        {
            "warm": lambda: with_errors(model),
            "simulated": lambda: with_errors(other),
            "built": lambda: with_errors(model.replace(**data)),
        }
    )


def in_turns(name: str) -> dict[str, float]:
    """Each one's best seconds. They take turns, so that all meet the machine in the same moods."""
    seconds = defaultdict(list)
    with serving(__file__, "wait", name, cores=None) as every, serving(__file__, "wait", name, cores=1) as one:
        runs = {
            "This library": (every, "warm"),
            "On simulated data": (every, "simulated"),
            "Building the model too": (every, "built"),
            "On one core": (one, "warm"),
        }
        for _ in range(ROUNDS):
            seconds["TMB"].append(tmb(name, runs=2)["total"])
            for column, (timed, how) in runs.items():
                seconds[column] += [timed(how), timed(how)]
    return {column: min(times) for column, times in seconds.items()}


def command_twice(name: str) -> list[tuple[str, float, float]]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "walleye_ad", "fit", model_file(name), "--out", f"{folder}/out"]
        return [run(command, environment={"WALLEYE_AD_CACHE": f"{folder}/cache"}) for _ in range(2)]


def main() -> None:
    warm, cold = [], []
    for name in NAMES:
        times = in_turns(name)
        peer = times.pop("TMB")
        cells = {key: f"{1000 * seconds:.0f} ms ({peer / seconds:.1f}x)" for key, seconds in times.items()}
        warm.append({"Case": f"`{name}`", "TMB": f"{1000 * peer:.0f} ms"} | cells)
        (_, once, memory), (_, again, _) = command_twice(name)
        cold.append(
            {
                "Case": f"`{name}`",
                "First": f"{once:.1f} s",
                "Again": f"{again:.1f} s",
                "Peak memory": f"{memory:.2f} GB",
            }
        )
    show("A fit with standard errors, once compiled", warm)
    show("The command `walleye-ad fit`, with every table and the report", cold)

    rows = []
    for enlarge, text in {
        "": "287",
        "alike": "2,870, sharing rates",
        "apart": "2,870, in ten groups with their own M",
    }.items():
        ours = in_new_process(__file__, "brownie_erie", enlarge)
        cells = {
            "Fit with errors": f"{ours['warm']:.2f} s",
            "First fit": f"{ours['first']:.1f} s",
            "Peak memory": f"{ours['memory']:.2f} GB",
        }
        rows.append({"Cohorts": text, "Parameters": ours["parameters"]} | cells)
    show("brownie_erie at ten times the cohorts", rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["wait"]:
        wait(sys.argv[2])
    elif sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        main()
