"""Berger's (2011, chapter 4) 18 management procedures, on a stock conditioned on simulated data of his design."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..datasets.catalogue import bundled
from ..errors import whole_number
from ..io.files import csv_text, put_inputs
from ..io.folders import write_folder
from ..management import ERIE_CATEGORIES, ClosedLoop, LoopResults, OperatingModel, berger_procedures
from ..management.loop.results import by_procedure, loop_files
from ..models.files import load, load_posterior
from ..report.html import Section
from ..report.text import table_text, wrapped
from ..results.posterior import Posterior
from ..studies.runners import connected

ALLOCATIONS = {"recent": range(2001, 2009), "historical": range(1990, 2009)}
_SENSITIVE = ("annual: feedback", "index: feedback", "triennial: feedback, F held")  # those of his Figure 4.11
_SETS = {  # of his Table 4.6
    "annual": ["feedback", "limited change", "moving average", "constant catch"],
    "index": ["feedback", "limited change", "moving average", "constant catch"],
    "annual, by F": ["feedback", "F 0.1", "F 0.3", "F 0.5", "F 0.7"],
    "triennial": ["feedback, F held", "F 0.1", "F 0.3", "F 0.5", "F 0.7"],
}
_PAPER_RANKS = {  # in the order of those sets
    "harvest": "2341 3421 35421 35421",
    "harvest_cv": "3421 4231 51234 51243",
    "low_abundance": "1234 1234 21345 21345",
    "low_spawning": "1234 1234 21345 21345",
}
_SHOWN = ["harvest", "harvest_cv", "abundance", "low_abundance", "low_spawning"]


def operating_model(posterior: Posterior, allocation: str = "recent") -> OperatingModel:
    """With the values of Table 4.1. Spawning biomass is in eggs, of which half the fish have none."""
    return OperatingModel(
        posterior,
        quota_fleet="commercial",
        quota_share=0.431,
        allocation_years=ALLOCATIONS[allocation],
        most_recruits=200e6,
        maturity=[0.32, 0.88, 0.99, 1, 1, 1],
        spawning_weight=np.array([7, 57, 106, 155, 204, 328]) * 1000 / 2,
        weight_at_age=[0.75, 1.08, 1.42, 1.7, 1.91, 2.51],
    )


def beside_table_4_6(results: LoopResults) -> pd.DataFrame:
    parts = []
    for number, (name, rules) in enumerate(_SETS.items()):
        ranks = results.ranks([f"{name.split(',')[0]}: {rule}" for rule in rules])
        paper = {f"paper_{key}": list(map(int, text.split()[number])) for key, text in _PAPER_RANKS.items()}
        columns = [column for key in _PAPER_RANKS for column in (key, f"paper_{key}")]
        parts.append(ranks.assign(set=name, **paper)[["set", "procedure", *columns]])
    return pd.concat(parts, ignore_index=True)


def _posterior(out: Path, draws: int) -> Posterior:
    """Kept in the folder, so that a resumed study has the very same draws."""
    if (path := out / f"posterior_{draws}.zip").exists():
        return load_posterior(path)
    posterior = load(out / "model.toml").fit().sample(draws=draws, warmup=min(draws, 300))
    posterior.save(path)
    return posterior


def run(
    out: Path, replicates: int = 250, draws: int = 1000, scheduler: str | None = None, workers: int | None = None
) -> bool:
    whole_number(replicates, "replicates", 1)
    put_inputs(bundled("berger"), out)
    posterior, procedures, runs = _posterior(out, draws), berger_procedures(), {}
    with connected(scheduler) as client:
        for name, folder, chosen in (("recent", out, procedures), ("historical", out / "historical", _SENSITIVE)):
            operating, limit = operating_model(posterior, name), ERIE_CATEGORIES["rehabilitation"]
            loop = ClosedLoop(
                operating, {each: procedures[each] for each in chosen}, limit=limit, replicates=replicates
            )
            runs[name] = loop.run(folder, client=client, workers=workers)
    results, ranks = runs["recent"], beside_table_4_6(runs["recent"])
    means = [
        by_procedure(each, "mean", _SENSITIVE)[_SHOWN].reset_index().assign(allocation=name)
        for name, each in runs.items()
    ]
    sensitivity = pd.concat(means).sort_index(kind="stable")[["procedure", "allocation", *_SHOWN]]
    files = {"table_4_6.csv": csv_text(ranks), "sensitivity.csv": csv_text(sensitivity)}
    lead = (
        "The operating model is conditioned on simulated data of the paper's design, as the paper prints none. "
        "So these results show the method, and are not Lake Erie's."
    )
    allocation = "Means, with commercial F split between the basins as in 2001-2008 (recent) or 1990-2008 (historical)."
    sections = [
        Section("Ranks within the sets of its Table 4.6", table=ranks, text=lead),
        Section("Allocation", table=sensitivity, text=allocation),
    ]
    page = results.page
    parts = {"Performance": page.parts["Performance"], "Beside the paper": sections, **page.parts}
    files["report.html"] = replace(
        page, title="Management strategy evaluation, after Berger (2011)", parts=parts
    ).html()
    write_folder(out, "study", loop_files(results) | files, simulated=True)
    means_text = table_text(by_procedure(results, "mean", None)[_SHOWN].reset_index())
    print(wrapped(f"{results} {lead}"), means_text, f"Open {out / 'report.html'}", sep="\n\n")
    return True
