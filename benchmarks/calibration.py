"""Simulate from known truth, measure how often 95% intervals hold it, and rewrite the tables in docs/calibration.md.

    python benchmarks/calibration.py [--replicates N] [--only TEXT ...]

Each replicate is kept in benchmarks/build/calibration, so a stopped run resumes, and two may run side by side with
different `--only`. Delete that folder after changing the library.
"""

import argparse
import json
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import calibration_field as field
import calibration_stocks as stocks
import jax.numpy as jnp
import numpy as np
import pandas as pd
from calibration_stocks import grid

import walleye_ad as wa

ROOT = Path(__file__).parents[1]
KEPT, PAGE = ROOT / "benchmarks/build/calibration", ROOT / "docs/calibration.md"
Replicate = Callable[[int], dict[str, Any]]  # empty if the fit did not converge


def held(table: pd.DataFrame, truth: Any) -> float:
    """The share of its estimated cells whose limits hold the truth. One with no limits holds nothing."""
    return float(((table["lower"] <= truth) & (truth <= table["upper"]))[table["se"] != 0].mean())


def of_fit(fit: wa.Fit, truth: dict[str, Any]) -> dict[str, Any]:
    if not fit.converged:
        return {}
    return {"cautioned": bool(fit.cautions), "covered": {f"`{k}`": held(fit.table(k), v) for k, v in truth.items()}}


@cache
def _bundled(name: str) -> wa.Fit:
    return wa.datasets.model(name).fit()


def bundled(name: str, quantities: list[str], number: int) -> dict[str, Any]:
    """The truth is the fit to a bundled set of data."""
    true = _bundled(name)
    return of_fit(true.simulate(seed=number).fit(), {each: true.table(each)["estimate"] for each in quantities})


def tag_returns(number: int) -> dict[str, Any]:
    """Each F is drawn from the model's prior, as an interval that rests on a prior holds only on that average."""
    true, names = _bundled("erie-tags"), ["natural_mortality", "fishing_mortality", "movement", "selectivity"]
    truth = {name: true.carry(name, errors=False) for name in names}
    rates = truth["fishing_mortality"]
    rates["value"] = (rates["value"] > 0) * np.random.default_rng(number).lognormal(np.log(0.165), 0.2, len(rates))
    return of_fit(true.model.simulate(truth, seed=number).fit(), {name: truth[name]["value"] for name in names[:3]})


def histories(number: int) -> dict[str, Any]:
    caught = np.random.default_rng(number).uniform(size=(400, 5)) < [0.1, 0.25, 0.15, 0.3, 0.2]
    table = pd.DataFrame(1 * caught[caught.any(axis=1)], columns=range(1, 6)).add_prefix("occasion_")
    return of_fit(wa.CaptureHistories(histories=table, variant="Mt").fit(), {"abundance": 400})


def curve(years: int, number: int) -> dict[str, Any]:
    spawners = np.linspace(500, 4000, years)
    recruits = 3 * spawners * np.exp(-5e-4 * spawners + np.random.default_rng(number).normal(0, 0.5, years))
    fit = wa.StockRecruitment(data=pd.DataFrame({"spawners": spawners, "recruits": recruits})).fit()
    return of_fit(fit, {"alpha": 3, "beta": 5e-4, "sd": 0.5})


def _sets(sites: int, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    sets = grid(year=range(6), site=range(sites), net=range(2))
    return sets, 1 + 0.2 * sets["year"].to_numpy() + random.normal(0, 0.5, sites)[sets["site"]]


def mixed(family: str, sites: int, number: int) -> dict[str, Any]:
    sets, centre = _sets(sites, random := np.random.default_rng(number))
    normal = family == "gaussian"
    sets["y"] = random.normal(centre, 0.6) if normal else random.negative_binomial(2, 2 / (2 + np.exp(centre)))
    fit = wa.MixedModel("y ~ year + (1 | site)", sets, family, reml=normal).fit()
    return of_fit(fit, {"coefficient": [1, 0.2], "site_sd": 0.5})


def index(number: int) -> dict[str, Any]:
    sets, random = grid(year=range(8), boat=["a", "b"], net=range(20)), np.random.default_rng(number)
    true = np.exp(1 + np.sin(np.arange(8)))
    catches = true[sets["year"]] * np.where(sets["boat"] == "a", 1, 1.5) * random.lognormal(0, 0.8, len(sets))
    found = wa.standardise("cpe ~ C(year) + boat", sets.assign(cpe=catches * (random.uniform(size=len(sets)) < 0.7)))
    misses = np.log((given := found.for_sca())["index"] / true)
    within = float((np.abs(misses - misses.mean()) < 1.96 * given["sd"] * np.sqrt(7 / 8)).mean())
    covered = {"Index": held(found.table(), 0.7 * true), "Trend, by `for_sca`": within}
    return {"cautioned": bool(found.cautions), "covered": covered} if found.converged else {}


def _growth(p: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    return {"length": wa.likelihood.LogNormal(p["linf"] * -jnp.expm1(-p["k"] * data["age"]), p["sd"])}


def own(number: int) -> dict[str, Any]:
    ages, truth = np.arange(60) % 10 + 1.0, {"linf": 650, "k": 0.3, "sd": 0.1}
    lengths = 650 * -np.expm1(-0.3 * ages) * np.random.default_rng(number).lognormal(0, 0.1, 60)
    parameters = {name: wa.Parameter(scale="log", start=0.7 * value) for name, value in truth.items()}
    return of_fit(wa.Model(_growth, parameters, {"age": ages, "length": lengths}).fit(), truth)


def formulas(number: int) -> dict[str, Any]:
    random, marked, samples = np.random.default_rng(number), 0, []
    for _ in range(6):
        samples.append((150, again := int(random.hypergeometric(marked, 3000 - marked, 150))))
        marked += 150 - again
    found = {
        "`chapman`": wa.chapman(300, 250, int(random.hypergeometric(300, 2700, 250))),
        "`schnabel`": wa.schnabel(*map(list, zip(*samples, strict=True))),
    }
    covered = {name: held(each.table(), 3000) for name, each in found.items()}
    return {"cautioned": any(each.cautions for each in found.values()), "covered": covered}


def of_field(replicate: Callable[..., field.Found], *arguments: Any) -> dict[str, Any]:
    found, truth = replicate(*arguments)
    if isinstance(found, wa.Fit):
        return of_fit(found, truth)
    covered = {
        f"`{name}`": held(found.table().set_index("quantity").loc[[name]], value) for name, value in truth.items()
    }
    return {"cautioned": bool(found.cautions), "covered": covered}


MODELS: dict[str, Replicate] = {
    "`Brownie`, Lake Erie's design": tag_returns,
    "`TagShedding`": partial(bundled, "tag-shedding", ["shedding", "retention"]),
    "`TagReporting`": partial(bundled, "tag-reporting", ["reporting"]),
    "`TagDistribution`": partial(bundled, "tag-distribution", ["distribution"]),
    "`CaptureHistories`, Mt": histories,
    "`StockRecruitment`, 30 years": partial(curve, 30),
    "`StockRecruitment`, 10 years": partial(curve, 10),
    "`MixedModel`, normal, 30 sites": partial(mixed, "gaussian", 30),
    "`MixedModel`, normal, 5 sites": partial(mixed, "gaussian", 5),
    "`MixedModel`, counts, 30 sites": partial(mixed, "negative_binomial", 30),
    "`standardise`": index,
    "`Model`, growth": own,
    "By formula": formulas,
    **{
        f"`OpenPopulation`, {each}": partial(of_field, field.open_population, each)
        for each in ("cjs", "popan", "multistate", "known_fate", "joint")
    },
    "`Brownie` with acoustic tags": partial(of_field, field.telemetry),
    **{
        f"`catch_curve`, {each}": partial(of_field, field.catch_curve, each)
        for each in ("regression", "chapman_robson")
    },
    "`growth`": partial(of_field, field.growth),
    **{
        f"`depletion`, {each}": partial(of_field, field.depletion, each)
        for each in ("leslie", "delury", "delury with `ricker`")
    },
    "`removal`": partial(of_field, field.depletion, "removal"),
}
ASSESSMENTS: dict[str, Replicate] = {kind: partial(stocks.replicate, kind) for kind in stocks.KINDS}


def records(name: str, replicate: Replicate | None = None, count: int = 0) -> list[dict[str, Any]]:
    """Those that are kept, after running any of the first `count` that are not."""
    path = KEPT / (re.sub(r"\W+", "_", name).strip("_") + ".jsonl")
    found = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for number in range(len(found), count) if replicate else ():
        found.append(replicate(number))
        with path.open("a") as file:
            print(json.dumps(found[-1]), file=file)
    return found


def row(name: str, found: list[dict[str, Any]]) -> tuple[list[str], dict[str, str]]:
    """Its opening cells, and each coverage. One outside 92-98% is in bold."""
    kept = [each for each in found if each]
    means = 100 * pd.DataFrame([each["covered"] for each in kept]).mean()
    covered = {key: f"{mean:.0f}" if 91.5 <= mean < 98.5 else f"**{mean:.0f}**" for key, mean in means.items()}
    return [name, f"{len(kept)} of {len(found)}", f"{100 * np.mean([each['cautioned'] for each in kept]):.0f}"], covered


def table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *rows))


def tables() -> tuple[str, str]:
    opening, rows, lines = ["Converged", "With a Caution, %"], [], []
    for name in (name for name in MODELS if records(name)):
        cells, covered = row(name, records(name))
        lines.append([*cells, ", ".join(f"{key} {value}" for key, value in covered.items())])
    columns = ["Past spawners", "Abundance", "Harvest", "Spawners in year 5", "F40%", "Fmsy", "MSY"]
    for name in (name for name in ASSESSMENTS if records(name)):
        cells, covered = row(name, found := records(name))
        given, happened = 100 * np.mean([each["risk"] for each in found if each], axis=0)
        rows.append([*cells, *(covered.get(key, "") for key in columns), f"{given:.0f} / {happened:.0f}"])
    return table(["Model", *opening, "Coverage, %"], lines), table(["Assessment", *opening, *columns, "Risk"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--only", nargs="*", default=[""], help="run the rows whose names hold any of these")
    arguments = parser.parse_args()
    KEPT.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name, replicate in (MODELS | ASSESSMENTS).items():
        if any(text in name for text in arguments.only):
            records(name, replicate, arguments.replicates)
    page = PAGE.read_text()
    for text in tables():
        print(text)
        page = re.sub(rf"{re.escape(text.partition('Converged')[0])}Converged.*\n(\|.*\n)*", text, page)
    PAGE.write_text(page)


if __name__ == "__main__":
    main()
