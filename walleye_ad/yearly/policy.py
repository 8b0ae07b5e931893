"""The `[advice]` section of a model file: a harvest rule, and the stock that it is for."""

import inspect
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, amount, refuse_unknown, whole_number
from ..io.reading import read_table
from ..io.table import Table
from ..management.advice import Advice, shares_of
from ..management.rules import Quota, Status, as_decision, classify
from ..management.stock import Stock
from ..models.base import AbstractModel
from ..models.files import beside
from ..models.sca.base import CatchDefinition
from ..report.text import rounded
from ..results.analysis import Analysis
from ..results.fit import Fit

_OWN = {
    "rule": None,
    "multiple": 1.0,
    "reference": None,
    "shares": None,
    "limit": None,
    "spawning_limit": None,
    "categories": None,
    "options": None,
    "years": 5,
    "draws": 2000,
    "seed": 1,
    "peels": 5,
    "remark": None,
}
_OF_STOCK = [
    name for name in inspect.signature(Stock).parameters if name not in ("source", "year", "simulated", "curve")
]
_TABLES = ("natural_mortality", "selectivity", "weight_at_age", "maturity", "spawning_weight", "young_of_year")
_RATIO = re.compile(r"F([0-9]{1,2}(?:\.[0-9]+)?)%")
_POINTS = ("F0.1", "Fmax", "Fmsy")
_LAST = "last year's F"
_SLIDING = ("abundance", "fishing_mortality")
_FORMS = (
    f'an F such as 0.2; "F40%", "F0.1", "Fmax", "Fmsy" or "{_LAST}"; {{ quota = 50000 }}; or a sliding table, '
    "{ abundance = [15e6, 40e6], fishing_mortality = [0.1, 0.35] }"
)


@dataclass(frozen=True, eq=False)
class Sliding:
    """F by straight lines between these points, and level beyond them."""

    abundance: np.ndarray
    fishing_mortality: np.ndarray

    def __call__(self, status: Status) -> float:
        return float(np.interp(status.abundance, self.abundance, self.fishing_mortality))


def _sliding(given: Any, place: str) -> Sliding:
    if isinstance(given, Mapping):
        refuse_unknown(given, ["quota", *_SLIDING], "key", place)
        if set(given) != set(_SLIDING) or not all(isinstance(each, list | tuple) for each in given.values()):
            raise InputError(f"{place} must be {_FORMS}.", word=place)
        if len(given["abundance"]) != len(given["fishing_mortality"]):
            raise InputError(f"{place} needs one fishing_mortality for each abundance.", word=place)
        given = pd.DataFrame(dict(given))
    (table := read_table(given, place)).expect(_SLIDING, [])
    numbers, rates = (table.numbers(name, empty=False) for name in _SLIDING)
    if len(numbers) < 2 or (np.diff(numbers) <= 0).any():
        raise InputError(f"{place} needs two abundances or more, in rising order.", word=place)
    return Sliding(numbers, np.array([as_decision(rate, place) for rate in rates]))


def _parsed(given: Any, place: str) -> Any:
    """A reference point's name, a decision, or a function."""
    if isinstance(given, str):
        names = {name.lower(): name for name in (*_POINTS, _LAST)}
        if (ratio := _RATIO.fullmatch(given.replace(" ", "").upper())) and float(ratio[1]):
            return f"F{float(ratio[1]):g}%"
        if given.lower() not in names:
            raise InputError(f"{place} is {given!r}, but must be {_FORMS}.", word=given)
        return names[given.lower()]
    if isinstance(given, Mapping) and set(given) == {"quota"}:
        return Quota(given["quota"])
    if isinstance(given, Mapping | Table | pd.DataFrame):
        return _sliding(given, place)
    return given if callable(given) else as_decision(given, place)


def from_file(section: Any, folder: Path) -> dict[str, Any]:
    """With its tables read from `folder`."""
    if not isinstance(section, Mapping):
        raise InputError('advice must be a section, as in [advice] and then rule = "F40%".', word="advice")
    found = dict(section)
    for key, value in section.items():
        if key in _TABLES or (key == "rule" and isinstance(value, Mapping) and "file" in value):
            value = beside(value, folder, key)
            found[key] = read_table(value, key) if isinstance(value, Path) else value
    return found


@dataclass(frozen=True, eq=False)
class Policy:
    """What the section says, checked as far as it can be without a fit."""

    given: Mapping[str, Any]

    def __post_init__(self) -> None:
        refuse_unknown(self.given, [*_OWN, *_OF_STOCK], "key", "advice")
        if not isinstance(self["options"], Mapping | None):
            raise InputError("options must name each rule, as in { cautious = 0.1 }.", word="options")
        if not isinstance(_parsed(self["reference"] or 1.0, "reference"), str | float):
            raise InputError('reference must be an F, or a point such as "F40%".', word="reference")
        if amount(self["multiple"], "multiple") != 1 and not isinstance(self.rule, str):
            raise InputError('multiple goes with a named rule, such as "F40%".', word="multiple")
        for key, least in (("years", 2), ("draws", 10), ("seed", 0), ("peels", 0)):
            whole_number(self[key], key, least)
        for key in self.given.keys() & {"limit", "spawning_limit"}:
            amount(self[key], key, zero=False)
        if self["shares"] is not None:
            shares_of(self["shares"])
        if self["categories"] is not None:
            classify(0.0, self["categories"])
        _ = self.named

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key, _OWN[key])

    @property
    def rule(self) -> Any:
        return None if self["rule"] is None else _parsed(self["rule"], "rule")

    @property
    def named(self) -> list[str]:
        """The reference points that it uses."""
        given = {"rule": self["rule"], "reference": self["reference"], **(self["options"] or {})}
        parsed = (_parsed(each, key) for key, each in given.items() if each is not None)
        return [each for each in parsed if isinstance(each, str)]

    def refuse_unsuited(self, model: AbstractModel) -> None:
        definition = model.definition
        if not is_stock(model):
            if self.given:
                raise InputError("advice needs a catch-at-age model, which estimates the stock.", word="advice")
            return
        has = {*definition.rules, *self.given}
        for name in self.named:
            if _RATIO.fullmatch(name) and "maturity" not in has:
                raise InputError(f"{name} needs maturity and weight_at_age, in the model or its advice.", word=name)
            if name == "Fmsy" and definition.settings.get("stock_recruitment", "mean") == "mean":
                raise InputError("Fmsy needs the model to have a stock_recruitment curve.", word=name)

    def stock(self, fit: Fit) -> Stock:
        given = {key: each for key, each in self.given.items() if key in _OF_STOCK}
        if isinstance(recruits := given.get("recruits"), Mapping):  # TOML's keys are text
            given["recruits"] = {int(year) if str(year).isdigit() else year: each for year, each in recruits.items()}
        return Stock(fit, **given)

    def reference_points(self, stock: Stock) -> Analysis:
        ratios = {float(found[1]) / 100 for name in self.named if (found := _RATIO.fullmatch(name))}
        return stock.reference_points(sorted(ratios | {0.3, 0.4}))

    def written(self) -> dict[str, Any]:
        """As plain values and DataFrames. A function cannot be, and is left out."""

        def plain(value: Any) -> Any:
            if isinstance(value, Mapping | pd.Series):
                return {str(key): plain(each) for key, each in value.items() if not callable(each)}
            if isinstance(value, list | tuple | range | np.ndarray):
                return [*map(plain, value)]
            value = read_table(value, "") if isinstance(value, Path) else value
            return (
                {"quota": value.catch}
                if isinstance(value, Quota)
                else value.frame()
                if isinstance(value, Table)
                else value
            )

        return plain(self.given)


def is_stock(model: AbstractModel) -> bool:
    return isinstance(model.definition, CatchDefinition) and "total_abundance" in model.definition.design.derived


@dataclass(frozen=True, eq=False)
class Applied:
    """A policy for one fit."""

    policy: Policy
    stock: Stock
    points: Analysis | None  # needed only if the policy names any

    def rate(self, name: str) -> float:
        if name == _LAST:
            return float(self.stock.history()["fishing_mortality"]["estimate"].iloc[-1])
        assert self.points is not None
        rows = self.points.table().query("quantity == 'fishing_mortality' and point == @name")
        if rows.empty:
            raise InputError(f"this stock has no {name}. Choose another rule.", word=name)
        return float(rows["estimate"].item())

    def rule(self, given: Any, multiple: float = 1.0) -> Any:
        parsed = _parsed(given, "rule")
        return multiple * self.rate(parsed) if isinstance(parsed, str) else parsed

    @property
    def own_rule(self) -> Any:
        return self.rule(self.policy["rule"], self.policy["multiple"])

    @property
    def rule_in_words(self) -> str:
        rule, multiple = self.policy.rule, self.policy["multiple"]
        if isinstance(rule, str):
            return rule if multiple == 1 else f"{multiple:g} x {rule}"
        if isinstance(rule, Quota):
            return f"a quota of {rounded(rule.catch)} fish"
        return "the sliding rule" if isinstance(rule, Sliding) else "the rule" if callable(rule) else f"F = {rule:g}"

    @property
    def limit(self) -> float:
        """By default the fewest fish that the stock has had."""
        return self.policy["limit"] or float(self.stock.history()["abundance"]["estimate"].min())

    def advice(self, draws: int | None = None) -> Advice:
        options = {key: self.policy[key] for key in ("shares", "categories", "seed")}
        return self.stock.advise(self.own_rule, limit=self.limit, draws=draws or self.policy["draws"], **options)

    def projections(self) -> Analysis:
        policy, options = self.policy, dict[str, Any]()
        if policy["rule"] is not None:
            options[self.rule_in_words] = self.own_rule
        others = policy["options"] or {_LAST: _LAST, "no fishing": 0.0}
        options |= {name: self.rule(each) for name, each in others.items() if name not in options}
        more = {key: policy[key] for key in ("years", "spawning_limit", "draws", "seed")}
        return self.stock.project(options, limit=self.limit, **more)

    def reference(self, advice: Advice | None) -> tuple[str, float] | None:
        """The F that fishing is judged against, and its name."""
        assert self.points is not None
        given, table = self.policy["reference"], self.points.table()
        if given is None and isinstance(rule := self.policy.rule, str) and rule != _LAST:
            given = rule
        if given is None and "F40%" in table["point"].to_numpy():
            given = "F40%"
        if given is not None:
            parsed = _parsed(given, "reference")
            return (parsed, self.rate(parsed)) if isinstance(parsed, str) else ("the reference F", parsed)
        usable = advice is not None and not math.isclose(advice.fishing_mortality, 0)
        return ("the advised F", advice.fishing_mortality) if advice and usable else None
