"""Powell and Clark's (2016) correction of a spring estimate in which the sexes were pooled."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, whole_number
from ..io.reading import read_table
from ..io.table import TableLike
from ..models.mixed.model import MixedModel
from ..models.rows import label_axis
from ..report.chart import COLOURS, INK, Axis, Chart, Mark, Panel
from ..results.analysis import Analysis
from .estimate import Abundance, few_recaptures
from .two_samples import checked

_DRAWS = 100_000


@dataclass(frozen=True)
class _Coefficients:
    """log(stratified density) = intercept + slope x (log(pooled density) - centre), in fish per acre."""

    intercept: float
    slope: float
    centre: float
    lake_sd: float
    residual_sd: float


_PUBLISHED = _Coefficients(1.039718, 1.003926, 0.9782681, 0.04955456, 0.1200354)  # their Appendix A


@dataclass(frozen=True, eq=False, repr=False)
class PoolingCorrection(Analysis):
    """The correction fitted to your own lakes, for `wa.corrected_chapman(..., correction=)`."""


def corrected_chapman(
    marked: int,
    caught: int,
    recaptured: int,
    acres: float,
    *,
    correction: PoolingCorrection | None = None,
    subtract_one: bool = True,
    seed: int = 1,
) -> Abundance:
    """A Chapman estimate of spawning walleye with the sexes pooled, raised to what stratifying would have given.

    Its interval resamples the recaptures, and adds the errors of a new lake and of one survey. The published
    coefficients are for adult walleye in lakes of the 1837 and 1842 ceded territories.

    Args:
        marked: As for `wa.chapman`, like `caught`, `recaptured` and `subtract_one`.
        acres: The lake's surface area. A hectare is 2.471 acres.
        correction: From `wa.fit_pooling_correction`, in place of the published one.
        seed: For the interval's draws.
    """
    marked, caught, recaptured = checked(marked, caught, recaptured)
    if isinstance(acres, bool) or not (isinstance(acres, Real) and 0 < acres < np.inf):
        raise InputError(f"acres must be an area above 0, not {acres!r}.")
    if correction is not None and not (isinstance(correction, PoolingCorrection) and correction.fit):
        raise InputError("correction must be the result of wa.fit_pooling_correction, with a fit that converged.")
    line = _PUBLISHED if correction is None else _Coefficients(*correction.table()["multilevel"])

    def corrected(recaptures: Any) -> Any:
        density = ((marked + 1) * (caught + 1) / (recaptures + 1) - subtract_one) / acres
        return acres * np.exp(line.intercept + line.slope * (np.log(density) - line.centre))

    random = np.random.default_rng(whole_number(seed, "seed"))
    draws = corrected(random.binomial(caught, recaptured / caught, _DRAWS))
    draws *= random.lognormal(0, np.hypot(line.lake_sd, line.residual_sd), _DRAWS)
    intervals: Any = {"bootstrap": lambda level: np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2])}
    name = "Chapman estimate, corrected for pooling"
    return Abundance(name, float(corrected(recaptured)), float(draws.std()), few_recaptures(recaptured), intervals)


def fit_pooling_correction(surveys: TableLike, *, simulated: bool = False) -> PoolingCorrection:
    """Fit the correction to surveys that were estimated both ways, with a random intercept for each lake, by REML.

    `surveys` has the columns `lake`, `acres`, `pooled` and `stratified`, the last two in fish. The result sets it
    beside one intercept for all lakes (complete pooling) and a free one for each (no pooling).
    """
    table = read_table(surveys, "surveys")
    table.expect(["lake", "acres", "pooled", "stratified"], None)
    numbers = {name: table.numbers(name, empty=False) for name in ("acres", "pooled", "stratified")}
    for name, values in numbers.items():
        table.refuse(values == 0, f"{name} is 0, which has no log.")
    ((lakes, lake),) = label_axis(table, ["lake"])
    if len(table) < len(lakes) + 2 or len(lakes) < 3:
        raise table.fault("it needs three lakes or more, and at least two repeat surveys, to tell lakes from surveys.")
    x, y = (np.log(numbers[name] / numbers["acres"]) for name in ("pooled", "stratified"))
    rows = pd.DataFrame({"y": y, "x": x - x.mean(), "lake": lakes.array[lake], "place": lake})
    formulas = {"multilevel": "x + (1 | lake)", "complete_pooling": "x", "no_pooling": "0 + C(place) + x"}
    fits = {
        name: MixedModel(f"y ~ {terms}", rows, reml=True, simulated=simulated).fit() for name, terms in formulas.items()
    }
    columns = {}
    for name, fit in fits.items():
        beta = fit.table("coefficient")["estimate"].to_numpy()
        lake_sd = fit.table("lake_sd")["estimate"].item() if name == "multilevel" else np.nan
        columns[name] = [beta[:-1].mean(), beta[-1], x.mean(), lake_sd, fit.table("residual_sd")["estimate"].item()]
    coefficients = pd.DataFrame({"coefficient": list(_Coefficients.__annotations__), **columns})
    partial = fits["multilevel"].derive(lambda q: q["coefficient"][0] + q["lake"])
    alone = fits["no_pooling"].table("coefficient")[:-1]
    intercepts = pd.DataFrame({"lake": lakes.array, "surveys": np.bincount(lake)})
    for name, found in (("multilevel", partial), ("no_pooling", alone)):
        intercepts[name], intercepts[f"{name}_se"] = found["estimate"].to_numpy(), found["se"].to_numpy()
    converged = fits["multilevel"].converged
    finding = (
        f"At a typical density, stratifying gives {np.exp(columns['multilevel'][0] - x.mean()):.3f} times the "
        "pooled estimate."
    )
    finding = finding if converged else f"The multilevel fit has {fits['multilevel'].status}"
    tables, charts = {"coefficients": coefficients, "lakes": intercepts}, _charts(x, y, columns, intercepts)
    return PoolingCorrection(
        "Correction for pooling the sexes",
        finding,
        simulated,
        tables,
        charts,
        fits,
        fits["multilevel"] if converged else None,
    )


def _charts(x: np.ndarray, y: np.ndarray, columns: dict[str, list], intercepts: pd.DataFrame) -> dict[str, Chart]:
    line, ends = _Coefficients(*columns["multilevel"]), np.array([x.min(), x.max()])
    middle, reach = line.intercept + line.slope * (ends - line.centre), 1.96 * np.hypot(line.lake_sd, line.residual_sd)
    marks = [
        Mark("band", ends, middle - reach, extra=middle + reach),
        Mark("line", ends, ends, COLOURS[1]),
        Mark("line", ends, middle),
        Mark("points", x, y, INK),
    ]
    legend = [("fitted, with 95% of surveys", COLOURS[0], "line"), ("no difference", COLOURS[1], "line")]
    densities = Chart(
        Axis("Pooled (log fish per acre)"), Axis("Stratified (log fish per acre)"), [Panel("", marks)], legend
    )
    at, panels = intercepts["surveys"].to_numpy() + np.linspace(-0.3, 0.3, len(intercepts)), []
    for name in ("no_pooling", "multilevel"):
        value, se = intercepts[name].to_numpy(), intercepts[f"{name}_se"].to_numpy()
        level = Mark("line", np.array([at.min(), at.max()]), np.full(2, columns["complete_pooling"][0]), COLOURS[1])
        panels.append(
            Panel(
                name.replace("_", " "),
                [level, Mark("bars", at, value - se, extra=value + se), Mark("points", at, value)],
            )
        )
    lakes = Chart(
        Axis("Surveys of the lake", whole=True),
        Axis("Intercept"),
        panels,
        [("complete pooling", COLOURS[1], "line")],
        "Bars are one standard error each way.",
    )
    return {"densities": densities, "lakes": lakes}
