"""The recruits to come: known, forecast from an index of the young, or drawn from a curve or from the past."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, amount, counted, whole_number
from ..io.table import Table
from ..labels import spans
from ..notes import Note
from ..report.chart import COLOURS, INK, Axis, Chart, Mark, Panel
from ..results.analysis import Analysis
from .state import State

_HIGHEST = 3.0  # standard deviations above the median of a year's draws, at which log recruits are capped
PROCESS = "the assessment's fitted process"


def capped(logs: np.ndarray) -> np.ndarray:
    """Draws by year, with their long upper tail cut. Where an sd is itself in doubt, recruits would have no mean."""
    lower, median, upper = np.quantile(logs, [0.25, 0.5, 0.75], axis=0)
    return np.minimum(logs, median + _HIGHEST * (upper - lower) / 1.349)


class Regression(NamedTuple):
    """Least squares for each of several draws of the response."""

    coefficients: np.ndarray  # draw, term
    sd: np.ndarray
    root: np.ndarray  # of the coefficients' covariance, for an sd of 1
    freedom: int

    @classmethod
    def of(cls, terms: np.ndarray, response: np.ndarray) -> "Regression":
        coefficients, freedom = np.linalg.lstsq(terms, response.T)[0].T, len(terms) - terms.shape[1]
        sd = np.sqrt(((response - coefficients @ terms.T) ** 2).sum(axis=1) / freedom)
        return cls(coefficients, sd, np.linalg.cholesky(np.linalg.inv(terms.T @ terms)), freedom)

    def predict(self, terms: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
        """By draw and row. With `random`, the errors of the line, of its sd and of each year are all drawn."""
        if random is None:
            return self.coefficients @ terms.T
        sd = (self.sd * np.sqrt(self.freedom / random.chisquare(self.freedom, len(self.sd))))[:, None]
        line = self.coefficients + sd * random.normal(size=self.coefficients.shape) @ self.root.T
        return line @ terms.T + sd * random.normal(size=(len(terms), len(sd))).T


def read_young(table: Table, age: int) -> dict[int, float]:
    """The log of the index, by the year in which its year class is recruited."""
    table.expect(["year_class", "index"], [])
    table.refuse_duplicates([table.whole("year_class")], ["year_class"])
    index = table.numbers("index")
    table.refuse(index == 0, "the index is 0, which has no log. Empty the cell to leave it out, or give a small value.")
    if not (seen := ~np.isnan(index)).any():
        raise table.fault("it has no index.")
    return dict(zip((table.whole("year_class")[seen] + age).tolist(), np.log(index[seen]).tolist(), strict=True))


def read_chosen(given: Any, years: range, skip_last: int) -> tuple[int, ...] | None:
    """The argument `recruit_years`, among these past years."""
    if given is None:
        return None
    if np.ndim(given) == 0 and not isinstance(given, range):
        usable = years[: max(len(years) - skip_last, 0)]
        if whole_number(given, "recruit_years", 4) > len(usable):
            raise InputError(
                f"recruit_years is {given}, but counts years, of which there are {len(usable)}. Or list them."
            )
        return tuple(usable[-given:])
    chosen = sorted({whole_number(each, "each of recruit_years") for each in np.asarray(given).tolist()})
    if outside := [each for each in chosen if each not in years]:
        raise InputError(f"recruit_years has {spans(outside)}, but the past years are {spans(years)}.")
    return tuple(chosen)


def read_known(given: Any, year: int) -> dict[int, float]:
    by_year = {} if given is None else given if isinstance(given, Mapping) else {year: given}
    for each in by_year:
        if whole_number(each, "a year of recruits") < year:
            raise InputError(f"recruits are given for {each}, but the first year to come is {year}.")
    return {int(each): amount(value, f"recruits in {each}") for each, value in by_year.items()}


@dataclass(frozen=True, eq=False)
class Recruits:
    year: int  # the first to come
    age: int
    lag: int  # from spawning to recruitment
    known: Mapping[int, float]
    young: Mapping[int, float]
    skip_last: int  # the latest estimates, which are the least sure, and so stay out of regressions
    curve: str | None
    central: State
    process: bool  # whether the assessment has one for its recruits
    chosen: tuple[int, ...] | None  # the past years that future recruits are to be like, if the user has said

    def source(self, year: int) -> str:
        if year in self.known:
            return "given"
        if year in self.young:
            return "the young-of-the-year index"
        if year == self.year and not np.isnan(self.central.numbers[0]):
            return "the numbers at age"
        if self.chosen is None and (self.curve or self.process):
            return "the curve" if self.curve else PROCESS
        return "past recruitment"

    def sentence(self, count: int) -> str:
        years: dict[str, list[int]] = {}
        for year in range(self.year, self.year + count):
            years.setdefault(self.source(year), []).append(year)
        parts = [f"{'' if name == 'given' else 'from '}{name} in {spans(each)}" for name, each in years.items()]
        like = f" The past is that of {spans(self.chosen)}." if self.chosen and "past recruitment" in years else ""
        return f"Recruits are {', and '.join(parts)}.{like}"

    def _past(self, indexed: bool) -> np.ndarray:
        """The years that a regression can use."""
        years = np.arange(self.year - len(self.central.recruits), self.year)
        wanted = years < self.year - self.skip_last if indexed or self.chosen is None else np.isin(years, self.chosen)
        usable = (self.central.recruits > 0) & wanted
        return years[usable & (np.isin(years, list(self.young)) if indexed else True)]

    def _terms(self, years: Any, indexed: bool) -> np.ndarray:
        return np.array([[1.0, *([self.young[year]] if indexed else [])] for year in years]).reshape(-1, 1 + indexed)

    def _regression(self, recruits: np.ndarray, indexed: bool) -> Regression:
        years = self._past(indexed)
        terms = self._terms(years, indexed)
        if len(years) < terms.shape[1] + 3 or np.linalg.matrix_rank(terms) < terms.shape[1]:
            wanted = "5 past years with recruits and an index that varies" if indexed else "4 past years of them"
            raise InputError(f"to forecast recruits takes {wanted}, and there are {len(years)}. Or give recruits=.")
        return Regression.of(terms, np.log(recruits[:, years - self.year]))

    def draw(self, states: State, later: Sequence[State], random: np.random.Generator | None) -> np.ndarray:
        """By draw and year; NaN where the curve is to give them. Without `random` there are no errors.

        `later` has each coming year's state, whose last recruits are that year's by any fitted process.
        """
        count = len(later)
        years = np.arange(self.year, self.year + count)
        sources, found = (
            np.array([self.source(year) for year in years.tolist()]),
            np.full((len(states.numbers), count), np.nan),
        )
        for name, indexed in (("the young-of-the-year index", True), ("past recruitment", False)):
            if (chosen := sources == name).any():
                regression = self._regression(np.asarray(states.recruits), indexed)
                found[:, chosen] = np.exp(capped(regression.predict(self._terms(years[chosen], indexed), random)))
        for step in np.flatnonzero(sources == PROCESS).tolist():
            found[:, step] = np.exp(capped(np.log(later[step].recruits[:, -1])))
        found[:, sources == "given"] = [self.known[year] for year in years[sources == "given"]]
        found[:, sources == "the numbers at age"] = states.numbers[:, :1]
        return found

    def forecast(self, level: float, simulated: bool, cautions: tuple[Note, ...]) -> Analysis:
        years, past = sorted(year for year in self.young if year >= self.year), self._past(True)
        if not years:
            raise InputError(f"a forecast needs young_of_year, with the year class of {self.year - self.age} or later.")
        line, logs = (
            self._regression(np.asarray(self.central.recruits)[None], True),
            np.log(self.central.recruits[past - self.year]),
        )
        from scipy.special import stdtrit  # slow to import, and seldom needed

        (intercept, slope), sd, reach = line.coefficients[0], line.sd[0], stdtrit(line.freedom, 0.5 + level / 2)

        def table(years: Any) -> pd.DataFrame:
            terms = self._terms(years, True)
            centre, error = line.predict(terms, None)[0], sd * np.sqrt(1 + ((terms @ line.root) ** 2).sum(axis=1))
            limits = {"estimate": centre, "lower": centre - reach * error, "upper": centre + reach * error}
            labels = {"year": years, "year_class": np.array(years) - self.age, "index": np.exp(terms[:, 1])}
            return pd.DataFrame(labels | {name: np.exp(each) for name, each in limits.items()})

        errors = sd * np.linalg.norm(line.root, axis=1)
        tables = {
            "forecast": table(years),
            "coefficients": pd.DataFrame(
                {"term": ["intercept", "slope"], "estimate": [intercept, slope], "se": errors}
            ),
            "fitted": table(past).assign(recruits=np.exp(logs)),
        }
        beyond = [
            y
            for y in years
            if not min(self.young[p] for p in past) <= self.young[y] <= max(self.young[p] for p in past)
        ]
        finding = (
            f"The log of recruits at age {self.age} is regressed on the log of the index, over "
            f"{counted(len(past), 'year')} ({spans(past.tolist())}): r-squared "
            f"{1 - sd**2 * line.freedom / logs.var() / len(logs):.2f}, "
            f"residual sd {sd:.2f}. Forecasts are medians, with {100 * level:g}% prediction intervals."
        ) + f" The index for {spans(beyond)} is beyond any in the regression." * bool(beyond)
        both = table(sorted([*past, *years], key=self.young.__getitem__))
        x, ahead = np.log(both["index"].to_numpy()), both["year"].isin(years).to_numpy()
        centre, lower, upper = (np.log(both[name].to_numpy()) for name in ("estimate", "lower", "upper"))
        marks = [
            Mark("band", x, lower, extra=upper),
            Mark("line", x, centre),
            Mark("points", self._terms(past, True)[:, 1], logs, INK),
            Mark("points", x[ahead], centre[ahead], COLOURS[1]),
        ]
        legend = [("assessed", INK, "points"), ("forecast", COLOURS[1], "points")]
        chart = Chart(Axis("Log of the index"), Axis("Log of recruits"), [Panel("", marks)], legend)
        return Analysis("Forecast of recruits", finding, simulated, tables, {"regression": chart}, cautions=cautions)
