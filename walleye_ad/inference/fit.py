"""The result of fitting a model."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .. import __version__
from ..engine.fitting import objective_of
from ..engine.task import Solution
from ..errors import InputError, refuse_unknown
from ..io.archive import write_archive
from ..io.files import PathLike, csv_text, write_text
from ..parameters.links import Link
from ..report import plots
from ..report.chart import Chart
from ..report.html import Section, report_html, summary_html
from ..report.text import summary_text
from .carrying import narrowed, with_errors
from .delta import Cells
from .results import Entry, Results, StoredResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..report.analysis import Analysis
    from .model import AbstractModel
    from .posterior import Posterior

FORMAT, VERSION = "walleye-ad fit", 1
_INFLATED = "For overdispersion, the variances are multiplied by"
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


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It never changes, and every table that it gives is a copy.

    Attributes:
        converged: Whether the gradient is small, the Hessian is positive definite apart from parameters on a
            boundary, and the derivatives passed their check.
        status: The same in words, naming the check that failed and the parameters concerned.
        n_parameters: How many parameters were estimated, those on a boundary included.
        objective: Minus the log-likelihood and log prior.
        log_likelihood: Without priors, and with any random effects integrated out.
            It keeps its constants, except multinomial coefficients.
        max_gradient: The largest absolute gradient, on the scale of estimation.
        on_boundary: The names of parameters estimated at the end of their range.
        unidentified: The names of parameters that the data cannot determine or tell apart.
        notes: What else to know: data left out, closures, barely determined parameters.
        simulated: Whether the data were simulated.
    """

    title: str
    converged: bool
    status: str
    n_parameters: int
    objective: float
    log_likelihood: float
    max_gradient: float
    on_boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    simulated: bool
    _solution: Solution
    _results: Results | StoredResults
    _specification: Mapping[str, Any] | None  # as saved; None until the fit has been
    _model: "AbstractModel | Callable[[Mapping[str, Any]], AbstractModel]"  # or how to rebuild it

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `log_likelihood` and `n_parameters`."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def overdispersion(self) -> float:
        """The factor by which its variances have been inflated; 1 unless it came from `inflated`."""
        return self._solution.inflation

    @cached_property
    def model(self) -> "AbstractModel":
        """The model that was fitted, with its data."""
        return self._model(self._specification or {}) if callable(self._model) else self._model

    @property
    def quantities(self) -> dict[str, str]:
        """The names that `table` takes, each marked "estimated", "known" or "derived"."""
        return {name: entry.kind for name, entry in self._results.quantities.items()}

    @property
    def sources(self) -> tuple[str, ...]:
        """The names that `residuals` takes."""
        return tuple(self._results.sources)

    def table(self, quantity: str, *, full: bool = False, level: float = 0.95, cv: bool = False) -> pd.DataFrame:
        """A quantity's cells: their labels, then `estimate`, `se`, `lower` and `upper` on the natural scale.

        Known cells have `se` 0; it is NaN where there is none. `full` keeps the dimensions over which the
        quantity does not vary, so that variants of a model line up. `level` is that of the limits, and `cv` adds
        a column of se / estimate.
        """
        refuse_unknown([quantity], self._results.quantities, "quantity")
        entry = self._results.quantities[quantity]
        table = with_limits(self._results.table(quantity, full), entry.link, level, entry.floor)
        return self._marked(table.assign(cv=table["se"] / table["estimate"].abs().replace(0, np.nan)) if cv else table)

    def inflated(self, overdispersion: float) -> "Fit":
        """The same fit with every variance multiplied by this factor, so every standard error by its root."""
        solution, scale = self._solution, math.sqrt(check_overdispersion(overdispersion) / self.overdispersion)
        wider = {
            name: scale * rows for name in ("spread", "conditional") if (rows := getattr(solution, name)) is not None
        }
        solution = replace(solution, inflation=float(overdispersion), **wider)
        notes = [note for note in self.notes if not note.startswith(_INFLATED)]
        notes.append(f"{_INFLATED} {overdispersion:.3g}, and the standard errors by its root.")
        return replace(self, notes=tuple(notes), _solution=solution, _results=Results(self._live.design, solution))

    def carry(self, quantity: str, where: Mapping[str, Any] | None = None, *, errors: bool = True) -> pd.DataFrame:
        """A quantity as a table of known values for another model, as in `shedding=fit.carry("shedding")`.

        With `errors` it has further columns, by which the other model's errors allow for this one's. `where` chooses
        rows, and drops a column that it narrows to one label.
        """
        table = self.table(quantity)
        if not self.converged:
            raise InputError(f"these estimates cannot be carried, as the fit has {self.status}")
        plain = table.drop(columns=["se", "lower", "upper"]).rename(columns={"estimate": "value"})
        return self._marked(narrowed(with_errors(self, quantity, False) if errors else plain, where))

    def residuals(self, source: str) -> pd.DataFrame:
        """A source of data, cell by cell: `observed`, `expected`, and `residual` in standard deviations."""
        refuse_unknown([source], self._results.sources, "source of data")
        return self._marked(self._results.residuals(source))

    @property
    def components(self) -> pd.DataFrame:
        """The log density of each source of data, prior and penalty. They sum to minus `objective`."""
        return self._marked(self._results.components())

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter on its scale of estimation, with its error, gradient and any boundary."""
        return self._marked(self._results.parameters())

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `parameters`, on the scale of estimation. NaN for those with no error."""
        parameters, spread = self._results.parameters(), self._solution.spread
        rows = np.zeros((0, len(parameters))) if spread is None else spread[:, self._solution.free]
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
        cells = self._live.derive(function)
        frame = pd.DataFrame({"estimate": cells.estimate.ravel(), "se": cells.se.ravel()})
        if cells.estimate.ndim > 1:
            frame.index = pd.MultiIndex.from_product([range(length) for length in cells.estimate.shape])
        return self._marked(with_limits(frame, link, level))

    def simulate(self, *, seed: int, new_effects: bool = True) -> Any:
        """The same model with new data, drawn with the estimates as the truth.

        Random effects are drawn afresh, or without `new_effects` are kept as estimated.
        """
        return self.model._redrawn(self._live.design, self._solution.theta, seed, new_effects)

    def sample(
        self,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 300,
        seed: int = 1,
        method: Literal["nuts", "metropolis"] = "nuts",
        thin: int | None = None,
        acceptance: float | None = None,
        progress: bool = True,
    ) -> "Posterior":
        """Draw from the posterior. A parameter with no prior has a flat one on its scale of estimation, within bounds.

        Args:
            chains: How many chains to run, in parallel. Each starts at the mode, with the Hessian as its metric.
            draws: How many draws each keeps.
            warmup: How many each first spends on tuning its steps.
            seed: It decides every draw.
            method: The no-U-turn sampler, or the random-walk Metropolis of ADMB.
            thin: The moves for each draw; by default 1, or 100 for Metropolis.
            acceptance: The share of moves to accept; by default 0.8, or 0.234 for Metropolis. Raise it if NUTS
                diverges.
            progress: Whether to show a progress bar.
        """
        from .sampling import sample

        return sample(self, chains, draws, warmup, seed, method, thin, acceptance, progress)

    def plot(self, name: str) -> "Figure":
        """A quantity with its 95% band, or a source of data with its fit."""
        from ..report.figure import to_figure

        refuse_unknown([name], [*self.quantities, *self.sources], "quantity or source of data")
        return to_figure(self._chart(name) if name in self.quantities else self._source_chart(name), self.simulated)

    def plot_residuals(self, source: str) -> "Figure":
        """The residuals of a source of data."""
        from ..report.figure import to_figure

        return to_figure(self._residual_chart(source), self.simulated)

    def to_dict(self) -> dict[str, Any]:
        """The headline results, as `summary.json` holds them. An undefined number is None."""
        found = {name: getattr(self, name) for name in _PUBLIC} | {
            "aic": self.aic,
            "overdispersion": self.overdispersion,
            "version": __version__,
        }
        found["components"] = self.components.to_dict("records")
        return _plain(found)

    def report(self, path: PathLike, *, diagnostics: Sequence["Analysis | Posterior"] = ()) -> None:
        """Write one HTML file with the status, estimates, fits to the data, residuals and any `diagnostics`."""
        write_text(path, report_html(self, (), _sections(diagnostics)))

    def write(self, folder: PathLike) -> None:
        """Write what `walleye-ad fit` does: `summary.json`, CSV files of quantities and residuals, and the report."""
        self._write(Path(folder), {}, [])

    def save(self, path: PathLike) -> None:
        """Save the whole fit, with its model and data, in one file that `wa.load_fit` opens."""
        write_archive(path, FORMAT, VERSION, self._content())

    def _content(self) -> dict[str, Any]:
        stored = StoredResults.of(self._results)
        return {
            "release": __version__,
            "fit": {name: getattr(self, name) for name in _PUBLIC},
            "solution": asdict(self._solution),
            "quantities": {name: [e.caption, e.kind, e.link.name, e.floor] for name, e in stored.quantities.items()},
            "sources": {name: [e.caption, e.kind, e.link.name, e.floor] for name, e in stored.sources.items()},
            "frames": stored.frames,
            "basis": stored.basis,
            "model": self._specification or self.model._written(),
        }

    def _write(self, folder: Path, more: Mapping[str, Any], sections: Sequence[Section]) -> None:
        """`more` joins the summary, and `sections` open the report."""
        tables = {f"{name}.csv": self.table(name) for name in self.quantities}
        tables |= {f"residuals_{name}.csv": self.residuals(name) for name in self.sources}
        texts = {name: csv_text(frame) for name, frame in tables.items()}
        texts["summary.json"] = json.dumps(self.to_dict() | _plain(more), indent=2, allow_nan=False) + "\n"
        texts["report.html"] = report_html(self, sections)
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            write_text(folder / name, text)

    def _refuse_inflated(self, what: str) -> None:
        if self.overdispersion != 1:
            raise InputError(
                f"{what} would take no account of the inflation. Use the plain fit, or an overdispersed likelihood."
            )

    def _chart(self, name: str) -> Chart:
        table, caption = self.table(name), self._results.quantities[name].caption
        return plots.movement(table) if "to_region" in table else plots.quantity(table, caption)

    def _source_chart(self, name: str) -> Chart:
        entry = self._results.sources[name]
        return plots.source(self.residuals(name), entry.kind, entry.caption)

    def _residual_chart(self, name: str) -> Chart:
        return plots.residuals(self.residuals(name), self._results.sources[name].kind)

    @property
    def _basis(self) -> dict[str, Any]:
        return self._results.basis

    def _marked(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs["simulated"] = self.simulated
        return frame

    @cached_property
    def _live(self) -> Results:
        """The results joined to their model. For a saved fit, the model must give the saved objective."""
        if isinstance(self._results, Results):
            return self._results
        design, theta = self.model._with_room(len(self._solution.theta))._design, self._solution.theta
        if len(theta) == len(design.space.start):
            objective = objective_of(design)
            if math.isclose(objective.value(objective.starting_at(theta)), self.objective, abs_tol=1e-6):
                return Results(design, self._solution)
        raise InputError("this model is not the one that was fitted: it does not give the saved objective.")

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)


_PUBLIC = [each.name for each in fields(Fit) if not each.name.startswith("_")]


def _sections(diagnostics: Sequence[Any]) -> list[Section]:
    if not isinstance(diagnostics, Sequence) or not all(hasattr(each, "_sections") for each in diagnostics):
        raise InputError("diagnostics must be a list of results, such as [wa.diagnostics.retrospective(fit)].")
    return [section for each in diagnostics for section in each._sections()]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def restored(content: Mapping[str, Any], model: "AbstractModel | Callable[[Mapping[str, Any]], AbstractModel]") -> Fit:
    """A saved fit, given its model or a way to rebuild that from what was saved."""
    quantities, sources = (
        {name: Entry(caption, kind, Link[link], floor) for name, (caption, kind, link, floor) in content[part].items()}
        for part in ("quantities", "sources")
    )
    public: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in content["fit"].items()}
    return Fit(
        **public,
        _solution=Solution(**content["solution"]),
        _results=StoredResults(quantities, sources, content["frames"], content["basis"]),
        _specification=content["model"],
        _model=model,
    )
