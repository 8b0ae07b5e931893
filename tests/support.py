"""Small simulated problems that many tests share, so that they also share compilations."""

import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests/cases"
DATASETS = ROOT / "walleye_ad/datasets"
BERGER, ERIE_TAGS = DATASETS / "berger_2011", DATASETS / "brownie_erie"
SHARED = Path(os.environ.get("WALLEYE_AD_OUTSIDE", ROOT.parent / "shared"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def grid(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def line(p, data):
    mean = p["intercept"] + p["slope"] * data["x"]
    return {"y": wa.likelihood.Normal(mean, p["sd"]), "at_ten": wa.Derived(p["intercept"] + 10 * p["slope"])}


def regression(**rules):
    x = np.arange(30.0)
    y = 2 + 0.5 * x + np.random.default_rng(1).normal(0, 1.5, 30)
    parameters = {"intercept": wa.Estimate(), "slope": wa.Estimate(), "sd": wa.Parameter(scale="log")}
    return wa.Model(line, parameters, {"x": x, "y": y}, simulated=True).replace(**rules)


def least_squares(model):
    """The estimates, their covariance and the residual sd, at the maximum of the likelihood."""
    x, y = model.data["x"], model.data["y"]
    design = np.column_stack([np.ones(len(x)), x])
    beta = np.linalg.lstsq(design, y)[0]
    sd = np.sqrt(np.mean((y - design @ beta) ** 2))
    return beta, sd**2 * np.linalg.inv(design.T @ design), sd


def one(fit, name, column="estimate"):
    return fit.table(name)[column].item()


def rosenbrock(p, data):
    return jnp.sum(100 * (p["x"][1:] - p["x"][:-1] ** 2) ** 2 + (1 - p["x"][:-1]) ** 2)


TAG_TRUTH = {
    "fishing_mortality": grid(region=["east", "west"], fleet=["net", "rod"]).assign(value=[0.1, 0.2, 0.25, 0.15]),
    "natural_mortality": grid(age=[2, 3]).assign(value=[0.4, 0.2]),
    "selectivity": wa.Fixed(0.5, where={"age": 2}),
    "reporting": wa.Fixed(0.4, where={"reward": "low"}),
    "movement": grid(region=["east", "west"], to_region=["east", "west"]).assign(value=[0.8, 0.2, 0.3, 0.7]),
}


def tag_study(**changes):
    """A Brownie model that has releases, but no recoveries until it simulates them."""
    releases = grid(year=range(2001, 2006), region=["east", "west"], age=[2, 3], reward=["high", "low"])
    arguments = {
        "releases": releases.assign(released=600),
        "fleets": ["net", "rod"],
        "fishing_mortality": wa.Estimate(by=["region", "fleet"]),
        "natural_mortality": wa.Estimate(by=["age"]),
        "selectivity": wa.Estimate(where={"age": 2}),
        "reporting": [1, wa.Estimate(where={"reward": "low"})],
        "shedding": 0.05,
    }
    return wa.Brownie(**arguments | changes)


YEARS = range(1991, 2006)
STOCK_TRUTH = {
    "recruitment": grid(year=YEARS).assign(value=1e6 * np.exp(np.random.default_rng(2).normal(0, 0.6, 15))),
    "initial_abundance": grid(age=[3, 4, 5]).assign(value=[6e5, 3e5, 3e5]),
    "catchability": grid(fleet=["net", "rod", "trawl"]).assign(value=[2e-4, 1e-4, 1e-5]),
    "selectivity": wa.Fixed(0.4, where={"age": 2}),
}


def stock_study(**changes):
    """A catch-at-age model whose tables give only the design: its own simulations fill them."""
    fished = grid(year=YEARS, fleet=["net", "rod"])
    effort = 1000 * np.exp(np.random.default_rng(3).normal(0, 0.5, len(fished)))
    arguments = {
        "catch": fished.assign(catch=1e5, sd=0.1),
        "effort": fished.assign(effort=effort, sd=0.15),
        "index": grid(year=YEARS, fleet=["trawl"]).assign(index=10.0, sd=0.15),
        "age_composition": grid(year=YEARS, fleet=["net", "rod", "trawl"], age=[2, 3, 4, 5]).assign(
            count=1, sample_size=200
        ),
        "natural_mortality": 0.3,
        "selectivity": wa.Estimate(where={"age": 2}, by=["fleet"]),
        "survey_timing": 0.5,
    }
    return wa.SCA(**arguments | changes)


BIOLOGY = {"maturity": [0.2, 0.7, 1, 1], "weight_at_age": [0.5, 1.0, 1.4, 2.0]}


def by_age(values):
    return pd.DataFrame({"age": range(2, 2 + len(values)), "value": values})


def operating(fit, **changes):
    """For a fit of `stock_study`: nets have the quota, and rods regulate themselves."""
    curve = wa.management.Curve("ricker", 2.0, 5e-7, 0.5)
    arguments = {"quota_fleet": "net", "quota_share": 0.6, "curve": curve, **BIOLOGY}
    return wa.management.OperatingModel(fit, **arguments | changes)


def assessment_data(folder):
    if not (path := SHARED / "data/sca" / folder).exists():
        pytest.skip("other people's data, which docs/outside_data.md says how to get")
    return path, json.loads((path / "reference.json").read_text())


def known_tags(**changes):
    """`tag_study` with every quantity at its true value."""
    return tag_study(**TAG_TRUTH | {"reporting": [1, TAG_TRUTH["reporting"]]} | changes)


def python(*arguments, cwd=ROOT, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def gillnets(seed=5):
    """Simulated survey sets: 6 years x 2 basins x 40, with a weekly effect. Later sets are deeper, and catch less."""
    random = np.random.default_rng(seed)
    sets = grid(year=range(2001, 2007), basin=["central", "west"], week=range(1, 5), net=range(10))
    size = len(sets)
    sets["depth"] = random.normal(10 + 1.5 * (sets["year"] - 2001), 3)
    sets["secchi"], sets["hours"] = random.uniform(1, 3, size), random.uniform(0.5, 2, size)
    sets["level"] = 2 + 0.4 * (sets["basin"] == "west") + 0.3 * np.cos(sets["year"])
    weekly = random.normal(0, 0.35, 24)[(sets["year"] - 2001) * 4 + sets["week"] - 1]
    linear = sets["level"] - 0.12 * (sets["depth"] - sets["depth"].mean()) + weekly
    sets["weight"] = np.exp(linear) * random.gamma(4, 0.25, size)
    sets["count"] = random.poisson(sets["weight"] * sets["hours"] / 3)
    sets["cpe"] = np.exp(linear + random.normal(0, 0.5, size)) * (
        random.uniform(size=size) < 1 / (1 + np.exp(1 - linear))
    )
    return sets


def tag_data(folder):
    """One of the real tagging data sets: its tables by name, and its reference values."""
    if not (path := SHARED / "data/tags" / folder).exists():
        pytest.skip("other people's data, which docs/outside_data.md says how to get")
    return {file.stem: pd.read_csv(file) for file in path.glob("*.csv")}, json.loads(
        (path / "reference.json").read_text()
    )


def recovered(fit, name, truth):
    """Whether the truth is within the 99.95% limits of every estimated cell."""
    table = fit.table(name, level=0.9995).query("se != 0")
    return len(table) > 0 and ((table["lower"] < truth) & (truth < table["upper"])).all()


BASINS = ["east", "west"]
LAKE_TRUTH = {
    "recruitment": STOCK_TRUTH["recruitment"],
    "recruitment_share": grid(region=BASINS).assign(value=[0.3, 0.7]),
    "initial_abundance": 2e5,
    "catchability": grid(fleet=["net", "rod", "trawl"]).assign(value=[2e-4, 1e-4, 1e-5]),
    "selectivity": wa.Fixed(0.4, where={"age": 2}),
    "natural_mortality": grid(region=BASINS).assign(value=[0.25, 0.35]),
    "movement": TAG_TRUTH["movement"],
    "reporting": 0.4,
    "initial_retention": 0.9,
    "shedding": 0.1,
    "second_initial_retention": 0.8,
    "second_shedding": 0.2,
}


def lake_study(kind=wa.Integrated, **changes):
    """As `stock_study`, in two regions, and unless it is a `wa.SCA` with every kind of tag. Nets fish only the east."""
    pooled = stock_study()
    catches = {
        name: table.merge(grid(region=BASINS), "cross").query("fleet != 'net' or region == 'east'")
        for name, table in pooled.data.items()
    }
    arguments = catches | {
        "selectivity": wa.Estimate(where={"age": 2}, by="fleet"),
        "survey_timing": 0.5,
        "natural_mortality": 0.3,
    }
    tags = {
        "releases": grid(year=range(1995, 2006), region=BASINS, age=[2, 3, "4+"]).assign(released=500),
        "double_tags": grid(years_at_liberty=range(5)).assign(both=200, jaw_only=0, pit_only=0),
        "reward_tags": pd.DataFrame(
            {"standard_released": [4000], "reward_released": 1000, "standard": 400, "reward": 250}
        ),
        "telemetry": grid(region=BASINS, to_region=BASINS).assign(fish=50),
        "natural_mortality": wa.Estimate(by="region"),
        "reporting": wa.Estimate(),
    }
    return kind(**arguments | (tags if kind is wa.Integrated else {}) | changes)
