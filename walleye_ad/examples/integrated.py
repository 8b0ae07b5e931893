"""The simulated Lake Erie, assessed by region together with its tags; and a study of what the tags add."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..datasets.catalogue import bundled
from ..datasets.simulated_lake import REGIONS, SEED, design, truth
from ..engine.programs.program import Program
from ..io.files import csv_text, put_inputs
from ..models.files import fit_file
from ..models.sca.model import SCA
from ..parameters.rules import Estimate, Fixed
from ..report import overlays
from ..report.html import Section, heading
from ..studies.results import StudyResults
from ..studies.runners import connected
from ..studies.study import Study
from .showing import publish

_predicted = Program(lambda problem, theta: problem.predict(theta).derived)


def estimators() -> dict[str, Any]:
    """The same rules on all of the data, and on each half."""
    whole, of_tags = design(), ("releases", "double_tags", "reward_tags", "reporting", "initial_retention", "shedding")
    young = {"age": [[2, 3, 4]]}
    tags = whole.replace(
        **dict.fromkeys((*SCA.TABLES, "ages", "tag_ages", "survey_timing")),
        fleets=["commercial", "recreational"],
        regions=list(REGIONS),
        natural_mortality=Estimate(by=["age", "region"], groups=young | {"region": [[1, 2], [3, 4]]}),
        selectivity=[Estimate(by=["fleet", "age"]), Fixed(1, where={"age": 4})],
        movement=[Estimate(by="age", groups=young), *whole.definition.rules["movement"][1:]],
        full_fishing_mortality=Fixed(0, where={"fleet": "commercial", "region": [2, 4]}),
    )
    return {"integrated": whole, "assessment alone": whole.replace(**dict.fromkeys(of_tags)), "tags alone": tags}


def study(replicates: int) -> list[Study]:
    """One for each estimator, as tags alone give no abundance."""
    known, recorded = truth(), ("natural_mortality", "regional_abundance")
    return [
        Study(
            known,
            model,
            scenarios={"estimator": [name]},
            replicates=replicates,
            quantities=recorded[: 1 + model.definition.assessed],
        )
        for name, model in estimators().items()
    ]


def _findings(results: list[StudyResults]) -> dict[str, Section]:
    lead = "Of the converged fits: the median relative error, its interquartile range, and 95% intervals' coverage."
    natural = [each.summary("natural_mortality", where={"age": [2, 5], "region": [1, 3, 5]}) for each in results]
    numbers = [
        each.summary("regional_abundance", by=["region"]) for each in results if "regional_abundance" in each.quantities
    ]
    tables = {
        "Convergence": [each.convergence() for each in results],
        "Natural mortality": natural,
        "Regional abundance": numbers,
    }
    return {
        f"study_{title.lower().replace(' ', '_')}": Section(
            f"Study: {title.lower()}", [], pd.concat(parts, ignore_index=True), lead * (title != "Convergence")
        )
        for title, parts in tables.items()
    }


def run(out: Path, replicates: int | None = None, scheduler: str | None = None, workers: int | None = None) -> bool:
    known = truth()
    tables = known.simulate(seed=SEED).data
    put_inputs(bundled("integrated") | {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}, out)
    fit = fit_file(out / "model.toml", out)
    assembled = known.definition.truth({})[1]
    true = {"natural_mortality": assembled.space.values("natural_mortality", assembled.space.start)}
    true["regional_abundance"] = _predicted(assembled.problem, assembled.space.start)["regional_abundance"]
    sections = {}
    for name, layout in (
        ("regional_abundance", assembled.derived["regional_abundance"].layout),
        ("natural_mortality", assembled.space.quantities["natural_mortality"].layout),
    ):
        found, due = fit.table(name), layout.frame(estimate=true[name], lower=true[name], upper=true[name])
        chart = overlays.overlaid({"this fit": found, "the truth": due}, fit.results.quantities[name].caption)
        sections[f"{name}_comparison"] = Section(
            f"{heading(name)}, beside the truth", [chart], found.assign(truth=due["estimate"])
        )
    if replicates is not None:
        with connected(scheduler) as client:
            sections |= _findings(
                [
                    each.run(out / f"study/{number}", client=client, workers=workers)
                    for number, each in enumerate(study(replicates), 1)
                ]
            )
    publish(out, fit, sections)
    return fit.converged
