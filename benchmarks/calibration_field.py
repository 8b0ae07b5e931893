"""For calibration.py: one replicate of each open-population model and everyday method, from animals simulated here."""

from typing import Any

import numpy as np
import pandas as pd
from calibration_stocks import grid

import walleye_ad as wa

Found = tuple[Any, dict[str, Any]]  # a fit or an analysis, and the truth by quantity
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])


def open_population(variant: str, number: int) -> Found:
    """600 animals on six occasions. Survival is 0.7, and the chance of capture 0.5."""
    random, size = np.random.default_rng(number), 600
    entered, state, alive = np.arange(size) % 5, np.arange(size) % 2, np.ones(size, bool)
    present, cells = alive.copy(), []
    if variant == "popan":
        entered = random.integers(6, size=size)
    for t in range(6):
        there = alive & (entered <= t)
        seen = there & (
            (present & (random.uniform(size=size) < 0.5))
            | (variant == "known_fate")
            | ((entered == t) & (variant != "popan"))
        )
        cells.append(np.where(seen, np.array(["A", "B"])[state] if variant == "multistate" else "1", "0"))
        dies = there & (random.uniform(size=size) > 0.7)
        if variant in ("joint", "known_fate"):
            cells.append(np.where(dies & (random.uniform(size=size) < (0.3 if variant == "joint" else 1)), "1", "0"))
            present &= ~there | (random.uniform(size=size) < 0.75)
        alive &= ~dies
        state = np.where(there, random.uniform(size=size) < MOVES[state, 1], state)
    table = pd.DataFrame({"history": ["".join(each) for each in zip(*cells, strict=True) if set(each) != {"0"}]})
    more = {
        "cjs": {"capture": 0.5},
        "popan": {"abundance": 100 * np.cumsum(0.7 ** np.arange(6)), "superpopulation": size},
        "multistate": {"movement": MOVES.ravel()},
        "joint": {"reporting": 0.3, "fidelity": 0.75},
    }
    return wa.OpenPopulation(histories=table, variant=variant).fit(), {"survival": 0.7, **more.get(variant, {})}


def telemetry(number: int) -> Found:
    fish = (
        grid(region=["east", "west"])
        .rename(columns={"region": 2001})
        .assign(count=100, **{str(y): 0 for y in range(2002, 2006)})
    )
    releases = grid(year=range(2001, 2006), region=["east", "west"]).assign(released=500)
    model = wa.Brownie(releases=releases, histories=fish, reporting=0.4, fishing_mortality=wa.Estimate(by="region"))
    truth = {"natural_mortality": 0.25, "fishing_mortality": 0.2, "detection": 0.8}
    moving = grid(region=["east", "west"], to_region=["east", "west"]).assign(value=MOVES.ravel())
    return model.simulate(truth, movement=moving, seed=number).fit(), truth | {"movement": MOVES.ravel()}


def catch_curve(method: str, number: int) -> Found:
    ages = pd.DataFrame({"age": 2 + np.random.default_rng(number).geometric(1 - np.exp(-0.5), 400)})
    return wa.catch_curve(ages, method=method, first_age=3, last_age=None if method == "chapman_robson" else 9), {
        "total_mortality": 0.5
    }


def growth(number: int) -> Found:
    ages = np.arange(150) % 10 + 1
    fish = pd.DataFrame(
        {"age": ages, "length": np.random.default_rng(number).normal(-650 * np.expm1(-0.3 * (ages + 0.5)), 30)}
    )
    return wa.growth(fish), {"linf": 650, "k": 0.3, "t0": -0.5}


def depletion(method: str, number: int) -> Found:
    random, catches, (passes, chance) = (
        np.random.default_rng(number),
        [],
        (3, 0.45) if method == "removal" else (8, 0.12),
    )
    for _ in range(passes):
        catches.append(random.binomial(1000 - sum(catches), chance))
    table = pd.DataFrame({"catch": catches, "effort": 1})
    if method == "removal":
        return wa.removal(table), {"abundance": 1000}
    return wa.depletion(table, method=method.split()[0], ricker="ricker" in method), {"abundance": 1000}
