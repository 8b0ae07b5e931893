"""The result of fitting a model: its estimates, and the ways to simulate, sample, show and save them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

from ..errors import InputError, refuse_unknown
from ..io.archive import write_archive
from ..io.files import PathLike
from ..report.drawing import figure
from ..report.findings import HasFindings
from ..report.html import summary_html
from ..report.text import summary_text
from . import showing
from .estimates import Estimates
from .posterior import Posterior
from .saving import FIT_FORMAT, content_of
from .writing import fit_files, write_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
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
        notes: What else to know: data left out, closures, and every Caution. Each is a `wa.Note`, which is text.
        simulated: Whether the data were simulated.
    """

    def simulate(self, *, seed: int, new_effects: bool = True, new_states: bool = False) -> Any:
        """The same model with new data, drawn with the estimates as the truth.

        Random effects are drawn afresh, or without `new_effects` are kept as estimated. `new_states` also draws a
        state-space model's numbers and F after the first year, recruits about their curve, and unobserved years' F.
        """
        results = self.results
        arguments = results.definition.simulating(results.design, results.solution.theta, seed, new_effects, new_states)
        return self.model.replace(**arguments)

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
    ) -> Posterior[Self]:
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
        from .sampling import sample  # only now, as blackjax is slow to import

        return sample(self, chains, draws, warmup, seed, method, thin, acceptance, progress)

    def plot(self, name: str) -> "Figure":
        """A quantity with its 95% band, or a source of data with its fit."""
        refuse_unknown([name], [*self.quantities, *self.sources], "quantity or source of data")
        chart = showing.quantity_chart(self, name) if name in self.quantities else showing.source_chart(self, name)
        return figure(chart.with_plus(showing.plus_group(self)), self.simulated)

    def plot_residuals(self, source: str) -> "Figure":
        """The residuals of a source of data."""
        return figure(showing.residual_chart(self, source).with_plus(showing.plus_group(self)), self.simulated)

    def report(self, path: PathLike, *, diagnostics: Sequence[HasFindings] = ()) -> None:
        """Write one HTML file with the status, estimates, fits to the data, residuals and any `diagnostics`."""
        if not isinstance(diagnostics, Sequence) or not all(hasattr(each, "findings") for each in diagnostics):
            raise InputError("diagnostics must be a list of results, such as [wa.diagnostics.retrospective(fit)].")
        sections = [section for each in diagnostics for section in each.findings.sections(self.notes)]
        showing.page_of(self, (), sections).write(path)

    def write(self, folder: PathLike) -> None:
        """Write what `walleye-ad fit` does: the report, the tables, `summary.json`, and a saved fit."""
        write_fit(self, folder, fit_files(self, {}))

    def save(self, path: PathLike) -> None:
        """Save the whole fit, with its model and data, in one file that `wa.load_fit` opens."""
        write_archive(path, *FIT_FORMAT, content_of(self))

    def __repr__(self) -> str:
        return summary_text(showing.summary_of(self), *showing.brief_tables(self))

    def _repr_html_(self) -> str:
        return summary_html(showing.summary_of(self), *showing.brief_tables(self))
