"""A simulated Lake Erie, sampled by region together with its tags."""

import io
import tomllib

import numpy as np
import pandas as pd

from ..models.integrated.model import Integrated
from ..parameters.rules import Fixed
from .catalogue import bundled
from .grids import grid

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
_YEARS, _AGES, REGIONS = range(1978, 2009), range(2, 8), range(1, 6)
_OLD = np.array([0, 0, 0, 1, 1, 1])
SEED = 1


def _table(dataset: str, name: str) -> pd.DataFrame:
    return pd.read_csv(io.BytesIO(bundled(dataset)[name]))


def _sampling() -> dict[str, pd.DataFrame]:
    """The design of every table. The tag tables have the papers' numbers released, recaptured and returned."""
    series = pd.DataFrame(
        [(*key, *facts) for key, facts in (_FISHERIES | _SURVEYS).items()],
        columns=["fleet", "region", "rate", "since", "sample_size"],
    )
    rows, labels = series.merge(grid(year=_YEARS), "cross"), ["year", "fleet", "region"]
    fished, sampled = rows[: len(_FISHERIES) * len(_YEARS)], rows[rows["year"] >= rows["since"]]
    steps = np.random.default_rng(0).normal(0, 0.15, (len(_FISHERIES), len(_YEARS))).cumsum(axis=1)
    effort = 1e4 * fished["rate"] * np.exp(steps - steps.mean(axis=1, keepdims=True)).ravel()
    rewards = _table("tag-reporting", "table_2_4.csv").drop(columns=["basin", "flag"])
    return {
        "catch": fished[labels].assign(catch=1.0, sd=0.15),
        "effort": fished[labels].assign(effort=effort, sd=0.25),
        "index": sampled[sampled["fleet"].str.endswith("survey")][labels].assign(index=1.0, sd=0.27),
        "age_composition": sampled[[*labels, "sample_size"]].merge(grid(age=_AGES), "cross").assign(count=1),
        "releases": _table("erie-tags", "releases.csv"),
        "double_tags": _table("tag-shedding", "recaptures.csv"),
        "reward_tags": rewards.assign(year=rewards["release_year"]),
    }


def design() -> Integrated:
    """The model that is fitted, with tables that only say what is sampled."""
    content = tomllib.loads(bundled("integrated")["model.toml"].decode())
    del content["model"], content["recoveries"]
    content.update(_sampling())
    return Integrated(**content)


def truth() -> Integrated:
    selectivity = [[young, next_, 1, old, old, old] for young, next_, old in _SELECTIVITY.values()]
    surveys = pd.DataFrame([(*key, facts[0]) for key, facts in _SURVEYS.items()], columns=["fleet", "region", "value"])
    return design().replace(
        natural_mortality=grid(np.array(_NATURAL)[_OLD], age=_AGES, region=REGIONS),
        movement=grid(np.array(_MOVEMENT)[_OLD], age=_AGES, region=REGIONS, to_region=REGIONS),
        selectivity=grid(selectivity, fleet=list(_SELECTIVITY), age=_AGES),
        recruitment=grid(1e6 * np.array(_RECRUITS), year=_YEARS),
        recruitment_share=grid(_BORN, region=REGIONS),
        initial_abundance=grid(
            np.outer([5.8e6, 2.5e6, 1.2e6, 0.8e6, 1.2e6], [0.2, 0.35, 0.13, 0.2, 0.12]), age=_AGES[1:], region=REGIONS
        ),
        catchability=[1e-4, surveys],
        reporting=grid(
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
    return design().replace(**truth().simulate(seed=SEED).data)
