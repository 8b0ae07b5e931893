"""The design study of Vandergoot (2014, chapter 4) beside its published findings, and the best design for the money."""

import io
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..datasets.catalogue import bundled
from ..io.files import csv_text, put_inputs
from ..io.folders import write_folder
from ..models.brownie.model import Brownie
from ..report import plots
from ..report.html import Section
from ..studies.files import load_study, run_file
from ..studies.results import CAPTIONS, StudyResults, study_files
from ..studies.study import Study
from ..studies.tag_design import TagDesign

_AGE_SHARES = {"balanced": [0.25] * 4, "skewed": [0.1, 0.1, 0.1, 0.7]}
_TAGGED = {"region": [1, 2]}  # the paper judges precision in these regions alone
_RECOMMENDED = {"tags": 5000, "high_reward": 20, "allocation": "balanced", "pattern": "constant"}
_TAG_COST, _LOW_REWARD, _HIGH_REWARD = 5, 5, 100  # dollars. The rewards are the paper's; the tag's cost is assumed
_IQR_OF_NORMAL = 1.349
_FINDINGS = (
    "All are percentages. A gain is the fall in the interquartile range of natural mortality's relative error. "
    "Predicted figures need no simulation and have no process error; those of precision are for constant mortality."
)


def _releases(tags: int, high_reward: int, allocation: str) -> pd.DataFrame:
    """Numbers are rounded to the nearest whole tag."""
    ages, regions, rewards = (
        zip(range(2, 6), _AGE_SHARES[allocation], strict=True),
        {1: 1, 2: 0.2},
        {"low": 100, "high": high_reward},
    )
    cells = itertools.product(range(1, 21), regions, ages, rewards)
    rows = [
        (y, r, age, reward, int(tags * regions[r] * share * rewards[reward] / 100 + 0.5 + 1e-9))
        for y, r, (age, share), reward in cells
    ]
    return pd.DataFrame(rows, columns=["year", "region", "age", "reward", "released"])


def _natural_mortality(rows: pd.DataFrame) -> pd.DataFrame:
    """One pattern of Table 4.2, which has no region 3: that takes region 2's."""
    columns = {
        (age, region): {4: "age_4", 5: f"age_5_region_{min(region, 2)}"}.get(age, "age_2_3")
        for age in range(2, 6)
        for region in (1, 2, 3)
    }
    return pd.concat(
        pd.DataFrame({"year": rows["year"], "age": a, "region": r, "value": rows[name]})
        for (a, r), name in columns.items()
    )


def inputs(replicates: int) -> dict[str, bytes]:
    files = bundled("tag-design")
    files["study.toml"] = files["study.toml"].replace(b"replicates = 500", f"replicates = {replicates}".encode())
    for pattern, rows in pd.read_csv(io.BytesIO(files.pop("table_4_2.csv"))).groupby("pattern"):
        files[f"natural_mortality/{pattern!s}.csv"] = csv_text(_natural_mortality(rows)).encode()
    for tags, high_reward, allocation in itertools.product([1250, 2500, 5000, 7500, 10000], [10, 20], _AGE_SHARES):
        files[f"releases/{tags}-{high_reward}-{allocation}.csv"] = csv_text(
            _releases(tags, high_reward, allocation)
        ).encode()
    return files


def _designs(study: Study, query: str) -> Iterator[tuple[dict[str, Any], tuple[Any, Any]]]:
    """The levels and the two models of some scenarios."""
    for row in study.scenarios.query(query).drop(columns="scenario").to_dict("records"):
        levels = {str(factor): level for factor, level in row.items()}
        scenario = study.scenario(levels)
        yield levels, (scenario.generating, scenario.estimating)


def _precision(study: Study, results: StudyResults) -> list[tuple]:
    predicted = pd.concat(
        TagDesign(*models).errors("natural_mortality", where=_TAGGED).assign(**levels)
        for levels, models in _designs(study, "pattern == 'constant'")
    )
    summaries = cache(lambda ages: results.summary("natural_mortality", by=[], where=_TAGGED | {"age": ages}))

    def gain(factor: str, new: Any, old: Any, ages: tuple[int, ...] = (2, 3, 4, 5)) -> tuple[float, float, float]:
        """As simulated, its Monte Carlo error, and as predicted for constant mortality with no process error."""
        table = summaries(ages)
        parts = (table[table[factor] == level] for level in (new, old))
        (a, a_se), (b, b_se) = ((rows["iqr"].sum(), np.hypot.reduce(rows["iqr_mc_se"])) for rows in parts)
        cv = predicted[predicted["age"].isin(ages)].groupby(factor)["cv"].mean()
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 * (1 - a / b), 100 * a / b * np.hypot(a_se / a, b_se / b), 100 * (1 - cv[new] / cv[old])

    rows = [
        ("Gain from balanced allocation, ages 2-4", "28", *gain("allocation", "balanced", "skewed", (2, 3, 4))),
        ("Gain from skewed allocation, age 5+", "20", *gain("allocation", "skewed", "balanced", (5,))),
        ("Gain from 20% high reward over 10%", "20", *gain("high_reward", 20, 10)),
    ]
    for old, new in itertools.pairwise(study.scenarios["tags"].unique().tolist()):
        rows.append(
            (f"Gain from {new:,} tags over {old:,}", "greater" if new <= 5000 else "smaller", *gain("tags", new, old))
        )
    return rows


def _costs(study: Study) -> list[tuple]:
    """From the rewards that the middle tagging level's scenarios expect to pay."""
    paid, rows, ratios = [], [], {10: "79-80", 20: "88", 30: "92"}
    for (levels, models), ratio in itertools.product(_designs(study, "tags == 5000"), ratios):
        reward = [1, {"where": {"reward": "high"}, "value": ratio}]
        paid.append(levels | {"ratio": ratio, "cost": TagDesign(*models, tag_cost=0, reward=reward).cost()})
    by_share = pd.DataFrame(paid).pivot_table("cost", "ratio", "high_reward")
    for ratio, paper in ratios.items():
        rows.append(
            (f"Rise in cost from 20% high reward, paid {ratio}:1", paper, by_share[20][ratio] / by_share[10][ratio])
        )
    by_allocation = pd.DataFrame(paid).pivot_table("cost", ["pattern", "high_reward", "ratio"], "allocation")
    rises = by_allocation["skewed"] / by_allocation["balanced"]
    rows += [
        ("Rise in cost from skewed allocation, least", "11", rises.min()),
        ("Rise in cost from skewed allocation, most", "14", rises.max()),
    ]
    return [(finding, paper, np.nan, np.nan, 100 * (rise - 1)) for finding, paper, rise in rows]


def findings(study: Study, results: StudyResults) -> pd.DataFrame:
    return pd.DataFrame(
        [*_precision(study, results), *_costs(study)], columns=["finding", "paper", "simulated", "mc_se", "predicted"]
    )


def best_designs(study: Study, replicates: int, workers: int | None) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The paper's recommended design, the most precise for its cost, and the cheapest with its precision."""
    scenario = study.scenario(_RECOMMENDED)
    generating, estimating = scenario.generating, scenario.estimating
    assert isinstance(generating, Brownie)
    assert isinstance(estimating, Brownie)
    design = TagDesign(
        generating,
        estimating,
        tag_cost=_TAG_COST,
        reward=[_LOW_REWARD, {"where": {"reward": "high"}, "value": _HIGH_REWARD}],
    )

    def predicted(releases: pd.DataFrame) -> float:
        return float(design.errors("natural_mortality", releases, where=_TAGGED)["cv"].mean())

    plans = {"paper": generating.data["releases"]}
    goals: dict[str, Any] = {
        "same_cost": {"budget": design.cost()},
        "same_precision": {"cv": predicted(plans["paper"])},
    }
    plans |= {
        name: design.optimise("natural_mortality", where=_TAGGED, at_least=10, **goal).releases
        for name, goal in goals.items()
    }
    table = pd.DataFrame(
        [
            {"design": n, "tags": int(r["released"].sum()), "cost": design.cost(r), "predicted_cv": predicted(r)}
            for n, r in plans.items()
        ]
    )
    for name, noise in (("simulated_cv", None), ("with_process_error", scenario.settings.process_error)):
        check = Study(
            lambda design: generating.replace(releases=plans[design]),
            estimating,
            scenarios={"design": list(plans)},
            replicates=replicates,
            errors=False,
            quantities=["natural_mortality"],
            process_error=noise,
        )
        found = check.run(workers=workers).summary("natural_mortality", by=[], where=_TAGGED)
        table[name], table[f"{name}_mc_se"] = found["iqr"] / _IQR_OF_NORMAL, found["iqr_mc_se"] / _IQR_OF_NORMAL
    return table, plans


def run(out: Path, replicates: int = 500, scheduler: str | None = None, workers: int | None = None) -> bool:
    put_inputs(inputs(replicates), out)
    results, study = run_file(out / "study.toml", out, scheduler, workers), load_study(out / "study.toml")
    found, (designs, plans) = findings(study, results), best_designs(study, replicates, workers)
    written = {"findings": found, "designs": designs, **{f"releases_{k}": v for k, v in plans.items()}}
    files = {f"{name}.csv": csv_text(table) for name, table in written.items()}

    precision = results.summary(
        "natural_mortality", by=["age"], where=_TAGGED | {"pattern": "constant", "age": [2, 4, 5]}
    )
    chart = plots.statistic(
        precision[["tags", "allocation", "high_reward", "age"]],
        precision["iqr"],
        precision["iqr_mc_se"],
        CAPTIONS["iqr"],
        "tags",
    )
    costs = f"A tag costs ${_TAG_COST} to release, and earns ${_LOW_REWARD} or ${_HIGH_REWARD} when returned."
    cv = (
        "A CV is the mean over natural mortality in regions 1 and 2; a simulated one is an interquartile range "
        "over 1.349."
    )
    first = {
        "Findings": [
            Section("Beside the paper", table=found, text=_FINDINGS),
            Section(
                "Precision of constant natural mortality in regions 1 and 2",
                [chart],
                text="Age 3 shares age 2's estimate.",
            ),
            Section("The best design for the money", table=designs, text=f"{costs} {cv}"),
        ]
    }
    page = results.page
    title = "Tagging design study, after Vandergoot (2014)"
    files["report.html"] = replace(page, title=title, parts={**first, **page.parts}).html()
    write_folder(out, "study", study_files(results) | files, simulated=True)
    tables = (
        table.to_string(index=False, na_rep="", float_format=f"{{:,.{places}f}}".format)
        for table, places in ((found, 1), (designs.astype({"cost": int}), 4))
    )
    print(results, *tables, f"Open {out / 'report.html'}", sep="\n\n")
    return True
