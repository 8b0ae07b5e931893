"""What every model can do, given that it can assemble a design."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..engine.fitting import fit_one
from ..engine.problem import Problem, Vector
from ..engine.programs.options import Tier
from ..engine.programs.program import program
from ..engine.solve import MAX_STEPS
from ..engine.task import Solution
from ..errors import InputError, counted, listing, refuse_unknown, whole_number
from ..parameters.carried import NAME as CARRIED
from ..parameters.parts import part_names
from ..parameters.resolve import Resolved
from ..parameters.rules import Estimate, Rule, RulesLike, as_rules
from .delay import explaining_delay
from .design import Design
from .fit import Fit
from .integrating import integrating
from .results import Outcome, Results
from .status import cautions, status

if TYPE_CHECKING:
    import optax

Rules = Mapping[str, tuple[Rule, ...]]
_MOST_PARAMETERS = 8000  # a fit holds several dense matrices of this side


@program(tier=Tier.TUNED)  # always, so that a seed's draws are the same to the last digit
def _draw(problem: Problem, theta: Vector, seed: Any, new_effects: Any) -> dict[str, Any]:
    key = jax.random.key(seed)
    return problem.sample(jnp.where(new_effects, problem.with_new_effects(theta, key), theta), key)


def some(chosen: np.ndarray, where: Mapping[str, Any]) -> np.ndarray:
    """The data chosen to be left out, of which there must be some."""
    if not chosen.any():
        raise InputError(f"there are no such data to leave out: {dict(where)}.")
    return chosen


class AbstractModel(ABC):
    """A model with its data. It never changes: `replace` and `simulate` give new ones."""

    HEADLINE: ClassVar[tuple[str, ...]] = ()  # the quantities that diagnostics show unless told otherwise

    title: str
    simulated: bool
    _rules: Rules
    _settings: dict[str, Any]
    _design: Design
    _room = 0  # the least length of the parameter vector

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""

    @abstractmethod
    def _assemble(self, rules: Rules) -> Design:
        """The design of this model's data under these rules."""

    @abstractmethod
    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        """This model, marked as simulated, with the data that the distributions of `source` drew."""

    @abstractmethod
    def _identity(self) -> Any:
        """Plain values that differ between any two models that could give different results."""

    @abstractmethod
    def _written(self) -> dict[str, Any]:
        """The model as plain values and DataFrames, for a saved fit."""

    @abstractmethod
    def _years(self) -> Sequence[int]:
        """The years of its data, in order."""

    @abstractmethod
    def _peeled(self, year: int) -> Self:
        """The model with no data after this year."""

    @abstractmethod
    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        """The model without the data that have these labels, in one source or in all."""

    def _omissible(self) -> list[dict[str, Any]]:
        """What to leave out in turn, by default: each has a `source`, or labels, or both."""
        return []

    def _takes_data_of(self, source: object) -> bool:
        """Whether `_receiving` can take another model's draws."""
        return type(source) is type(self)

    def _caution(self, others: Iterable[Any]) -> str:
        """A sentence on why these variants' estimates may not line up with this model's, if there is cause."""
        return ""

    def _rules_of(self, name: str) -> tuple[Rule, ...]:
        """A quantity's rules, such that adding one changes only the cells that it covers."""
        return self._rules.get(name, ())

    def _with_room(self, parameters: int) -> Self:
        """The same model with its vector padded to this length, so that it can share another's compilation."""
        if parameters <= len(self._design.space.start):
            return self
        padded = copy(self)
        padded._room = parameters
        padded._build()
        return padded

    def _build(self) -> None:
        """Assemble the design that is fitted."""
        design = self._assemble(self._rules)
        for name in self._rules.keys() & part_names(design.space.quantities) - design.space.quantities.keys():
            whole, _, part = name.rpartition("_")
            raise InputError(f"{name} is given, but no rule of {whole} has a random or curve with a {part}.", word=name)
        self._design = integrating(design, self._settings.get("integrate"), self._settings.get("reml"))
        if (count := int((self._design.space.free & ~self._design.space.integrated).sum())) > _MOST_PARAMETERS:
            raise InputError(
                f"the model has {count:,} parameters, whose dense Hessian alone would take {8 * count**2 / 1e9:.1f} "
                f"GB; the limit is {_MOST_PARAMETERS:,}. Share some, or make them random effects."
            )

    @property
    def n_parameters(self) -> int:
        """How many parameters are estimated. Random effects are not counted."""
        space = self._design.space
        return int((space.free & ~space.latent | (space.endless != 0)).sum())

    def fit(
        self,
        *,
        errors: bool = True,
        start: Fit | Mapping[str, Any] | None = None,
        optimiser: "optax.GradientTransformation | None" = None,
        max_steps: int = MAX_STEPS,
    ) -> Fit:
        """Find the maximum likelihood, or with priors the posterior mode.

        A fit that fails is returned all the same, and its `status` says why.

        Args:
            errors: Whether to form the Hessian, polish with it, and give standard errors.
            start: A fit of a similar model whose estimates to start from, instead of from the data. Or values for each
                of some quantities' parameters, as from `wa.admb.read_par`; a name such as `log_recruitment` is of logs.
            optimiser: An optax optimiser, such as `optax.lbfgs()`, in place of dense BFGS.
            max_steps: The most steps that the optimiser may take.
        """
        self._refuse_unfittable()
        max_steps = whole_number(max_steps, "max_steps")
        theta = self._design.space.start if start is None else self._start_from(start, exactly=not max_steps)
        derived = errors and bool(self._design.derived)
        with explaining_delay():
            solution = fit_one(
                self._design, theta, errors=errors, max_steps=max_steps, optimiser=optimiser, derived=derived
            )
        self._refuse(solution)
        return self._as_fit(solution, errors)

    def _as_fit(self, solution: Solution, errors: bool) -> Fit:
        design, space, results = self._design, self._design.space, Results(self._design, solution)
        try:
            self._refuse(solution)
            converged, words = not solution.failure, status(solution, space, errors)
        except InputError as error:  # in a batch, where it must not stop the others
            converged, words = False, f"not converged: {error}"
        return Fit(
            title=self.title,
            converged=converged,
            status=words,
            n_parameters=self.n_parameters,
            objective=solution.objective,
            log_likelihood=results.log_likelihood,
            max_gradient=solution.max_gradient,
            on_boundary=tuple(space.names(np.flatnonzero(solution.side))),
            unidentified=tuple(space.names(solution.concerned)) if solution.failure == "identified" else (),
            notes=(*design.notes, *cautions(solution, space)),
            simulated=self.simulated,
            _solution=solution,
            _results=results,
            _specification=None,
            _model=self,
        )

    def simulate(self, values: Mapping[str, RulesLike] | None = None, /, *, seed: int, **more: RulesLike) -> Self:
        """The same model with new data, drawn from given true values.

        Give each estimated quantity by name as known: a number, a table, or a list of `wa.Fixed`. These follow
        the model's own rules, so they win wherever they reach. The new model still estimates what this one does.
        Random effects that are not given are drawn, from their `_mean`, `_sd` and `_correlation`.
        """
        truth = self._truth({**(values or {}), **more})[1]
        return self._redrawn(truth, truth.space.start, seed)

    def _truth(self, given: Mapping[str, RulesLike]) -> tuple[Rules, Design]:
        """The rules and design in which these values, with the model's own, leave nothing to estimate."""
        refuse_unknown(given, self._design.space.quantities, "quantity")
        rules = {**self._rules, **self._truth_by_default()}
        for name, value in given.items():
            known = as_rules(value, name)
            if any(isinstance(rule, Estimate) for rule in known):
                raise InputError(f"{name}: a true value must be known, not estimated.")
            rules[name] = (*rules.get(name, ()), *known)
        truth = self._assemble(rules)
        space = truth.space
        lacking = (space.phase > 0) & ~space.latent
        lacking[space.entries.get(CARRIED, slice(0))] = False  # the values as given are the truth
        if unknown := [name for name, entries in space.entries.items() if lacking[entries].any()]:
            raise InputError(
                f"to simulate, give true values for {listing(unknown)}; the first without one is "
                f"{space.names([lacking.argmax()])[0]}."
            )
        return rules, truth

    def _refuse_unfittable(self) -> None:  # noqa: B027
        """Raise if the model can only simulate."""

    def _truth_by_default(self) -> Rules:
        """True values that a user need not give."""
        return {}

    def _redrawn(self, truth: Design, theta: np.ndarray, seed: int, new_effects: bool = True) -> Self:
        drawn = _draw(truth.problem, theta, np.int64(whole_number(seed, "seed")), np.bool_(new_effects))
        if not drawn:
            raise InputError("the model cannot simulate, as its function returns no distribution of any data.")
        return self._receiving(self, drawn)

    def _start_at(self, given: Mapping[str, Any], inside: Callable) -> np.ndarray:
        """A `.par` file lists what is fixed too, so values for a known quantity are passed over."""
        space, blocks = self._design.space, self._design.space.blocks()
        theta, names = (
            np.array(space.realised(space.start)),
            {space.block_name(name): name for name in space.quantities},
        )
        refuse_unknown(given, [*names, *space.quantities], "quantity", "start")
        for key, values in given.items():
            if (name := names.get(key, key)) in blocks:
                link, values = space.quantities[name].quantity.link, np.ravel(np.asarray(values, float))
                scaled = values if key in names else link.scaled(values)
                if len(values) not in (1, len(blocks[name])) or not np.isfinite(scaled).all():
                    raise InputError(
                        f"start: {key} needs {counted(len(blocks[name]), 'value')} within its range, and has "
                        f"{len(values)}."
                    )
                theta[blocks[name]] = scaled
        return space.rebased(space.standardised(inside(theta)), space.free, np.inf)[0]

    def _start_from(self, fit: Fit | Mapping[str, Any], exactly: bool = False) -> np.ndarray:
        """The mean of another fit's estimates over each parameter's cells, where it has them."""
        if not isinstance(fit, Fit | Mapping):
            raise InputError(f"start must be a fit, or values by name as wa.admb.read_par gives them, not {fit!r}.")
        space = self._design.space
        inside = partial(np.clip, a_min=space.lower, a_max=space.upper) if exactly else space.inside
        if isinstance(fit, Mapping):
            return self._start_at(fit, inside)
        theta = np.array(space.start if space.effects is None else space.realised(space.start))
        for name, each in space.quantities.items():
            if each.size and name in fit.quantities:
                means = means_by_parameter(each, fit.table(name, full=True))
                theta[space.entries[name]] = np.where(np.isfinite(means), means, theta[space.entries[name]])
        return space.standardised(inside(theta))

    def _refuse(self, solution: Solution) -> None:
        """Raise if the input was at fault, saying why the objective was undefined before the fit had begun."""
        self._refuse_unfittable()
        if np.isfinite(solution.objective):
            return
        found = Outcome.at(self._design, solution.theta)
        broken = [name for name, value in found.log_likelihoods.items() if not np.isfinite(value)]
        if solution.failure == "effects" and not broken:
            return
        for name in broken:
            if source := self._design.sources.get(name):
                observed, expected, residual = (each.ravel() for each in found.compared[name])
                for cell in np.flatnonzero(source.layout.present.ravel() & ~np.isfinite(residual))[:1]:
                    cause = (
                        f"{observed[cell]:g} is observed at {source.layout.describe(cell) or 'its one cell'}, "
                        f"where the model expects {expected[cell]:g} and allows no such value. Check the row, and "
                        "any rate or standard deviation that is fixed at 0."
                    )
                    if np.isnan(expected[cell]):
                        cause = (
                            f"the model can expect nothing at {source.layout.describe(cell) or 'its one cell'}. Check "
                            "the known and starting values: one may be in the wrong unit, or take more fish "
                            "than there are."
                        )
                    if source.table is not None and source.rows is not None and source.rows.flat[cell] >= 0:
                        raise source.table.fault(cause, source.rows.flat[cell])
                    raise InputError(f"{name}: {cause}")
        raise InputError(
            f"{listing(broken) or 'a prior'}: the objective is undefined at the starting values. "
            "Check the data and the known values, or give the rules a start."
        )

    def __repr__(self) -> str:
        space = self._design.space
        counted = (space.phase > 0) & ~space.latent
        counts = (
            f"{name} {counted[entries].sum()}" for name, entries in space.entries.items() if counted[entries].any()
        )
        data = "simulated data" if self.simulated else "data"
        return (
            f"<{self.title}: {self.n_parameters} parameters ({', '.join(counts)}); {data}: "
            f"{', '.join(self._design.sources)}>"
        )


def means_by_parameter(resolved: Resolved, table: pd.DataFrame) -> np.ndarray:
    layout, link = resolved.quantity.layout, resolved.quantity.link
    cells = layout.frame(slot=resolved.slot)
    shared = [name for name in layout.shown if name in table]
    table = table.assign(scaled=link.scaled(table["estimate"])).loc[lambda t: np.isfinite(t["scaled"])]
    text = dict.fromkeys(shared, str)
    both = (
        cells.astype(text).merge(table.astype(text), on=shared)
        if shared
        else cells.assign(scaled=table["scaled"].mean())
    )
    return both.groupby("slot")["scaled"].mean().reindex(range(resolved.size)).to_numpy()
