"""The simulation that made the tables of the bundled whitefish stock."""

import tomllib
from typing import Any

import numpy as np
import pandas as pd

from ..models.sca.model import SCA
from ..parameters.rules import Fixed
from .catalogue import bundled
from .grids import grid

YEARS, AGES, _FLEETS = np.arange(1996, 2021), np.arange(3, 11), ["gill", "trap"]
_SIGMA = 0.06


def _known() -> dict[str, pd.DataFrame]:
    """The tables that are not drawn, by file name. Growth slows over the years."""
    length = (660 - 2.5 * (YEARS[:, None] - YEARS[0])) * -np.expm1(-0.3 * (AGES + 0.8))
    weight, cells = 9e-9 * length**3, {"year": YEARS, "age": AGES}
    lampreys = 0.06 * (1 + np.sin(YEARS / 3))[:, None] * (length / 600) ** 4
    missed = np.clip(0.06 * (AGES - 4), 0, None)
    scales = np.diag(1 - missed) + np.diag(missed[1:], -1)
    return {
        "length": grid(length.round(), **cells),
        "weight": grid(weight.round(3), **cells),
        "fecundity": grid((9000 * weight).round(), **cells),
        "sea_lamprey": grid(lampreys.round(3), **cells),
        "maturity": grid([0.2, 0.6, 0.9, 1, 1, 1, 1, 1], age=AGES),
        "ageing_error": grid(np.tile(scales.round(2), (10, 1)), year=YEARS[:10], age=AGES, read_age=AGES).query(
            "value > 0"
        ),
    }


def _content(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """The model file's, with these tables in place of their files."""

    def filled(value: Any) -> Any:
        if isinstance(value, list):
            return [{key: filled(item) for key, item in rule.items()} for rule in value]
        return tables[value.removesuffix(".csv")] if str(value).endswith(".csv") else value

    content = tomllib.loads(bundled("whitefish")["model.toml"].decode())
    return {key: filled(value) for key, value in content.items() if key != "model"}


def simulated(seed: int = 1) -> tuple[dict[str, pd.DataFrame], SCA]:
    """Every table by file name, and the model whose values are the truth."""
    random, fished, tables = np.random.default_rng(seed), grid(fleet=_FLEETS, year=YEARS), _known()

    def walk(first: Any, sd: float) -> np.ndarray:
        steps = random.normal(0, sd * _SIGMA, (len(first), len(YEARS))) * (YEARS[0] < YEARS)
        return np.array(first)[:, None] * np.exp(steps.cumsum(axis=1))

    effort = 10 * np.exp(0.5 * np.sin(YEARS / 4 + np.array([[0], [1]])))
    tables |= {
        "catch": fished.assign(catch=1.0, weight=1 / 1.5**2),
        "effort": fished.assign(effort=effort.round(2).ravel(), sd=0.0),
        "age_composition": grid(fleet=_FLEETS, year=YEARS, age=AGES).assign(count=1, sample_size=100),
    }
    design = SCA(**_content(tables))
    rates = {
        "natural_mortality": 0.2,
        "catchability": grid(walk([0.015, 0.025], 2), fleet=_FLEETS, year=YEARS),
        "selectivity_midpoint": grid(walk([480], 0.2), year=YEARS),
        "selectivity_midpoint_sd": None,
        "catchability_sd": None,
        "selectivity_slope": 0.04,
        "selectivity_peak": 530,
        "selectivity_width": 0.12,
        "initial_abundance": grid(5e5 * np.exp(-0.45 * (AGES[1:] - AGES[0])), age=AGES[1:]),
        "sr_alpha": 2.5e-4,
        "sr_beta": 1.6e-10,
    }
    recruits, errors = np.full(len(YEARS), 5e5), random.lognormal(0, 7 * _SIGMA, len(YEARS))
    for _ in range(len(YEARS) // 4 + 2):  # each pass settles four more year classes
        truth = design.replace(**rates, recruitment=Fixed(grid(recruits, year=YEARS)))
        eggs = truth.fit(errors=False).table("eggs")["estimate"].to_numpy()[:-4]
        recruits = errors * np.r_[[5e5] * 4, 2.5e-4 * eggs * np.exp(-1.6e-10 * eggs)]
    drawn = truth.simulate(seed=seed).data
    return tables | {"catch": drawn["catch"].round({"catch": 0}), "age_composition": drawn["age_composition"]}, truth
