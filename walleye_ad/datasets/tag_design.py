"""The design study of Vandergoot (2014, chapter 4) beside its published findings, and the best design for the money."""

import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..io.files import write_text
from ..report import plots
from ..report.html import Section
from ..studies.files import load_study, run_file
from ..studies.results import CAPTIONS, StudyResults
from ..studies.study import Study
from ..studies.tag_design import TagDesign
from . import bundled, put_inputs

_AGE_SHARES = {"balanced": [0.25] * 4, "skewed": [0.1, 0.1, 0.1, 0.7]}
_TAGGED = {"region": [1, 2]}  # the paper judges precision in these regions alone
_RECOMMENDED = {"tags": 5000, "high_reward": 20, "allocation": "balanced", "pattern": "constant"}
_TAG_COST, _LOW_REWARD, _HIGH_REWARD = 5, 5, 100  # dollars. The rewards are the paper's; the tag's cost is assumed
_IQR_OF_NORMAL = 1.349


def _csv(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, lineterminator="\n")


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
    files = bundled("vandergoot_2014")
    files["study.toml"] = files["study.toml"].replace(b"replicates = 500", f"replicates = {replicates}".encode())
    for pattern, rows in pd.read_csv(io.BytesIO(files.pop("table_4_2.csv"))).groupby("pattern"):
        files[f"natural_mortality/{pattern!s}.csv"] = _csv(_natural_mortality(rows)).encode()
    for tags, high_reward, allocation in itertools.product([1250, 2500, 5000, 7500, 10000], [10, 20], _AGE_SHARES):
        files[f"releases/{tags}-{high_reward}-{allocation}.csv"] = _csv(
            _releases(tags, high_reward, allocation)
        ).encode()
    return files


def _narrowing(results: StudyResults, factor: str, new: Any, old: Any, ages: list[int]) -> tuple[float, float]:
    """By what percentage the mean interquartile range falls from one level to another, with its Monte Carlo error."""
    table = results.summary("natural_mortality", by=[], where=_TAGGED | {"age": ages})
    (a, a_se), (b, b_se) = (
        (rows["iqr"].sum(), np.hypot.reduce(rows["iqr_mc_se"]))
        for rows in (table[table[factor] == level] for level in (new, old))
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * (1 - a / b), 100 * a / b * np.hypot(a_se / a, b_se / b)


def _costs(study: Study) -> pd.DataFrame:
    """The rewards that the middle tagging level's scenarios expect to pay, at each ratio of high reward to low."""
    rows = []
    for levels in study.scenarios.query("tags == 5000").drop(columns="scenario").to_dict("records"):
        scenario = study._find({str(factor): level for factor, level in levels.items()})
        for ratio in (10, 20, 30):
            reward = [1, {"where": {"reward": "high"}, "value": ratio}]
            rows.append(
                levels | {"ratio": ratio, "cost": TagDesign(*scenario.models, tag_cost=0, reward=reward).cost()}
            )
    return pd.DataFrame(rows)


def findings(study: Study, results: StudyResults) -> pd.DataFrame:
    """Percentages. Precision is that of natural mortality, and a gain is the fall in its interquartile range."""
    every, costs = [2, 3, 4, 5], _costs(study)
    rows = [
        (
            "Gain from balanced allocation, ages 2-4",
            "28",
            *_narrowing(results, "allocation", "balanced", "skewed", every[:3]),
        ),
        ("Gain from balanced allocation, age 5+", "-20", *_narrowing(results, "allocation", "balanced", "skewed", [5])),
        ("Gain from 20% high reward over 10%", "20", *_narrowing(results, "high_reward", 20, 10, every)),
    ]
    for old, new in itertools.pairwise(study.scenarios["tags"].unique().tolist()):
        paper = "greater" if new <= 5000 else "smaller"
        rows.append((f"Gain from {new:,} tags over {old:,}", paper, *_narrowing(results, "tags", new, old, every)))
    for ratio, paper in ((10, "79-80"), (20, "88"), (30, "92")):
        totals = costs[costs["ratio"] == ratio].groupby("high_reward")["cost"].sum()
        rows.append(
            (f"Rise in cost from 20% high reward, paid {ratio}:1", paper, 100 * (totals[20] / totals[10] - 1), 0.0)
        )
    paid = costs.pivot_table("cost", ["pattern", "high_reward", "ratio"], "allocation")
    rises = 100 * (paid["skewed"] / paid["balanced"] - 1)
    rows += [
        (f"Rise in cost from skewed allocation, {end}", paper, value, 0.0)
        for end, paper, value in (("least", "11", rises.min()), ("most", "14", rises.max()))
    ]
    return pd.DataFrame(rows, columns=["finding", "paper", "simulated", "mc_se"])


def best_designs(study: Study, replicates: int, workers: int | None) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The paper's recommended design, the most precise for its cost, and the cheapest with its precision."""
    scenario = study._find(_RECOMMENDED)
    generating, estimating = scenario.models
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
    for name, table in {
        "findings": found,
        "designs": designs,
        **{f"releases_{k}": v for k, v in plans.items()},
    }.items():
        write_text(out / f"{name}.csv", _csv(table))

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
            Section("Beside the paper", table=found, text=findings.__doc__ or ""),
            Section(
                "Precision of constant natural mortality in regions 1 and 2",
                [chart],
                text="Age 3 shares age 2's estimate.",
            ),
            Section("The best design for the money", table=designs, text=f"{costs} {cv}"),
        ]
    }
    results._write(out, "Tagging design study, after Vandergoot (2014)", first)
    tables = (
        table.to_string(index=False, float_format=f"{{:,.{places}f}}".format)
        for table, places in ((found, 1), (designs, 4))
    )
    print(results, *tables, f"Open {out / 'report.html'}", sep="\n\n")
    return True
