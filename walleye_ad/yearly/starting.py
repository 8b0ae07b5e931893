"""A workbook to fill in and its model file, for each kind of model. The data in it are simulated."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..io.files import put_inputs
from ..io.workbook import workbook_bytes

Sheets = dict[str, pd.DataFrame]
_ABOUT = [
    "SIMULATED DATA. Every number in this workbook is invented, to show the layout.",
    "Type or paste your own over them, with as many rows and columns of ages as you have.",
    "Leave a cell empty where nothing was observed, and write 0 where none were found.",
    "Then delete the line 'simulated = true' from model.toml, and run: walleye-ad check model.toml",
]
_YEARS, _AGES = np.arange(2005, 2025), np.arange(2, 9)
_NATURAL, _REPORTED = 0.25, 0.4


def _grid(**levels: Any) -> pd.DataFrame:
    return pd.DataFrame(product(*levels.values()), columns=list(levels))


def _lake(random: np.random.Generator) -> dict[str, np.ndarray]:
    """By year and age: a stock, its angling and its gillnet survey."""
    effort = np.round(6e4 * np.exp(0.4 * np.sin(np.arange(len(_YEARS)) / 3) + random.normal(0, 0.1, len(_YEARS))), -2)
    fishing = np.outer(4e-6 * effort * random.lognormal(0, 0.15, len(_YEARS)), np.r_[0.2, 0.65, [1] * 5])
    total, numbers = fishing + _NATURAL, np.zeros_like(fishing)
    numbers[0], numbers[:, 0] = 4e4 * np.exp(-0.45 * (_AGES - 2)), 4e4 * random.lognormal(0, 0.5, len(_YEARS))
    for year in range(1, len(_YEARS)):
        alive = numbers[year - 1] * np.exp(-total[year - 1])
        numbers[year, 1:] = np.r_[alive[:-2], alive[-2:].sum()]
    seen = 1e-4 * np.r_[0.5, 0.85, [1] * 5] * numbers * np.exp(-0.75 * total)
    return {
        "effort": effort,
        "fishing": fishing,
        "angling": numbers * fishing / total * -np.expm1(-total),
        "gillnet": seen,
    }


def _by_age(values: np.ndarray, fleet: str) -> pd.DataFrame:
    table = pd.DataFrame(values, columns=[*map(str, _AGES[:-1]), f"{_AGES[-1]}+"])
    return pd.concat([pd.DataFrame({"Year": _YEARS, "Fleet": fleet}), table], axis=1)


def _biology() -> pd.DataFrame:
    return pd.DataFrame({"Age": _AGES, "Weight (kg)": np.round(3.2 * (1 - np.exp(-0.25 * (_AGES + 0.5))) ** 3, 2)})


def _catch_at_age(random: np.random.Generator, lake: dict[str, np.ndarray] | None = None) -> Sheets:
    lake = lake or _lake(random)

    def total(fleet: str, name: str, cv: float, decimals: int) -> pd.DataFrame:
        seen = np.round(lake[fleet].sum(axis=1) * random.lognormal(0, cv, len(_YEARS)), decimals)
        return pd.DataFrame({"Year": _YEARS, "Fleet": fleet, name: seen, "SD": cv})

    aged = [
        _by_age(random.multinomial(100, lake[f] / lake[f].sum(1, keepdims=True)), f) for f in ("angling", "gillnet")
    ]
    return {
        "Catch": total("angling", "Catch", 0.1, 0),
        "Effort": pd.DataFrame({"Year": _YEARS, "Fleet": "angling", "Effort": lake["effort"], "SD": 0.15}),
        "Index": total("gillnet", "Index", 0.2, 2),
        "Age composition": pd.concat(aged),
        "Weight at age": _biology(),
    }


def _state_space(random: np.random.Generator) -> Sheets:
    lake = _lake(random)
    catch, index = (lake[name] * random.lognormal(0, 0.2, lake[name].shape) for name in ("angling", "gillnet"))
    sheets = {"Catch at age": _by_age(catch.round(), "angling"), "Index at age": _by_age(index.round(3), "gillnet")}
    return sheets | {"Weight at age": _biology()}


def _tags(random: np.random.Generator, fishing: np.ndarray | None = None) -> Sheets:
    """Of fully selected fish, in the last eight years."""
    years, fishing = _YEARS[-8:], random.lognormal(np.log(0.25), 0.2, 8) if fishing is None else fishing[-8:, -1]
    total, returns = fishing + _NATURAL, np.full((8, 8), np.nan)
    for cohort in range(8):
        own = total[cohort:]
        chances = _REPORTED * np.exp(own - np.cumsum(own)) * fishing[cohort:] / own * -np.expm1(-own)
        returns[cohort, cohort:] = random.multinomial(1500, [*chances, 1 - chances.sum()])[:-1]
    matrix = pd.DataFrame(returns, columns=[*map(str, years)])
    matrix.insert(0, "Release year", years)
    return {"Releases": pd.DataFrame({"Year": years, "Released": 1500}), "Recoveries": matrix}


def _integrated(random: np.random.Generator) -> Sheets:
    sheets = _catch_at_age(random, lake := _lake(random)) | _tags(random, lake["fishing"])
    return sheets | {"Releases": sheets["Releases"].assign(Age="4+")}


def _shedding(random: np.random.Generator) -> Sheets:
    kept = 0.95 * np.exp(-0.1 * np.arange(6))
    fates = random.multinomial([400, 260, 170, 110, 70, 40], np.c_[kept**2, 2 * kept * (1 - kept), (1 - kept) ** 2])
    return {"Recaptures": pd.DataFrame({"Years at liberty": range(6), "Both": fates[:, 0], "One": fates[:, 1]})}


def _reporting(random: np.random.Generator) -> Sheets:
    table = pd.DataFrame({"Release year": _YEARS[-4:], "Standard released": 2000, "Reward released": 400})
    return {
        "Returns": table.assign(Standard=random.binomial(2000, 0.2 * _REPORTED, 4), Reward=random.binomial(400, 0.2, 4))
    }


def _distribution(random: np.random.Generator) -> Sheets:
    effort = _grid(Year=_YEARS[-3:], Month=[5, 6, 7, 8], Region=["east", "west"])
    effort["Effort"] = random.integers(500, 2000, len(effort))
    west = np.where(effort["Month"] < 7, 0.8, 0.4)
    returns = random.poisson(0.03 * effort["Effort"] * np.where(effort["Region"] == "west", west, 1 - west))
    recoveries = effort.drop(columns="Effort").assign(Recovered=returns)
    recoveries.insert(0, "Release year", effort["Year"])
    return {
        "Releases": pd.DataFrame({"Year": _YEARS[-3:], "Released": 3000}),
        "Recoveries": recoveries,
        "Effort": effort,
    }


def _histories(seen: np.ndarray) -> Sheets:
    histories = pd.Series(["".join(map(str, row)) for row in seen[seen.any(axis=1)].astype(int)]).value_counts()
    return {"Histories": pd.DataFrame({"History": histories.index, "Count": histories.to_numpy()})}


def _closed(random: np.random.Generator) -> Sheets:
    return _histories(random.uniform(size=(1500, 4)) < [0.15, 0.25, 0.2, 0.1])


def _open(random: np.random.Generator) -> Sheets:
    since = np.arange(6) - random.integers(0, 5, (600, 1))
    alive = (since >= 0) & (since < random.geometric(0.35, (600, 1)))
    return _histories((since == 0) | (alive & (random.uniform(size=since.shape) < 0.5)))


def _mixed(random: np.random.Generator) -> Sheets:
    sets = _grid(Year=_YEARS[-6:], Site=[f"site {letter}" for letter in "ABCDEFGHIJ"], Net=[1, 2, 3])
    sets["Depth"] = random.uniform(3, 15, len(sets)).round(1)
    level = (
        random.normal(2.5, 0.4, 6).repeat(30) + np.tile(random.normal(0, 0.4, 10).repeat(3), 6) - 0.1 * sets["Depth"]
    )
    return {"Data": sets.assign(Count=random.poisson(np.exp(level) * random.gamma(4, 0.25, len(sets))))}


def _recruits(random: np.random.Generator) -> Sheets:
    spawners = random.uniform(5e3, 9e4, 30).round()
    recruits = 3 * spawners * np.exp(-3e-5 * spawners) * random.lognormal(0, 0.4, 30)
    return {"Data": pd.DataFrame({"Spawners": spawners, "Recruits": recruits.round()})}


_SHEETS: dict[str, Callable[[np.random.Generator], Sheets]] = {
    "sca": _catch_at_age,
    "state_space": _state_space,
    "brownie": _tags,
    "integrated": _integrated,
    "tag_shedding": _shedding,
    "tag_reporting": _reporting,
    "tag_distribution": _distribution,
    "capture_histories": _closed,
    "open_population": _open,
    "mixed": _mixed,
    "stock_recruitment": _recruits,
}


def start(kind: str, out: Path) -> None:
    """Write `data.xlsx` and `model.toml`, unless that would replace either with another."""
    sheets = {"About": pd.DataFrame({"About this workbook": _ABOUT})} | _SHEETS[kind](np.random.default_rng(2))
    opening, own, advice = (
        (Path(__file__).parent / f"starters/{name}.toml").read_text() for name in ("opening", kind, "advice")
    )
    text = opening.replace("KIND", kind) + own + advice * ("weight_at_age" in own)
    put_inputs({"model.toml": text.encode(), "data.xlsx": workbook_bytes(sheets)}, out)
