"""Von Bertalanffy growth, by least squares with profile limits (Bates and Watts 1988)."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq, least_squares
from scipy.special import fdtrc, stdtrit

from ..errors import InputError, counted, listing, refuse_unknown
from ..io.reading import read_table
from ..io.table import Table, TableLike
from ..notes import Note, caution
from ..report.chart import Axis, Chart
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import check_level
from .lines import groups_of, panel, placed_in, row_of

_NAMES = ("linf", "k", "t0", "amplitude", "phase")
_INCREMENTS = ("release_length", "length", "years_at_liberty")
_FURTHEST = 64  # standard errors, at which a limit is looked for


def _length(theta: np.ndarray, age: np.ndarray) -> np.ndarray:
    """With five parameters it is Somers's (1988) seasonal curve."""
    linf, k, t0, amplitude, phase = np.pad(theta, (0, 5 - len(theta)))
    swing = np.sin(2 * np.pi * (age - phase)) - np.sin(2 * np.pi * (t0 - phase))
    return -linf * np.expm1(-k * (age - t0 + amplitude * swing / (2 * np.pi)))


class _Curve(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    theta: np.ndarray
    squares: float
    root: np.ndarray  # of the covariance
    freedom: int

    def limit(self, entry: int, sign: int, level: float) -> float:
        reach, se = stdtrit(self.freedom, 0.5 + level / 2), np.linalg.norm(self.root[entry])
        following = self.root @ self.root[entry] / se

        def excess(distance: float) -> float:
            near = self.theta + sign * min(distance, 2) * following
            held = self.theta[entry] + sign * distance * se
            rest = least_squares(
                lambda x: self.residuals(np.insert(x, entry, held)), np.delete(near, entry), x_scale="jac", ftol=1e-12
            )
            return np.sqrt(max(2 * rest.cost / self.squares - 1, 0) * self.freedom) - reach

        for distance in (2.0**power for power in range(1, _FURTHEST.bit_length())):
            if excess(distance) > 0:
                return self.theta[entry] + sign * se * brentq(excess, 0, distance, xtol=1e-6)
        return sign * np.inf


def _fitted(table: Table, seasonal: bool, scale: Callable, where: str) -> _Curve:
    length, tagged = table.numbers("length"), "release_length" in table
    time, before = table.numbers("years_at_liberty" if tagged else "age"), table.numbers("release_length")

    def residuals(theta: np.ndarray) -> np.ndarray:
        due = before - (theta[0] - before) * np.expm1(-theta[1] * time) if tagged else _length(theta, time)
        return np.nan_to_num(scale(due) - scale(length), nan=1e10, posinf=1e10, neginf=-1e10).clip(-1e10, 1e10)

    size, rate, top = 2 if tagged else 3 + 2 * seasonal, 2 / (time.max() or 1.0), 1.1 * length.max()
    if len(time) < size + 2 or len(np.unique(before if tagged else time)) < size:
        raise table.fault(
            f"{counted(len(time), 'fish', 'fish')}{where} are too few, or of too few ages, for {size} parameters."
        )
    if seasonal and len(np.unique(np.round(time % 1, 2))) < 3:
        raise table.fault("seasonal growth needs ages with fractions, from three seasons or more.")
    starts = [
        [top, rate * times, time.min() - 0.5 / rate, 0.5, phase][:size]
        for times in (1, 3)
        for phase in (0.0, 0.3, 0.6)[: 1 + 2 * seasonal]
    ]
    best = min(
        (least_squares(residuals, each, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14) for each in starts),
        key=lambda each: each.cost,
    )
    theta, jacobian = best.x, best.jac
    if not (theta[1] > 0 and 0 < theta[0] < 20 * top and best.cost > 0):
        raise table.fault(f"the lengths{where} do not level off, so they set no limit to linf. It needs older fish.")
    if seasonal:
        jacobian[:, 3] *= np.sign(theta[3])
        theta[3:] = abs(theta[3]), (theta[4] + 0.5 * (theta[3] < 0)) % 1
    freedom = len(time) - size
    return _Curve(
        residuals,
        theta,
        2 * best.cost,
        np.linalg.inv(np.linalg.qr(jacobian, mode="r")) * np.sqrt(2 * best.cost / freedom),
        freedom,
    )


@repeating_cautions
def growth(
    fish: TableLike,
    *,
    by: str | Sequence[str] = (),
    errors: Literal["normal", "lognormal"] = "normal",
    seasonal: bool = False,
    ages: Sequence[int] | None = None,
    level: float = 0.95,
    simulated: bool = False,
) -> Analysis:
    """Fit length = linf (1 - exp(-k (age - t0))). `table("length_at_age")` can be a selectivity curve's `covariate`.

    Args:
        fish: `age` and `length`. Or for tagged fish `release_length`, `length` and `years_at_liberty`, with no t0.
        by: Columns, such as "sex", whose groups each get their own curve.
        errors: "lognormal" if lengths vary more as they grow. The curve is then of the median.
        seasonal: Whether growth swings within the year, with an `amplitude`, and is fastest at the time `phase`.
        ages: At which to give the lengths; by default the whole numbers within the data.
        level: Of the limits.
        simulated: Whether the data are simulated, so that every output says so.
    """
    refuse_unknown([errors], ["normal", "lognormal"], "kind of errors")
    check_level(level)
    whole, scale = read_table(fish, "fish"), np.log if errors == "lognormal" else np.asarray
    whole.expect(columns := _INCREMENTS if (tagged := "release_length" in whole) else ("age", "length"), None)
    if tagged and seasonal:
        raise InputError("seasonal growth needs ages, and not the lengths of tagged fish.")
    whole.refuse(whole.plus(columns[0]), "a plus group has no one age. Leave it out.")
    whole.refuse(whole.numbers("length") == 0, "length is 0. Empty the cell to leave it out.")
    known = ~np.isnan([whole.numbers(name) for name in columns]).any(axis=0)
    finding = f"{counted((~known).sum(), 'fish', 'fish')} with an empty cell went unused. " * (not known.all())
    whole = whole.taken(np.flatnonzero(known).repeat(whole.repeats()[known].astype(int)))
    rows, lengths, panels, curves, cautions = [], [], [], [], list[Note]()
    with np.errstate(all="ignore"):
        for labels, group, table in groups_of(whole, by):
            curves.append(curve := _fitted(table, seasonal, scale, placed_in(group)))
            for n, (name, value) in enumerate(zip(_NAMES, curve.theta, strict=False)):
                limits = [curve.limit(n, sign, level) for sign in (-1, 1)]
                rows.append(row_of(labels, name, value, float(np.linalg.norm(curve.root[n])), limits))
            x, y = table.numbers(columns[0]), table.numbers("length")
            if curve.theta[0] > 1.3 * y.max() or np.isinf(rows[-len(curve.theta)]["upper"]):
                words = f"the fish{placed_in(group)} are far short of linf, so it and k are guesses."
                cautions.append(caution(words, "Use the curve only within the ages sampled."))
            if tagged:
                due = scale(y) + curve.residuals(curve.theta)
                due = np.exp(due) if errors == "lognormal" else due
                panels.append(panel(group, due, y, np.sort(due), np.sort(due)))
                continue
            along, at = (
                np.linspace(x.min(), x.max(), 200),
                np.arange(int(np.ceil(x.min())), int(x.max()) + 1) if ages is None else np.array(ages),
            )
            panels.append(panel(group, x, y, along, _length(curve.theta, along)))
            ahead, behind = (
                np.array([_length(curve.theta + step * each, at) for each in curve.root.T]) for step in (1e-3, -1e-3)
            )
            lengths.append(
                pd.DataFrame(
                    {
                        **labels,
                        "age": at,
                        "value": _length(curve.theta, at),
                        "se": np.linalg.norm(ahead - behind, axis=0) / 2e-3,
                    }
                )
            )
        if len(curves) > 1:
            pooled, squares, freedom = (
                _fitted(whole, seasonal, scale, ""),
                sum(c.squares for c in curves),
                sum(c.freedom for c in curves),
            )
            p_value = fdtrc(
                pooled.freedom - freedom, freedom, (pooled.squares / squares - 1) * freedom / (pooled.freedom - freedom)
            )
            finding += (
                f"The {len(curves)} groups {'differ' if p_value < 0.05 else 'do not clearly differ'} (F test, p = "
                f"{p_value:.2g})."
            )
        else:
            finding += f"The curve has {listing('{quantity} = {estimate:.4g}'.format(**row) for row in rows)}."
    tables = {"parameters": pd.DataFrame(rows)}
    if lengths:
        both = pd.concat(lengths, ignore_index=True)
        tables |= {
            "length_at_age": both.drop(columns="se"),
            "length_errors": both.rename(columns={"value": "estimate"}),
        }
    chart = Chart(Axis("Expected length" if tagged else "Age"), Axis("Length", from_zero=True), panels)
    return Analysis(
        "Von Bertalanffy growth", finding, simulated, tables, {"growth": chart}, cautions=(*whole.cautions, *cautions)
    )
