"""The nine measures of performance (Berger 2011, Table 4.5), each over one replicate's years."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    caption: str
    more_is_better: bool


MEASURES = {
    "abundance": Measure("Mean abundance (fish)", True),
    "abundance_cv": Measure("CV of abundance", False),
    "harvest": Measure("Mean harvest of the quota fleet (fish)", True),
    "harvest_cv": Measure("CV of the quota fleet's harvest", False),
    "yield": Measure("Mean yield of the quota fleet (weight)", True),
    "sport_catch_rate": Measure("Mean sport catch for each unit of effort (fish)", True),
    "mean_age": Measure("Mean age (years)", True),
    "low_abundance": Measure("Years with abundance under the limit (%)", False),
    "low_spawning": Measure("Years with spawning biomass under a fifth of unfished (%)", False),
}
TRAJECTORIES = {
    "abundance": "Abundance (fish)",
    "estimated_abundance": "Abundance as assessed (fish)",
    "recruits": "Recruits (fish)",
    "spawning_biomass": "Spawning biomass",
    "mean_age": "Mean age (years)",
    "fishing_mortality": "Highest F at age, of all fleets (per year)",
    "quota": "Total allowable catch (fish)",
    "harvest": "Harvest of the quota fleet (fish)",
    "yield": "Yield of the quota fleet (weight)",
    "shortfall": "Its quota that it could not take (fish)",
    "sport_harvest": "Sport harvest (fish)",
    "sport_effort": "Sport effort",
}


@np.errstate(divide="ignore", invalid="ignore")
def measured(paths: Mapping[str, np.ndarray], limit: float) -> dict[str, np.ndarray]:
    """From arrays by replicate and year. A CV of nothing, or a catch rate with no effort, is NaN."""
    means = {name: paths[name].mean(axis=1) for name in ("abundance", "harvest", "yield", "mean_age", "shortfall")}
    fished = paths["sport_effort"] > 0
    found = means | {
        **{f"{name}_cv": paths[name].std(axis=1, ddof=1) / means[name] for name in ("abundance", "harvest")},
        "sport_catch_rate": np.where(fished, paths["sport_harvest"] / paths["sport_effort"], 0).sum(1) / fished.sum(1),
        "low_abundance": 100 * (paths["abundance"] < limit).mean(axis=1),
        "low_spawning": 100 * (paths["spawning_biomass"] < 0.2 * paths["unfished"][:, None]).mean(axis=1),
    }
    return {name: found[name] for name in (*MEASURES, "shortfall")}
