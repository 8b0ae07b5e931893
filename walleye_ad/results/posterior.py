"""Draws from a model's posterior, and what follows from them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic

import jax
import numpy as np
import pandas as pd

from ..design.definition import lengthened
from ..engine.evaluator import Evaluator
from ..engine.fitting import fit_one
from ..engine.problem import Problem, Vector
from ..engine.programs.program import Program, Static, program
from ..engine.threads import in_blocks
from ..errors import InputError, counted, listing, needs_extra, refuse_unknown
from ..io.archive import write_archive
from ..io.files import PathLike
from ..notes import OF_THE_MODE, Note, caution, cautions_among
from ..parameters.mapping import ParameterMap
from ..report import overlays, plots
from ..report.drawing import figure
from ..report.findings import Findings
from .delta import without_padding
from .estimates import E, check_level, marked
from .saving import POSTERIOR_FORMAT, content_of
from .tables import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

R_HAT, ESS = 1.01, 400
_AT_ONCE = 32
Function = Callable[[Mapping[str, Any]], Any]


@program()
def _predictions(problem: Problem, thetas: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    def one(theta: Vector) -> tuple[dict[str, Any], dict[str, Any]]:
        prediction = problem.predict(theta)
        return prediction.derived, problem.log_likelihoods(prediction)

    return jax.vmap(one)(thetas)


@program()
def _pointwise(source: Static[str], problem: Problem, thetas: Any) -> Any:
    return jax.vmap(lambda theta: problem.predict(theta).data[source.value].pointwise(problem.observed[source.value]))(
        thetas
    )


@program()
def _naturals(parameters: ParameterMap, thetas: Any) -> Any:
    """NumPy's would differ in the last digit, which is enough to change the ranks behind a saved posterior's R-hat."""
    return jax.vmap(parameters.natural)(thetas)


def _mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective size (Vehtari and others 2021). NaN for what never varies."""
    from arviz_stats.base import array_stats

    varies = (np.ptp(draws, axis=(0, 1)) > 0) & np.isfinite(draws).all(axis=(0, 1))
    r_hat, ess = np.full((2, draws.shape[2]), np.nan)
    if varies.any():
        chains = (
            draws[..., varies]
            if len(draws) > 1
            else draws[:, : draws.shape[1] // 2 * 2, varies].reshape(2, -1, varies.sum())
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[varies], ess[varies] = (
                f(chains, chain_axis=0, draw_axis=1) for f in (array_stats.rhat, array_stats.ess)
            )
    return {"r_hat": r_hat, "ess": ess}


def _summary(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    check_level(level)
    lower, median, upper = np.quantile(draws, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=(0, 1))
    se = np.where(np.ptp(draws, axis=(0, 1)) == 0, 0.0, draws.std(axis=(0, 1), ddof=1))
    return {"estimate": median, "se": se, "lower": lower, "upper": upper, **_mixing(draws)}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Generic[E]):
    """Markov chains from `fit.sample`. In its tables `estimate` is the median and `se` the standard deviation.

    Attributes:
        fit: The mode that the chains started from, or a higher one that they led to.
        method: "nuts" or "metropolis".
        notes: What else to know.
    """

    fit: E
    method: str
    notes: tuple[Note, ...]
    _record: Mapping[str, np.ndarray]

    @property
    def record(self) -> Mapping[str, np.ndarray]:
        """By chain and draw: `theta` and the sampler's statistics. It is the library's own, and may change."""
        return self._record

    @property
    def simulated(self) -> bool:
        """Whether the data were simulated."""
        return self.fit.simulated

    @property
    def quantities(self) -> dict[str, str]:
        """As for the fit."""
        return self.fit.quantities

    @property
    def divergences(self) -> int:
        """How many NUTS paths broke down after warm-up. Any at all mean that part of the posterior may be missed."""
        return int(self._record["diverging"].sum())

    @property
    def _results(self) -> Results:
        return self.fit.results

    def _each(self, program: Callable[[np.ndarray], Any]) -> np.ndarray:
        """A program of a block of vectors, for every draw, with its result laid flat."""
        theta = self._record["theta"]
        return in_blocks(program, theta.reshape(-1, theta.shape[2]), _AT_ONCE).reshape(*theta.shape[:2], -1)

    def draws(self, quantity: str | Function, *, full: bool = False) -> np.ndarray:
        """An array by chain, draw and row of the quantity's table. For a function as in `derive`, by element."""
        results = self._results
        design, space = results.design, results.design.space
        evaluator = Evaluator(design.problem)

        def derived(block: np.ndarray) -> dict[str, np.ndarray]:
            return without_padding(design, evaluator.run(_predictions, block)[0])

        if callable(quantity):
            function = Program(jax.vmap(results.evaluator(quantity), (None, 0, 0)))
            return self._each(lambda block: next(iter(function(space.mapping({}), block, derived(block)).values())))
        refuse_unknown([quantity], self.quantities, "quantity")
        layout = results.layout(quantity, full)
        if quantity in results.design.derived:
            return self._each(lambda block: derived(block)[quantity])[..., layout.rows]
        cells, parameters = space.cells(quantity), replace(evaluator.problem.parameters, cells={})

        def values(block: np.ndarray) -> np.ndarray:
            found = (cells.values(natural, np) for natural in _naturals(parameters, evaluator.vectors(block)))
            return np.stack([np.broadcast_to(each, layout.shape).ravel()[layout.rows] for each in found])

        return self._each(values)

    def table(self, quantity: str, *, full: bool = False, level: float = 0.95) -> pd.DataFrame:
        """As `fit.table`, with equal-tailed limits, `r_hat` and the effective sample size `ess`."""
        columns = _summary(self.draws(quantity, full=full), level)
        return marked(self.simulated, self._results.layout(quantity, full).frame().assign(**columns))

    def derive(self, function: Function, *, level: float = 0.95) -> pd.DataFrame:
        """Any JAX function of the quantities, as for `fit.derive`, with a row for each element."""
        return marked(self.simulated, pd.DataFrame(_summary(self.draws(function), level)))

    @cached_property
    def _parameters(self) -> pd.DataFrame:
        space = self._results.design.space
        entries = np.flatnonzero(self.fit.results.solution.free | space.latent)
        return pd.DataFrame({"parameter": space.names(entries), **_summary(self._record["theta"][..., entries], 0.95)})

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter on its scale of estimation, and each random effect in units of its sd."""
        return marked(self.simulated, self._parameters.copy())

    @cached_property
    def _faults(self) -> list[str]:
        table, faults = self._parameters, []
        for bad, column, words in (
            (~(table["r_hat"] < R_HAT), "r_hat", f"R-hat is not under {R_HAT}"),
            (~(table["ess"] > ESS), "ess", f"the effective size is not over {ESS}"),
        ):
            if bad.any():
                worst = table[bad].sort_values(column, ascending=column == "ess", na_position="first")
                faults.append(
                    f"{words} for {listing(worst['parameter'], 3)} (the worst is {worst[column].iloc[0]:.4g})"
                )
        return faults + [f"{counted(self.divergences, 'path')} diverged"] * bool(self.divergences)

    @property
    def converged(self) -> bool:
        """Whether every parameter has an R-hat under 1.01 and an effective size over 400, with no divergence."""
        return not self._faults

    @property
    def status(self) -> str:
        """The same in words, naming the parameters concerned."""
        return "converged" if self.converged else f"{self._failure}. {self._remedy}"

    @property
    def _failure(self) -> str:
        return f"not converged: {'; '.join(self._faults)}"

    @property
    def _remedy(self) -> str:
        return "Raise `acceptance`, or give priors or bounds." if self.divergences else "Take more draws."

    @property
    def cautions(self) -> tuple[Note, ...]:
        """Any failure of the chains to converge, its own Cautions, and those of its fit that sampling does not meet."""
        failed = () if self.converged else (caution(f"The chains have {self._failure}.", self._remedy),)
        kept = [note for note in self.fit.cautions if not note.finding.startswith(OF_THE_MODE)]
        return (*failed, *cautions_among(self.notes), *kept)

    @cached_property
    def _deviance(self) -> tuple[np.ndarray, float]:
        """At each draw, and at the mode."""
        evaluator, priors = Evaluator(self._results.design.problem), self._results.design.standing_priors

        def deviance(block: np.ndarray) -> np.ndarray:
            parts = evaluator.run(_predictions, block)[1].items()
            return -2 * np.sum([part for name, part in parts if name not in priors], axis=0)

        mode = self._results.solution.theta if self._mode is None else self._mode
        return self._each(deviance), float(deviance(np.tile(mode, (_AT_ONCE, 1)))[0])

    @cached_property
    def _mode(self) -> np.ndarray | None:
        """The mode without `integrate` and `reml`, which change a fit but not its posterior. None if there is none."""
        theta, settings = self._results.solution.theta, self._results.definition.settings
        if not (undone := {name: None for name in ("integrate", "reml") if settings.get(name)}):
            return theta
        design = lengthened(self.fit.model.replace(**undone), len(theta)).definition.design
        solution = fit_one(design, theta, errors=False)
        return (
            None
            if solution.failure or (solution.active_bounds != self._results.solution.active_bounds).any()
            else solution.theta
        )

    def log_likelihoods(self, source: str) -> np.ndarray:
        """The log density of each independent unit of a source of data, by chain, draw and unit.

        A unit is an observation, an age sample, a cohort of tags or an animal. Each is given any random effects.
        """
        refuse_unknown([source], self.fit.sources, "source of data")
        run = _pointwise.given(Static(source), self._results.design.problem)
        try:
            found = self._each(run)
        except NotImplementedError as error:
            raise InputError(f"{source}: {error}.") from None
        if np.isnan(found).any():
            raise InputError(f"{source}: its cells are not independent, so its family needs a method `pointwise`.")
        return found[..., (found != 0).any(axis=(0, 1))]

    @property
    def effective_parameters(self) -> float:
        """The mean deviance, less that at the posterior mode."""
        return float(self._deviance[0].mean() - self._deviance[1])

    @property
    def dic(self) -> float:
        """The mean deviance plus `effective_parameters`. Priors, effort deviations' too, are no part of a deviance."""
        return float(self._deviance[0].mean() + self.effective_parameters)

    @property
    def dic_error(self) -> float:
        """The Monte Carlo standard error of `dic`."""
        return float(2 * self._deviance[0].std() / np.sqrt(_mixing(self._deviance[0])["ess"][0]))

    def plot(self, quantity: str) -> "Figure":
        """A quantity's median with its 95% band."""
        table = self.table(quantity).drop(columns=["r_hat", "ess"])
        return figure(plots.quantity(table, self._results.quantities[quantity].caption), self.simulated)

    def plot_chains(self) -> "Figure":
        """The paths of the six parameters that mixed worst."""
        return figure(self.findings.charts["chains"], self.simulated)

    def to_arviz(self, quantities: Any = None) -> Any:
        """The draws for ArviZ, with an axis for each dimension. By default, of every quantity that is not known.

        The group `log_likelihood` has every source's units together as `data`, for `arviz.loo`.
        """
        try:
            import arviz
        except ImportError:
            raise InputError(needs_extra("this", "ArviZ", "arviz")) from None
        names = (
            [name for name, kind in self.quantities.items() if kind != "known"] if quantities is None else quantities
        )
        posterior, coords, dims = {}, dict[str, list](), dict[str, list]()
        for name in [names] if isinstance(names, str) else names:
            draws, layout = self.draws(name), self._results.layout(name, False)
            rows = np.full(layout.present.size + 1, -1)
            rows[layout.rows] = np.arange(len(layout.rows))
            posterior[name], dims[name] = np.where(layout.grid() < 0, np.nan, draws[..., rows[layout.grid()]]), []
            for dimension in layout.shown:
                levels = list(layout.dimensions[dimension].levels)
                taken = coords.get(dimension, levels) != levels or dimension in (*self.quantities, "chain", "draw")
                dims[name].append(f"{name}_{dimension}" if taken else dimension)
                coords[dims[name][-1]] = levels
        record = {name: values for name, values in self._record.items() if name != "theta"}
        groups = {"posterior": posterior, "sample_stats": record | {"diverging": record["diverging"] > 0}}
        priors = self._results.design.standing_priors
        try:
            parts = [self.log_likelihoods(name) for name in self.fit.sources if name not in priors]
        except InputError as error:
            parts = []
            warnings.warn(f"There is no group log_likelihood. {error}", stacklevel=2)
        if parts:
            groups["log_likelihood"] = {"data": np.concatenate(parts, axis=-1)}
        export: Any = partial(arviz.from_dict, coords=coords, dims=dims)
        data = export(**groups) if arviz.__version__.startswith("0.") else export(groups)
        data.posterior.attrs["simulated"] = int(self.simulated)
        return data

    def save(self, path: PathLike) -> None:
        """Save the draws and their fit in one file, which `wa.load_posterior` opens."""
        content = {"fit": content_of(self.fit), "method": self.method, "notes": self.notes, "record": self._record}
        write_archive(path, *POSTERIOR_FORMAT, content)

    @cached_property
    def findings(self) -> Findings:
        """Its words, tables and charts, as a report takes them. They are the library's own, and may change."""
        chains, draws = self._record["theta"].shape[:2]
        worst = self._parameters.sort_values("ess", na_position="first").head(6)
        entries = np.flatnonzero(self.fit.results.solution.free | self._results.design.space.latent)[worst.index]
        paths = dict(zip(worst["parameter"], np.moveaxis(self._record["theta"][..., entries], 2, 0), strict=True))
        cautions = self.cautions[not self.converged :]
        if self._mode is None:
            words = (
                "its joint posterior has no mode, so DIC is measured from the fit's own, and depends on `integrate`."
            )
            cautions += (caution(words, "Compare models that integrate out the same, or use arviz.loo."),)
        finding = (
            f"Status: {self.status.removesuffix('.')}. {counted(chains, 'chain')} of {counted(draws, 'draw')} by "
            f"{'NUTS' if self.method == 'nuts' else 'random-walk Metropolis'}. DIC is {self.dic:,.1f} (Monte Carlo "
            f"error {self.dic_error:.1f}), with {self.effective_parameters:.1f} effective parameters. "
            f"{''.join(note + ' ' for note in self.notes if note not in cautions)}The table shows the "
            "parameters that mixed worst, on their "
            "scale of estimation, which is the log for a rate."
        )
        chart = overlays.traces(paths, "Value on the scale of estimation")
        title, finding = f"Posterior of {self.fit.title}", " ".join([finding, *cautions])
        return Findings(title, finding, self.simulated, {"mixing": worst}, {"chains": chart}, cautions)

    def __repr__(self) -> str:
        return self.findings.text()

    def _repr_html_(self) -> str:
        return self.findings.html()
