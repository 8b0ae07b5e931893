"""What a user waits for: whole processes, from their start to estimates with errors, beside R's.

`python benchmarks/first_answer.py [JOB...]`. R's template is already compiled. Our first process has no kept programs,
the second repeats it, and the third leaves out the last year of data. It needs outside data. Run nothing beside it.
"""

import re
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from peers import DATASETS, HERE, SHARED, model_file, run, show, tmb_command

DATA = SHARED / "data"
COD, TOWS = DATA / "sca/ices_nscod", DATA / "surveys/pcod_trawl/tows.csv"
SURVEY = "present ~ 0 + factor(year) + depth_scaled + (1 | block) + (1 | year:depth_stratum)"
JOBS = {
    "catch_at_age": "Catch-at-age, 267 parameters",
    "tags": "Spatial tag returns, 186 parameters",
    "state_space": "State-space cod, 636 states",
    "mixed": "Binomial survey, 123 crossed effects",
    "own_model": "A theta-logistic `wa.Model`, 200 states",
    "assess": "`walleye-ad assess` of Lake Erie, with diagnostics, advice and report",
}
ROUNDS = 5


def write_cod(folder: Path) -> Path:
    """The model file of the manual's state-space assessment."""
    import walleye_ad as wa

    wa.import_model(COD, folder)
    file, page = folder / "model.toml", (HERE.parent / "docs/state_space.md").read_text()
    configuration = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    file.write_text("".join([*file.read_text().splitlines(True)[:-1], *configuration]))
    return file


def theta_logistic(log_counts: Any) -> Any:
    import jax.numpy as jnp
    from jax.scipy.stats import norm

    import walleye_ad as wa

    def model(p: dict, data: dict) -> dict:
        before, after = p["state"][:-1], p["state"][1:]
        crowding = (jnp.exp(before) / jnp.exp(p["log_K"])) ** jnp.exp(p["log_theta"])
        growth = norm.logpdf(after, before + jnp.exp(p["log_r"]) * (1 - crowding), jnp.exp(p["log_Q"] / 2))
        return {"y": wa.likelihood.Normal(p["state"], jnp.exp(p["log_R"] / 2)), "growth": -growth.sum()}

    parameters = {f"log_{name}": wa.Parameter(start=6.0 * (name == "K")) for name in ("r", "theta", "K", "Q", "R")}
    parameters["state"], times = wa.Parameter(dims="time"), {"time": range(len(log_counts))}
    return wa.Model(model, parameters, {"y": log_counts}, dimensions=times, integrate=["state"])


def ours(job: str, years_less: int, folder: Path) -> None:
    import pandas as pd

    import walleye_ad as wa

    if job == "assess":
        from walleye_ad.cli import main

        with tempfile.TemporaryDirectory() as out:
            assert main(["assess", str(DATASETS / "lake_erie_2004/model.toml"), "--out", out]) == 0
        return
    if job == "own_model":
        counts = pd.read_csv(DATA / "templates/tmb_examples/thetalog.csv")["y"].to_numpy()
        model, quantity = theta_logistic(counts[: len(counts) - years_less]), "log_K"
    elif job == "mixed":
        tows = pd.read_csv(TOWS)
        model = wa.MixedModel(SURVEY, tows[tows["year"] <= tows["year"].max() - years_less], "binomial")
        quantity = "coefficient"
    else:
        file, table, quantity = {
            "catch_at_age": (model_file("sca_berger"), "catch", "abundance"),
            "tags": (model_file("brownie_erie"), "recoveries", "natural_mortality"),
            "state_space": (folder / "model.toml", "index_at_age", "spawning_biomass"),
        }[job]
        model = wa.load(file)
        if years_less:
            model = model.replace(last_year=int(model.data[table]["year"].max()) - years_less)
    fit = model.fit()
    assert fit.converged, fit.status
    assert (fit.table(quantity)["se"] > 0).any()


def in_r(job: str) -> list[object]:
    """There is no template here of the user's own model, so that is set beside the cod. R has no `assess`."""
    if job == "mixed":
        return ["Rscript", "-e", f"summary(glmmTMB::glmmTMB({SURVEY}, read.csv('{TOWS}'), family = binomial))"]
    cases = {"catch_at_age": "sca_berger", "assess": "sca_berger", "tags": "brownie_erie"}
    return tmb_command(cases.get(job, COD / "tmb.json"))


def measure(job: str, folder: Path) -> dict[str, object]:
    seconds, memory = defaultdict(list), 0.0
    run(in_r(job), environment={"RUNS": "1"})  # which compiles the template
    for turn in range(ROUNDS):
        seconds["R"].append(run(in_r(job), environment={"RUNS": "1"})[1])
        for column, years_less in ({"First": 0, "Again": 0} | ({} if job == "assess" else {"A year less": 1})).items():
            command = [sys.executable, __file__, "--one", job, years_less, folder]
            _, took, peak = run(command, environment={"WALLEYE_AD_CACHE": str(folder / f"{job}-{turn}")})
            seconds[column].append(took)
            memory = max(memory, peak)
    usual = {column: statistics.median(each) for column, each in seconds.items()}
    peer = usual.pop("R")
    cells = {column: f"{took:.1f} s ({took / peer:.2f})" for column, took in usual.items()}
    cells.setdefault("A year less", "")
    return {"Job": JOBS[job], "R": f"{peer:.1f} s", **cells, "Peak memory": f"{memory:.2f} GB"}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        ours(sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            write_cod(Path(scratch))
            rows = [measure(job, Path(scratch)) for job in sys.argv[1:] or JOBS]
        show(f"Whole processes, each the median of {ROUNDS} in turns, with its multiple of R's", rows)
