"""ASAP3's selectivity, by age or as a curve, as rules."""

from typing import Any

import numpy as np

from ..parameters.curves import STEEPEST
from ..parameters.links import expit
from .imported import by_value

BY_AGE, _LOGISTIC = 1, 2
_PARTS = ("midpoint", "slope", "falling_midpoint", "falling_slope")  # ASAP has the inverse of each slope


def log_sd(cv: Any, weight: Any = 1.0) -> Any:
    """A lambda multiplies a term of the likelihood, which for its optimum is the same as dividing the variance.

    ASAP takes a CV of 0 or less as 100.
    """
    return np.sqrt(np.log1p(np.square(np.where(cv > 0, cv, 100.0))) / weight)[()]


def prior_about(median: float, cv: float, weight: float, logged: bool = True) -> dict[str, Any]:
    """A penalty on the log. For a quantity that is not `logged`, the shift cancels the density's own 1 / x."""
    if weight <= 0:
        return {}
    sd = float(log_sd(cv, weight))
    return {"prior": {"lognormal": {"median": float(median * np.exp(sd**2 * (not logged))), "sd": sd}}}


class Selectivity:
    def __init__(self, ages: np.ndarray) -> None:
        self.ages, self.rules, self.starts = ages, dict[str, list[dict]](), dict[str, list[dict]]()

    def _by_age(self, where: dict[str, Any], rows: np.ndarray, within: np.ndarray) -> np.ndarray:
        rules, values, free = self.rules.setdefault("selectivity", []), rows[:, 0], (rows[:, 1] > 0) & within
        penalised = free & (rows[:, 2] > 0) & (values > 0)
        if (plain := free & ~penalised).any():
            rules.append({"where": where | {"age": self.ages[plain].tolist()}, "by": ["age"], "bounds": [0, 1]})
        for age, (value, _, weight, cv) in zip(self.ages[penalised].tolist(), rows[penalised], strict=True):
            rules.append({"where": where | {"age": age}, "bounds": [0, 1]} | prior_about(value, cv, weight))
        known = ~free & within & (values != 1)
        rules += by_value(values[known], where, "age", self.ages[known])
        return free | (values > 0)

    def _curve(self, where: dict[str, Any], rows: np.ndarray) -> None:
        curve, oldest = "logistic" if len(rows) == 2 else "double_logistic", len(self.ages)
        self.rules.setdefault("selectivity", []).append({"where": where, "curve": curve, "relative_to": "highest"})
        for part, (value, phase, weight, cv) in zip(_PARTS, rows, strict=False):
            slope = part.endswith("slope")
            value, bounds = (1 / value, [1 / oldest, STEEPEST]) if slope else (value, [0, oldest])
            rule = {"bounds": bounds} | prior_about(value, cv, weight, slope) if phase > 0 else {"value": value}
            self.rules.setdefault(f"selectivity_{part}", []).append({"where": where} | rule)
            if phase > 0:
                self.starts.setdefault(f"selectivity_{part}", []).append({"where": where, "value": value})

    def add(self, where: dict[str, Any], form: int, rows: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Each row has a starting value, a phase, a lambda and a CV. It returns the ages that can be seen."""
        count = len(self.ages)
        rows = {BY_AGE: rows[:count], _LOGISTIC: rows[count : count + 2]}.get(form, rows[count + 2 :]).copy()
        if form == BY_AGE:
            return self._by_age(where, rows, within)
        rows[1::2, 0] = np.maximum(rows[1::2, 0], 1e-6)
        if (rows[:, 1] > 0).any():
            self._curve(where, rows)
            return np.ones(count, bool)
        curve = expit((self.ages - rows[0, 0]) / rows[1, 0])
        curve *= 1 if form == _LOGISTIC else expit((rows[2, 0] - self.ages) / rows[3, 0])
        return self._by_age(where, np.column_stack([curve / curve.max(), np.zeros((count, 3))]), within)

    def limit(self, fleet: str, within: np.ndarray) -> None:
        """A survey sees no other ages."""
        if not within.all():
            rule = {"where": {"fleet": fleet, "age": self.ages[~within].tolist()}, "value": 0.0}
            self.rules.setdefault("selectivity", []).append(rule)
