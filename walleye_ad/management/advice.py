"""The recommended allowable harvest for one year, and where it would leave the stock in the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, amount
from ..labels import Dimension
from ..notes import Note
from ..report import overlays
from ..report.text import number
from ..results.analysis import Analysis
from .projection import MOST_FISHING, Future, Policy, by_region, policy_of
from .rules import Quota, classify
from .uncertainty import quantiles


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Advice(Analysis):
    """An analysis whose chief numbers are attributes too.

    Attributes:
        year: The year that the advice is for.
        abundance: Fish at its start.
        fishing_mortality: Of ages whose selectivity is 1.
        allowable_harvest: In fish.
        next_abundance: Fish at the start of the year after, if that harvest is taken.
        shortfall: The fish by which a quota exceeds what the stock can yield.
        harvest_weight: What the harvest weighs, if the stock has weights.
    """

    year: int
    abundance: float
    fishing_mortality: float
    allowable_harvest: float
    next_abundance: float
    shortfall: float = 0.0
    harvest_weight: float | None = None


def _first_year(policy: Policy) -> Policy:
    return lambda step, states: [0.0] * len(states.numbers) if step else policy(step, states)


def shares_of(shares: Any) -> pd.DataFrame:
    if not isinstance(shares, Mapping | pd.Series):
        raise InputError('shares must give each jurisdiction\'s share, as in {"north": 0.4, "south": 0.6}.')
    parts = {name: amount(share, f"the share of {name}") for name, share in shares.items()}
    if not math.isclose(sum(parts.values()), 1, abs_tol=1e-6):
        raise InputError(f"shares must sum to 1, not {sum(parts.values()):.6g}.")
    return pd.DataFrame({"jurisdiction": list(parts), "share": list(parts.values())})


def advise(
    best: Future,
    drawn: Future,
    age: Dimension,
    rule: Any,
    shares: Any,
    limit: float | None,
    categories: Mapping[str, float] | None,
    level: float,
    note: str,
    simulated: bool,
    cautions: tuple[Note, ...],
) -> Advice:
    """`best` is the one central state, and `drawn` its draws, each for two years."""
    year, categories = best.plan.year, {} if categories is None else dict(categories)
    central, ruled = (each.under(_first_year(policy_of(rule, "rule", year, 1))) for each in (best, drawn))
    (abundance, after), rate, harvest = (
        central["abundance"][0],
        central["fishing_mortality"][0, 0],
        central["catch"][0, 0],
    )
    taken = drawn.under(policy_of([Quota(harvest), 0.0], "rule", year, 2))
    weighed = best.under(policy_of([float(rate), 0.0], "rule", year, 2), by_weight=True)["catch"]
    rows = [
        ("recruits", year, central["numbers"][0, 0, 0], taken["numbers"][:, 0, 0]),
        ("abundance", year, abundance, taken["abundance"][:, 0]),
        ("fishing_mortality", year, rate, taken["fishing_mortality"][:, 0]),
        ("allowable_harvest", year, harvest, ruled["catch"][:, 0]),
        ("recruits", year + 1, central["numbers"][0, 1, 0], taken["numbers"][:, 1, 0]),
        ("abundance", year + 1, after, taken["abundance"][:, 1]),
    ]
    table = pd.DataFrame(
        [
            {"quantity": name, "year": when, **quantiles(draws, level), "estimate": value}
            for name, when, value, draws in rows
        ]
    ).drop(columns="se")
    table = table.astype(dict.fromkeys(["lower", "upper"], float))
    certain = np.ptp(taken["abundance"], axis=0) == 0  # where a chance would be only 0 or 1
    table.loc[table["lower"] == table["upper"], ["lower", "upper"]] = np.nan
    numbers, selectivity, caught = central["numbers"][0], central["selectivity"][0, 0], central["caught"][0, 0]
    total = rate * selectivity + central["natural"][0, 0]
    at_age = {
        "age": age.array,
        "abundance": numbers[0],
        "selectivity": selectivity,
        "fishing_mortality": rate * selectivity,
    }
    at_age |= {"total_mortality": total, "survival": np.exp(-total)}
    at_age |= {
        "exploitation": caught / np.where(numbers[0] > 0, numbers[0], np.nan),
        "harvest": caught,
        "next_abundance": numbers[1],
    }
    tables = {"advice": table, "at_age": pd.DataFrame(at_age)}
    if best.region:
        found, each = (
            by_region(
                best,
                {"abundance": one["regional_abundance"], "allowable_harvest": other["regional_catch"][:, :1]},
                level,
            )
            for one, other in ((taken, ruled), (central, central))
        )
        tables["regions"] = found.drop(columns="se").assign(estimate=each["estimate"])
    kind = f" ({classify(abundance, categories)})" if categories else ""
    finding = [
        f"With {number(abundance)} fish in {year}{kind}, F = {rate:.3g} allows a harvest of "
        f"{number(harvest)}, and leaves "
        f"{number(after)} in {year + 1}.",
        best.plan.sentence(2),
    ]
    if short := central["shortfall"][0, 0]:
        finding.append(f"The rule's quota is {number(short)} more, which even F = {MOST_FISHING:g} would not take.")
    if shares is not None:
        tables["shares"] = shares_of(shares).assign(allowable_harvest=lambda table: table["share"] * harvest)
    if limit is not None:
        chance = np.where(certain, np.nan, (taken["abundance"] < amount(limit, "limit")).mean(axis=0))
        tables["risk"] = pd.DataFrame({"year": [year, year + 1], "limit": float(limit), "chance_below": chance})
        words = " and ".join(
            f"{f'{100 * c:.2g}%' if 0 < c < 0.995 else f'{c:.0%} of the draws'} in {y}"
            for y, c in zip((year, year + 1), chance, strict=True)
            if c >= 0
        )
        finding += [f"If it is taken, the chance of under {number(limit)} fish is {words}."] * bool(words)
    if categories:
        kinds = classify(taken["abundance"], categories)
        chances = [
            (year + n, name, (kinds[:, n] == name).mean()) for n in np.flatnonzero(~certain) for name in categories
        ]
        tables["categories"] = pd.DataFrame(chances, columns=["year", "category", "chance"])
    finding += [
        note,
        f"Limits hold {100 * level:g}% of {len(drawn.recruits):,} draws. Those of the harvest are what the rule would "
        "allow in each draw; the rest suppose that the advised harvest is taken.",
    ]
    shown = table[table["quantity"] != "fishing_mortality"]
    labels = shown["quantity"].str.replace("_", " ") + " " + shown["year"].astype(str)
    chart = overlays.ranked(
        labels.tolist(), shown["estimate"], "Fish", shown[["lower", "upper"]], f"Lines are {100 * level:g}% intervals."
    )
    return Advice(
        f"Harvest advice for {year}",
        " ".join(finding),
        simulated,
        tables,
        {"advice": chart},
        cautions=cautions,
        year=year,
        abundance=float(abundance),
        fishing_mortality=float(rate),
        allowable_harvest=float(harvest),
        next_abundance=float(after),
        shortfall=float(short),
        harvest_weight=None if (best.states.weight == 1).all() else float(weighed[0, 0]),
    )
