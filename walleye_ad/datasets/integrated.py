"""A simulated Lake Erie, assessed by region together with its tags; and a study of what the tags add."""

import io
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..engine.programs.program import Program
from ..io.files import csv_text, put_inputs
from ..models.files import fit_file
from ..models.integrated.model import Integrated
from ..models.sca.model import SCA
from ..parameters.rules import Estimate, Fixed
from ..report import overlays
from ..report.html import Section, heading
from ..studies.files import connected
from ..studies.results import StudyResults
from ..studies.study import Study
from . import bundled
from .showing import publish

# Each series by fleet and region: its usual F or its catchability, its first year, and the size of its age samples.
_FISHERIES = {
    ("commercial", 1): (0.22, 1990, 106),
    ("commercial", 3): (0.15, 1990, 56),
    ("commercial", 5): (0.08, 1990, 56),
}
_FISHERIES |= {
    ("recreational", region): (rate, 1978, size)
    for region, rate, size in ((1, 0.05, 56), (2, 0.18, 156), (3, 0.04, 56), (4, 0.12, 146), (5, 0.1, 124))
}
_SURVEYS = {("ontario_survey", 1): (3e-6, 1990, 110), ("ontario_survey", 3): (1e-6, 1990, 76)}
_SURVEYS |= {("us_survey", 2): (8e-6, 1983, 100), ("us_survey", 4): (8e-6, 1983, 395)}
_SELECTIVITY = {
    "commercial": (0.4, 0.9, 0.7),
    "recreational": (0.5, 0.85, 0.9),
    "ontario_survey": (1.3, 1.1, 0.9),
    "us_survey": (1.8, 1.3, 0.8),
}
# By region, for ages 2-4 and then 5+.
_NATURAL = ((0.40, 0.40, 0.35, 0.35, 0.30), (0.19, 0.19, 0.24, 0.24, 0.30))
_MOVEMENT = (
    (
        (0.39, 0.39, 0.06, 0.11, 0.05),
        (0.05, 0.78, 0.03, 0.05, 0.09),
        (0, 0, 1, 0, 0),
        (0.03, 0.07, 0.05, 0.82, 0.03),
        (0, 0, 0, 0, 1),
    ),
    (
        (0.56, 0.23, 0.09, 0.09, 0.03),
        (0.05, 0.73, 0.04, 0.13, 0.05),
        (0, 0, 1, 0, 0),
        (0.02, 0.02, 0.05, 0.89, 0.02),
        (0, 0, 0, 0, 1),
    ),
)
_RECRUITS = (  # millions
    2.2, 17, 11, 6.1, 13, 8.2, 46, 5.9, 17, 16, 40, 14, 8.6, 4.9, 11, 18,
    3.1, 11, 11, 1.5, 12, 6, 5.4, 17, 1.3, 13, 0.7, 39, 1.2, 3.2, 2.3,
)  # fmt: skip
_BORN = np.array([0.3, 0.45, 0.08, 0.12, 0.05])
_YEARS, _AGES, _REGIONS = range(1978, 2009), range(2, 8), range(1, 6)
_OLD = np.array([0, 0, 0, 1, 1, 1])
_SEED = 1
_predicted = Program(lambda problem, theta: problem.predict(theta).derived)


def _grid(value: Any = None, **levels: Any) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    return cells if value is None else cells.assign(value=np.ravel(value))


def _table(folder: str, name: str) -> pd.DataFrame:
    return pd.read_csv(io.BytesIO(bundled(folder)[name]))


def _sampling() -> dict[str, pd.DataFrame]:
    """The design of every table. The tag tables have the papers' numbers released, recaptured and returned."""
    series = pd.DataFrame(
        [(*key, *facts) for key, facts in (_FISHERIES | _SURVEYS).items()],
        columns=["fleet", "region", "rate", "since", "sample_size"],
    )
    rows, labels = series.merge(_grid(year=_YEARS), "cross"), ["year", "fleet", "region"]
    fished, sampled = rows[: len(_FISHERIES) * len(_YEARS)], rows[rows["year"] >= rows["since"]]
    steps = np.random.default_rng(0).normal(0, 0.15, (len(_FISHERIES), len(_YEARS))).cumsum(axis=1)
    effort = 1e4 * fished["rate"] * np.exp(steps - steps.mean(axis=1, keepdims=True)).ravel()
    rewards = _table("erie_reporting", "table_2_4.csv").drop(columns=["basin", "flag"])
    return {
        "catch": fished[labels].assign(catch=1.0, sd=0.15),
        "effort": fished[labels].assign(effort=effort, sd=0.25),
        "index": sampled[sampled["fleet"].str.endswith("survey")][labels].assign(index=1.0, sd=0.27),
        "age_composition": sampled[[*labels, "sample_size"]].merge(_grid(age=_AGES), "cross").assign(count=1),
        "releases": _table("brownie_erie", "releases.csv"),
        "double_tags": _table("erie_shedding", "recaptures.csv"),
        "reward_tags": rewards.assign(year=rewards["release_year"]),
    }


def design() -> Integrated:
    """The model that is fitted, with tables that only say what is sampled."""
    content = tomllib.loads(bundled("integrated_erie")["model.toml"].decode())
    del content["model"], content["recoveries"]
    content.update(_sampling())
    return Integrated(**content)


def truth() -> Integrated:
    selectivity = [[young, next_, 1, old, old, old] for young, next_, old in _SELECTIVITY.values()]
    surveys = pd.DataFrame([(*key, facts[0]) for key, facts in _SURVEYS.items()], columns=["fleet", "region", "value"])
    return design().replace(
        natural_mortality=_grid(np.array(_NATURAL)[_OLD], age=_AGES, region=_REGIONS),
        movement=_grid(np.array(_MOVEMENT)[_OLD], age=_AGES, region=_REGIONS, to_region=_REGIONS),
        selectivity=_grid(selectivity, fleet=list(_SELECTIVITY), age=_AGES),
        recruitment=_grid(1e6 * np.array(_RECRUITS), year=_YEARS),
        recruitment_share=_grid(_BORN, region=_REGIONS),
        initial_abundance=_grid(
            np.outer([5.8e6, 2.5e6, 1.2e6, 0.8e6, 1.2e6], [0.2, 0.35, 0.13, 0.2, 0.12]), age=_AGES[1:], region=_REGIONS
        ),
        catchability=[1e-4, surveys],
        reporting=_grid(
            np.repeat([[0.17, 0.10], [0.5, 0.35]], [10, 8], axis=1),
            fleet=["commercial", "recreational"],
            year=range(1990, 2008),
        ),
        initial_retention=[0.99, Fixed(0.95, where={"agency": ["ODNR", "OMNR"]})],
        shedding=[0.08, Fixed(0.28, where={"agency": ["ODNR", "OMNR"]})],
        second_initial_retention=0.97,
        second_shedding=0.02,
    )


def simulated() -> Integrated:
    return design().replace(**truth().simulate(seed=_SEED).data)


def estimators() -> dict[str, Any]:
    """The same rules on all of the data, and on each half."""
    whole, of_tags = design(), ("releases", "double_tags", "reward_tags", "reporting", "initial_retention", "shedding")
    young = {"age": [[2, 3, 4]]}
    tags = whole.replace(
        **dict.fromkeys((*SCA.TABLES, "ages", "tag_ages", "survey_timing")),
        fleets=["commercial", "recreational"],
        regions=list(_REGIONS),
        natural_mortality=Estimate(by=["age", "region"], groups=young | {"region": [[1, 2], [3, 4]]}),
        selectivity=[Estimate(by=["fleet", "age"]), Fixed(1, where={"age": 4})],
        movement=[Estimate(by="age", groups=young), *whole._rules["movement"][1:]],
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
            quantities=recorded[: 1 + model._assessed],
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
    tables = known.simulate(seed=_SEED).data
    put_inputs(
        bundled("integrated_erie") | {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}, out
    )
    fit = fit_file(out / "model.toml", out)
    design = known._truth({})[1]
    true = {"natural_mortality": design.space.values("natural_mortality", design.space.start)}
    true["regional_abundance"] = _predicted(design.problem, design.space.start)["regional_abundance"]
    sections = {}
    for name, layout in (
        ("regional_abundance", design.derived["regional_abundance"].layout),
        ("natural_mortality", design.space.quantities["natural_mortality"].layout),
    ):
        found, due = fit.table(name), layout.frame(estimate=true[name], lower=true[name], upper=true[name])
        chart = overlays.overlaid({"this fit": found, "the truth": due}, fit._results.quantities[name].caption)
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
