"""A fit's numbers. `Fit` adds what shows, saves and samples them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from ..design.definition import Defined
from ..design.outcome import refuse_undefined
from ..engine.curvature.delta import directions_at_once
from ..engine.evaluator import Evaluator
from ..engine.solution import Solution
from ..errors import InputError, refuse_unknown
from ..io.reading import read_table
from ..io.table import TableLike, cautioned
from ..notes import Note, as_notes, caution, cautions_among, placed
from ..parameters.links import Link
from ..version import __version__
from . import inflation
from .bias import correction
from .carrying import narrowed, with_errors
from .delta import Cells, cells_with_errors, changes_in_derived
from .status import status
from .tables import Results

Scale = Literal["identity", "log", "logit"]


def as_link(scale: str) -> Link:
    refuse_unknown([scale], ["identity", "log", "logit"], "scale")
    return Link[scale.upper()]


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_overdispersion(factor: Any) -> float:
    if isinstance(factor, bool) or not (isinstance(factor, Real) and 1 <= float(factor) < math.inf):
        raise InputError(f"overdispersion must be 1 or more, not {factor!r}. Take a smaller estimate as 1.")
    return float(factor)


def with_limits(frame: pd.DataFrame, link: Link, level: float, floor: Any = None) -> pd.DataFrame:
    check_level(level)
    columns = Cells(frame["estimate"].to_numpy(), frame["se"].to_numpy()).columns(link, level, floor)
    frame["lower"], frame["upper"] = columns["lower"], columns["upper"]
    return frame


def marked(simulated: bool, frame: pd.DataFrame) -> pd.DataFrame:
    frame.attrs["simulated"] = simulated
    return frame


class _Notes:
    """A field that is worked out when it is first read, as some notes need residuals and a batch may read none."""

    def __get__(self, fit: Any, kind: type) -> tuple[Note, ...]:
        if fit is None:
            return ()
        if vars(fit)["notes"] is None:
            vars(fit)["notes"] = fit.results.notes()
        return vars(fit)["notes"]

    def __set__(self, fit: Any, notes: Iterable[str] | None) -> None:
        vars(fit)["notes"] = None if notes is None else as_notes(notes)


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    title: str
    converged: bool
    status: str
    n_parameters: int
    objective: float
    log_likelihood: float
    max_gradient: float
    on_boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[Note, ...]
    simulated: bool
    _results: Results

    @property
    def results(self) -> Results:
        """The design, the engine's solution and the labels. They are the library's own, and may change."""
        return self._results

    @property
    def cautions(self) -> tuple[Note, ...]:
        """The notes that cast doubt on its numbers, after any failure to converge. What is built on it repeats them."""
        return self._failure + cautions_among(self.notes)

    @property
    def _failure(self) -> tuple[Note, ...]:
        return (
            () if self.converged else (caution(f"the fit has {self.status}", "Do not rely on it until it converges."),)
        )

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the Cautions that need no residuals, which a table should not have to wait for."""
        return cautioned(marked(self.simulated, table), self._failure + cautions_among(self.results.plain_notes))

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `log_likelihood` and `n_parameters`."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def overdispersion(self) -> float:
        """The factor by which its variances have been inflated; 1 unless it came from `inflated`."""
        return self.results.solution.inflation

    @property
    def model(self) -> Any:
        """The model that was fitted, with its data."""
        return self.results.model

    @property
    def quantities(self) -> dict[str, str]:
        """The names that `table` takes, each marked "estimated", "known" or "derived"."""
        return {name: entry.kind for name, entry in self.results.quantities.items()}

    @property
    def sources(self) -> tuple[str, ...]:
        """The names that `residuals` takes."""
        return tuple(self.results.sources)

    def table(self, quantity: str, *, full: bool = False, level: float = 0.95, cv: bool = False) -> pd.DataFrame:
        """A quantity's cells: their labels, then `estimate`, `se`, `lower` and `upper` on the natural scale.

        Known cells have `se` 0; it is NaN where there is none. `full` keeps the dimensions over which the
        quantity does not vary, so that variants of a model line up. `level` is that of the limits, and `cv` adds
        a column of se / estimate.
        """
        refuse_unknown([quantity], self.results.quantities, "quantity")
        entry = self.results.quantities[quantity]
        table = with_limits(self.results.table(quantity, full), entry.link, level, entry.floor)
        table = table.assign(cv=table["se"] / table["estimate"].abs().replace(0, np.nan)) if cv else table
        return self._marked(table)

    def bias_corrected(self, quantity: str, *, level: float = 0.95) -> pd.DataFrame:
        """As `table`, with each cell's mean over the random effects, as TMB's `bias.correct` gives it.

        `uncorrected` is its value at their mode. The standard errors are those of `table`.
        """
        table, results = self.table(quantity), self.results
        if not self.converged:
            raise InputError(f"these estimates cannot be corrected, as the fit has {self.status}")
        refuse_inflated(self, "a correction of bias")
        added, entry = np.zeros(()), results.quantities[quantity]
        if results.design.space.integrated.any():
            added = correction(quantity, results.design, results.solution)
        mean = table["estimate"] + results.layout(quantity, False).frame(added=added)["added"]
        corrected = with_limits(table.assign(estimate=mean), entry.link, level, entry.floor)
        return self._marked(corrected.assign(uncorrected=table["estimate"]))

    def predict(
        self,
        data: TableLike,
        *,
        effects: bool = True,
        scale: Literal["response", "link"] = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """What a mixed model expects at new rows, with standard errors and limits. There is a row for each, in order.

        Args:
            data: A DataFrame or file with the columns on the right of the formula.
            effects: Whether to include the random effects. A level that the fit has not seen has an effect of 0,
                and adds its variance to the error.
            scale: "response" for the mean or chance itself, or "link" for the linear predictor.
            level: Of the limits, which are formed on the scale of the link.
        """
        refuse_unknown([scale], ["response", "link"], "scale")
        results, table = self.results, read_table(data, "data")
        problem, link, endless = results.definition.predicting(table, effects)
        evaluator = Evaluator(problem, padded=False)
        changes = partial(changes_in_derived, results.design, evaluator)
        found = cells_with_errors(changes, directions_at_once(evaluator), results.design, results.solution)
        ((estimate, se),) = found.values()
        frame = pd.DataFrame({"estimate": estimate, "se": np.where(endless, np.nan, se)})
        frame = with_limits(frame, Link.IDENTITY, level).set_axis(
            data.index if isinstance(data, pd.DataFrame) else frame.index
        )
        if scale == "response":
            frame = frame.assign(**{name: link.natural(frame[name]) for name in ("estimate", "lower", "upper")})
            frame["se"] *= link.slope(frame["estimate"].to_numpy())
        return self._marked(frame)

    def inflated(self, overdispersion: float, *, priors: bool = True) -> Self:
        """The same fit with the variances that come of its data multiplied by this factor.

        Errors carried from another study stay as they were. So do those of priors, if `priors` is false.
        """
        results, factor = self.results, check_overdispersion(overdispersion)
        solution, cautions = inflation.inflated(results.design, results.solution, factor, priors)
        left = (
            ""
            if solution.uninflated is None
            else f" Carried errors{'' if priors else ' and priors'} are left as they were."
        )
        wider = results.of_solution(solution)
        note = (
            f"For overdispersion, the variances are multiplied by {factor:.3g}, and the standard errors by its "
            f"root.{left}"
        )
        return replace(self, notes=as_notes([*wider.notes(), note, *cautions]), _results=wider)

    def carry(self, quantity: str, where: Mapping[str, Any] | None = None, *, errors: bool = True) -> pd.DataFrame:
        """A quantity as a table of known values for another model, as in `shedding=fit.carry("shedding")`.

        With `errors` it has further columns, by which the other model's errors allow for this one's. `where` chooses
        rows, and drops a column that it narrows to one label.
        """
        table = self.table(quantity)
        if not self.converged:
            raise InputError(f"these estimates cannot be carried, as the fit has {self.status}")
        plain = table.drop(columns=["se", "lower", "upper"]).rename(columns={"estimate": "value"})
        carried = narrowed(with_errors(self.results, table, quantity, False) if errors else plain, where)
        return cautioned(marked(self.simulated, carried), placed(self.cautions, f"the fit that gave {quantity}"))

    def residuals(self, source: str) -> pd.DataFrame:
        """A source of data, cell by cell: `observed`, `expected`, and `residual` in standard deviations."""
        refuse_unknown([source], self.results.sources, "source of data")
        return marked(self.simulated, self.results.residuals(source))

    @property
    def components(self) -> pd.DataFrame:
        """The log density of each source of data, prior and penalty. They sum to minus `objective`."""
        return marked(self.simulated, self.results.components())

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter on its scale of estimation, with its error, gradient and any boundary."""
        return marked(self.simulated, self.results.parameters())

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `parameters`, on the scale of estimation. NaN for those with no error."""
        parameters, factor = self.results.parameters(), self.results.solution.covariance_factor
        rows = np.zeros((0, len(parameters))) if factor is None else factor[:, self.results.solution.free]
        known = parameters["se"].notna().to_numpy()
        names = parameters["parameter"].to_list()
        return pd.DataFrame(np.where(np.outer(known, known), rows.T @ rows, np.nan), index=names, columns=names)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of `parameters`."""
        covariance = self.covariance
        errors = np.sqrt(np.diag(covariance))
        return covariance.div(errors, axis=0).div(errors, axis=1)

    def derive(
        self, function: Callable[[Mapping[str, Any]], Any], *, scale: Scale = "identity", level: float = 0.95
    ) -> pd.DataFrame:
        """Any JAX function of the quantities, with delta-method errors and limits formed on `scale`.

        `function` gets a dict of arrays, each with an axis for every label column of that quantity's table,
        and returns a number or an array. The result has a row for each element.
        """
        link = as_link(scale)
        cells = self.results.derive(function)
        frame = pd.DataFrame({"estimate": cells.estimate.ravel(), "se": cells.se.ravel()})
        if cells.estimate.ndim > 1:
            frame.index = pd.MultiIndex.from_product([range(length) for length in cells.estimate.shape])
        return self._marked(with_limits(frame, link, level))

    def to_dict(self) -> dict[str, Any]:
        """The headline results, as `summary.json` holds them. An undefined number is None."""
        found = {name: getattr(self, name) for name in FIELDS} | {
            "aic": self.aic,
            "overdispersion": self.overdispersion,
            "version": __version__,
        }
        found["cautions"] = [note.to_dict() for note in self.cautions]
        found["components"] = self.components.to_dict("records")
        return as_json(found)


Estimates.notes = _Notes()  # type: ignore[assignment]
FIELDS = [each.name for each in fields(Estimates) if not each.name.startswith("_")]
E = TypeVar("E", bound=Estimates)


def as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def refuse_inflated(fit: Estimates, what: str) -> None:
    if fit.overdispersion != 1:
        raise InputError(
            f"{what} would take no account of the inflation. Use the plain fit, or an overdispersed likelihood."
        )


def summarised(kind: type[E], model: Defined, solution: Solution, errors: bool) -> E:
    """A model's solution, with its status and notes in words."""
    solution = model.definition.settled(model.definition.design, solution)
    results = Results(model, solution)
    space = results.design.space
    try:
        refuse_undefined(model.definition, solution)
        converged, words = not solution.failure, status(solution, space, errors)
    except InputError as error:  # in a batch, where it must not stop the others
        converged, words = False, f"not converged: {error}"
    return kind(
        title=model.title,
        converged=converged,
        status=words,
        n_parameters=model.definition.n_parameters,
        objective=solution.objective,
        log_likelihood=results.log_likelihood,
        max_gradient=solution.max_gradient,
        on_boundary=tuple(space.names(np.flatnonzero(solution.active_bounds))),
        unidentified=tuple(space.names(solution.concerned)) if solution.failure in ("", "identified") else (),
        notes=None,  # type: ignore[arg-type]
        simulated=model.simulated,
        _results=results,
    )
