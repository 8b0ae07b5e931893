"""For calibration.py: simulated stocks with a known past and future, in plain NumPy, and each kind of assessment."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar

import walleye_ad as wa
from walleye_ad.management import Stock

YEARS, AHEAD, AGES, NATURAL, RATE = 25, 5, np.arange(1, 7), 0.3, 0.25
SELECTIVITY = np.array([0.2, 0.6, 1, 1, 1, 1])
MATURITY, WEIGHT = np.array([0, 0.4, 0.9, 1, 1, 1]), np.array([0.2, 0.6, 1.0, 1.4, 1.8, 2.3])
ALPHA, BETA, USUAL = 1.6, 4e-7, 1e6  # Ricker's curve, and the median recruits without one
MOVEMENT, SETTLING = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.4, 0.6])
REGIONS = ["east", "west"]


def grid(**levels: Any) -> pd.DataFrame:
    return pd.DataFrame(product(*levels.values()), columns=list(levels))


class Lake(NamedTuple):
    """By year, region and age. The years to come are fished at `RATE`."""

    numbers: np.ndarray
    fishing: np.ndarray
    effort: np.ndarray

    def caught(self) -> np.ndarray:
        return self.numbers * self.fishing / (total := self.fishing + NATURAL) * -np.expm1(-total)

    def surveyed(self) -> np.ndarray:
        return 1e-5 * self.numbers * np.exp(-(self.fishing + NATURAL) / 2)


def lake(random: np.random.Generator, recruits: str, regions: int = 1, states: bool = False) -> Lake:
    """With `states`, F at each age takes a random walk and survival has errors."""
    count, settling = YEARS + AHEAD, SETTLING if regions > 1 else np.ones(1)
    effort = 1000 * np.exp(0.7 * np.sin(np.arange(count) / 4))
    full, pattern = 3e-4 * effort * random.lognormal(0, 0.15, count), np.tile(SELECTIVITY, (count, 1))
    if states:
        walk = np.cumsum(
            0.12 * (0.9**0.5 * random.normal(size=(count, 1)) + 0.1**0.5 * random.normal(size=(count, 3))), 0
        )
        pattern = 0.3 * SELECTIVITY * np.exp(walk[:, [0, 1, 2, 2, 2, 2]])
        full, pattern = pattern.max(axis=1), pattern / pattern.max(axis=1, keepdims=True)
    full[YEARS:] = RATE
    fishing = np.repeat((full[:, None] * pattern)[:, None], regions, axis=1)
    numbers, deviation = np.zeros((count, regions, len(AGES))), 0.0
    spring = settling[:, None] * USUAL * np.exp(-0.5 * np.arange(len(AGES)) + random.normal(0, 0.3, len(AGES)))
    for year in range(count):
        numbers[year] = MOVEMENT.T @ spring if regions > 1 else spring
        alive, spawners = numbers[year] * np.exp(-fishing[year] - NATURAL), (numbers[year] * MATURITY * WEIGHT).sum()
        kept, sd = {"ar1": (0.6, 0.4), "walk": (1.0, 0.25)}.get(recruits, (0.0, 0.5))
        deviation = kept * deviation + random.normal(0, sd)
        median = ALPHA * spawners * np.exp(-BETA * spawners) if recruits == "ricker" else USUAL
        older = np.column_stack([alive[:, :-2], alive[:, -2:].sum(axis=1)]) * random.lognormal(0, 0.15 * states, 5)
        spring = np.column_stack([settling * median * np.exp(deviation), older])
    return Lake(numbers, fishing, effort)


def _biology() -> dict[str, Any]:
    by_age = {"maturity": MATURITY, "weight_at_age": WEIGHT}
    known = {name: grid(age=AGES).assign(value=values) for name, values in by_age.items()}
    return known | {"natural_mortality": NATURAL, "survey_timing": 0.5, "simulated": True}


def _sampled(true: Lake, random: np.random.Generator, weights: bool = False) -> dict[str, Any]:
    """A creel and a trawl in each region. With `weights`, their errors are multiples of an unknown sigma of 0.1."""
    regions = true.numbers.shape[1]
    cells, caught, seen = (
        grid(year=range(YEARS), region=REGIONS[:regions]),
        true.caught()[:YEARS],
        true.surveyed()[:YEARS],
    )

    def table(fleet: str, name: str, values: np.ndarray, sd: float, drawn: bool = True) -> pd.DataFrame:
        error = {"weight": (0.1 / sd) ** 2} if weights else {"sd": sd}
        return cells.assign(
            fleet=fleet, **{name: values.ravel() * random.lognormal(0, sd * drawn, len(cells))}, **error
        )

    counts = [random.multinomial(100, each / each.sum(-1, keepdims=True)).ravel() for each in (caught, seen)]
    aged = grid(fleet=["creel", "trawl"], year=range(YEARS), region=REGIONS[:regions], age=AGES)
    return _biology() | {
        "catch": table("creel", "catch", caught.sum(-1), 0.1),
        "effort": table("creel", "effort", true.effort[:YEARS].repeat(regions), 0.15, drawn=False),
        "index": table("trawl", "index", seen.sum(-1), 0.2),
        "age_composition": aged.assign(count=np.concatenate(counts), sample_size=100),
        "selectivity": wa.Estimate(by="age", where={"fleet": "creel", "age": [1, 2]}),
    }


def _state_space(true: Lake, random: np.random.Generator) -> Any:
    cells = grid(year=range(YEARS), age=AGES)
    catch, index = (
        each[:YEARS].ravel() * random.lognormal(0, 0.2, len(cells)) for each in (true.caught(), true.surveyed())
    )
    return wa.StateSpace(
        catch_at_age=cells.assign(fleet="creel", catch=catch),
        index_at_age=cells.assign(fleet="trawl", index=index),
        fishing_mortality=wa.Estimate(by=["age", "year"], groups={"age": [[3, 4, 5, 6]]}),
        catchability=wa.Estimate(),
        **_biology(),
    )


def _integrated(true: Lake, random: np.random.Generator) -> Any:
    """Tags go on fully selected fish, and half of those caught are reported."""
    rows = []
    for first, origin in product(range(10, YEARS), range(2)):
        alive, chances = np.eye(2)[origin], []
        for year in range(first, YEARS):
            alive, rate = alive @ MOVEMENT, true.fishing[year, :, -1]
            chances += list(0.5 * alive * rate / (rate + NATURAL) * -np.expm1(-rate - NATURAL))
            alive = alive * np.exp(-rate - NATURAL)
        returned = random.multinomial(300, [*chances, 1 - sum(chances)])[:-1]
        rows.append(
            grid(year=range(first, YEARS), region=REGIONS).assign(
                release_year=first, release_region=REGIONS[origin], recovered=returned
            )
        )
    arguments = _sampled(true, random) | {"natural_mortality": wa.Estimate(), "reporting": 0.5}
    releases = grid(year=range(10, YEARS), region=REGIONS).assign(age=6, released=300)
    return wa.Integrated(
        releases=releases, recoveries=pd.concat(rows).assign(fleet="creel", release_age=6), **arguments
    )


def _per_recruit(rate: float, selectivity: np.ndarray) -> tuple[float, float]:
    """Spawners and yield."""
    total = NATURAL + rate * selectivity
    numbers = np.exp(total - np.cumsum(total))
    numbers[-1] /= -np.expm1(-total[-1])
    return numbers @ (MATURITY * WEIGHT), (numbers * rate * selectivity / total * -np.expm1(-total)) @ WEIGHT


def _points(selectivity: np.ndarray, curve: bool) -> dict[tuple[str, str], float]:
    def loss(rate: float) -> float:
        spawners, caught = _per_recruit(rate, selectivity)
        return -np.log(ALPHA * spawners) / (BETA * spawners) * caught

    unfished = _per_recruit(0, selectivity)[0]
    found = {("F40%", "fishing_mortality"): brentq(lambda f: _per_recruit(f, selectivity)[0] / unfished - 0.4, 0, 5)}
    best = minimize_scalar(loss, bounds=(0, 2), method="bounded")
    return found | ({("Fmsy", "fishing_mortality"): best.x, ("Fmsy", "yield"): -best.fun} if curve else {})


# Each kind's recruits, and what its model is given beyond `_sampled`.
KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "`SCA`, known errors": ("independent", {}),
    "`SCA`, joint `sigma`": ("independent", {}),
    "`SCA`, `sigma` by REML": ("independent", {"reml": True}),
    "`SCA`, unobserved years": ("independent", {"unobserved": "walk"}),
    "`SCA`, AR(1) recruits": ("ar1", {"recruitment": wa.Estimate(by="year", random="ar1")}),
    "`SCA`, its own curve": ("ricker", {"stock_recruitment": "ricker"}),
    "`SCA`, a curve fitted after": ("ricker", {}),
    "`StateSpace`": ("walk", {}),
    "`Integrated`": ("independent", {}),
}


def assessed(kind: str, random: np.random.Generator) -> tuple[Lake, Any]:
    recruits, more = KINDS[kind]
    true = lake(random, recruits, 1 + ("Integrated" in kind), "StateSpace" in kind)
    if "SCA" not in kind:
        return true, (_integrated if "Integrated" in kind else _state_space)(true, random)
    arguments = _sampled(true, random, "sigma" in kind) | more
    for name in ("catch", "effort", "age_composition") if "unobserved" in more else ():
        arguments[name] = arguments[name].query("year % 3 == 0 or fleet == 'trawl'")
    return true, wa.SCA(**arguments)


def replicate(kind: str, number: int) -> dict[str, Any]:
    """Whether each interval held the truth; and for risk, the chance given and whether it happened."""
    true, model = assessed(kind, np.random.default_rng([list(KINDS).index(kind), number]))
    curve = None
    if (fit := model.fit()).converged and "after" in kind:
        curve = wa.StockRecruitment.of(fit, skip_last=1).fit()
    if not (fit.converged and (curve is None or curve.converged)):
        return {}

    def held(table: pd.DataFrame, truth: Any) -> float:
        return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())

    stock, spawners = Stock(fit, curve=curve), (true.numbers * MATURITY * WEIGHT).sum(axis=(1, 2))
    limit = 0.9 * spawners[YEARS - 1]
    advice = stock.advise(RATE, draws=1000, seed=number)
    future = stock.project({"F": RATE}, years=AHEAD, spawning_limit=limit, seed=number)
    points, advised = stock.reference_points([0.4]).table().set_index(["point", "quantity"]), advice.table()
    pattern = true.fishing[YEARS - 1, 0]
    return {
        "cautioned": bool(advice.cautions or future.cautions),
        "covered": {
            "Past spawners": held(fit.table("spawning_biomass"), spawners[:YEARS]),
            "Abundance": held(advised.iloc[[1]], true.numbers[YEARS].sum()),
            "Harvest": held(advised.iloc[[3]], true.caught()[YEARS].sum()),
            "Spawners in year 5": held(
                future.table("trajectories").query("quantity == 'spawning_biomass'").tail(1), spawners[-1]
            ),
            **{
                "MSY" if quantity == "yield" else name: held(points.loc[[(name, quantity)]], value)
                for (name, quantity), value in _points(pattern / pattern.max(), KINDS[kind][0] == "ricker").items()
                if (name, quantity) in points.index
            },
        },
        "risk": [
            float(future.table()["chance_of_low_spawning_biomass"].iloc[0]),
            bool((spawners[YEARS:] < limit).any()),
        ],
    }
