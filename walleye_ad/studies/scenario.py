"""One scenario of a study: draw each replicate, fit it, and set its estimates beside the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..design.design import Design
from ..engine.batch.batching import POOLED, Batching, Pilot, can_pool, fly_pilot, pooled, solve_guided
from ..engine.fitting import fit_one
from ..engine.problem import Problem
from ..engine.programs.options import Tier
from ..engine.programs.program import on_device, program, shape_of
from ..engine.solution import Solution
from ..engine.threads import in_batch, plain_blas
from ..errors import InputError, listing, refuse_unknown
from ..io.digest import digest
from ..labels import Layout
from ..models.base import AbstractModel
from ..parameters.carried import NAME as CARRIED
from ..results.delta import at_limits, derived_cells, ruled_cells
from ..results.fit import Fit
from ..results.status import status
from .runners import PILOT
from .truth import ProcessError, Truth, perturbed, truth_of

_NATURAL = "the whole vector"  # among the true values, where random effects make it differ between replicates
STATISTICS = ("truth", "estimate", "se", "lower", "upper")


@program(tier=Tier.TUNED, barriers=Tier.TUNED)
def _draw_one(inputs: tuple, fitted: Problem | None, replicate: Any) -> tuple[Any, dict]:
    """One replicate's data, as `fitted` observes them if it is given, and the derived quantities that were true."""
    problem, theta, noise, seed, stream, carried = inputs
    key = jax.random.key(seed)
    for number in (*stream, replicate):
        key = jax.random.fold_in(key, number)
    theta = problem.with_new_effects(perturbed(theta, noise, key), key)
    if carried is not None:  # which are the errors of known values
        theta = jnp.where(carried, jax.random.normal(jax.random.fold_in(key, 0), theta.shape), theta)
        theta = problem.with_new_states(theta, key)
    drawn = problem.sample(theta, key)
    true = problem.predict(theta).derived
    if problem.parameters.effects is not None or carried is not None:
        true = true | {_NATURAL: problem.parameters.natural(theta)}
    return drawn if fitted is None else fitted.kernel.observing(drawn, fitted.observed), true


@dataclass(frozen=True)
class Settings:
    """What the scenarios of a study have in common."""

    seed: int
    errors: bool
    quantities: tuple[str, ...] | None
    process_error: Mapping[str, ProcessError]
    new_states: bool


@dataclass(frozen=True, eq=False)
class Scenario:
    labels: Mapping[str, Any]
    generating: AbstractModel | Fit
    estimating: AbstractModel
    settings: Settings

    def code(self) -> list[Any]:
        """That of the user's own in each model."""
        true = self.generating.model if isinstance(self.generating, Fit) else self.generating
        return [true.definition.code(), self.estimating.definition.code()]

    @cached_property
    def truth(self) -> Truth:
        return truth_of(self.generating, self.settings.process_error)

    @cached_property
    def _inputs(self) -> tuple:
        # Keyed by the scenario's labels and not its place, so that adding scenarios leaves the others' draws alone.
        stream = np.frombuffer(bytes.fromhex(digest(self.labels)[:16]), "<u4")
        truth = self.truth
        carried = truth.design.space.carried_errors if self.settings.new_states else None
        return on_device(
            (truth.design.problem, truth.theta, truth.noise, np.int64(self.settings.seed), stream, carried)
        )

    def draw(self, replicate: int, fitted: Problem | None = None) -> tuple[Any, dict]:
        return _draw_one(self._inputs, fitted, np.uint32(replicate))

    def with_data(self, drawn: Mapping[str, Any]) -> AbstractModel:
        """The estimating model, with drawn data in its tables."""
        return self.estimating.replace(**self.estimating.definition.taking_draws(self.truth.model.definition, drawn))

    @cached_property
    def template(self) -> AbstractModel:
        return self.with_data(self.draw(PILOT)[0])

    @cached_property
    def _direct(self) -> bool:
        """Whether drawn arrays can go straight into the template. The pilot's must come out as through its tables."""
        problem = self.template.definition.design.problem
        wanted, found = problem.observed, self.draw(PILOT, problem)[0]
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=False)
        return shape_of(found) == shape_of(wanted) and all(np.allclose(a, b, 1e-9, 0, equal_nan=True) for a, b in pairs)

    @cached_property
    def _fitted(self) -> Problem | None:
        """The problem that drawn arrays go straight into, if they can."""
        return on_device(self.template.definition.design.problem) if self._direct else None

    @cached_property
    def _pilot(self) -> Pilot | None:
        if self._fitted is None:
            return None
        template = self.template.definition.design
        if not can_pool(template):
            return fly_pilot(template)
        draws = (self.draw(PILOT - number, self._fitted)[0] for number in range(POOLED))
        return fly_pilot(pooled([self._with_arrays(drawn) for drawn in draws]))

    def _with_arrays(self, drawn: Any) -> Design:
        assert self._fitted is not None
        return replace(self.template.definition.design, problem=replace(self._fitted, observed=drawn))

    def _layout(self, design: Design, name: str) -> Layout:
        return design.derived[name].layout if name in design.derived else design.space.quantities[name].layout

    @cached_property
    def _matches(self) -> dict[str, pd.DataFrame]:
        """For each quantity, the cells compared: labels, and the flat index of each in the estimate and the truth."""
        ours, true = self.template.definition.design, self.truth.design
        estimated = [name for name, each in ours.space.quantities.items() if each.size]
        both = [
            name for name in (*ours.space.quantities, *ours.derived) if name in (*true.space.quantities, *true.derived)
        ]
        names = self.settings.quantities or [
            n for n in estimated if n in both and n not in (*self.template.definition.truth_by_default(), CARRIED)
        ]
        refuse_unknown(names, both, "quantity", "quantities")
        matches = {}
        for name in names:
            layout, theirs = self._layout(ours, name), self._layout(true, name)
            cells = layout.numbered("cell")
            if name not in ours.derived:
                cells = cells[ours.space.quantities[name].slot.ravel()[cells["cell"]] >= 0]
            truths = theirs.numbered("true_cell")
            shared = [column for column in layout.shown if column in theirs.shown]
            text = dict.fromkeys((column for column in shared if cells[column].dtype != truths[column].dtype), str)
            matches[name] = cells.astype(text).merge(
                truths.astype(text), on=shared or None, how="inner" if shared else "cross"
            )
            if matches[name].empty:
                raise InputError(
                    f"quantities: no cell of {name} is both estimated and in the generating model.", word=name
                )
        if not matches:
            raise InputError(
                f"the estimating model estimates nothing that the generating model has: "
                f"{listing(estimated) or 'it has no parameters'}."
            )
        return matches

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The quantity and labels of each number that a replicate records."""
        frames = [
            match.drop(columns=["cell", "true_cell"]).astype(object).assign(quantity=name)
            for name, match in self._matches.items()
        ]
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def _compared(self) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Each quantity with its cells, its true cells, and their nominal values unless it is derived."""
        found = []
        for name, match in self._matches.items():
            cell, true = match["cell"].to_numpy(), match["true_cell"].to_numpy()
            nominal = self.truth.cells(name).ravel()[true] if name in self.truth.design.space.quantities else None
            found.append((name, cell, true, nominal))
        return found

    def prepare(self) -> None:
        """Do what every replicate needs, so that bad input shows before any is run."""
        _ = self._compared, self._pilot, self._fitted

    def _record(self, design: Design, solution: Solution, derived: Mapping[str, Any]) -> dict[str, Any]:
        ours, columns, solution = {}, [], self.template.definition.settled(design, solution)
        if any(name in design.derived for name in self._matches):
            ours = derived_cells(design, solution, batched=self._direct)
        bare = design.space.natural(at_limits(design.space, solution)) if solution.marginal_factor is None else None
        for name, cell, true, nominal in self._compared:
            if nominal is None:
                truth = np.ravel(derived[name])[true]
            elif _NATURAL in derived and (self.settings.new_states or self.truth.design.space.is_formed(name)):
                truth = self.truth.design.space.cells(name).values(np.asarray(derived[_NATURAL]), np).ravel()[true]
            else:
                truth = nominal
            if bare is not None and name not in ours:  # with no errors there is much less to work out
                estimate = design.space.cells(name).values(bare, np).ravel()[cell]
                columns.append([truth, estimate, *np.full((3, len(cell)), np.nan)])
                continue
            cells = ours[name] if name in ours else ruled_cells(name, design.space, solution)
            quantity = design.derived[name] if name in ours else design.space.quantities[name].quantity
            limited = cells.columns(quantity.link, 0.95, quantity.floor)
            columns.append([truth, *(values.ravel()[cell] for values in limited.values())])
        return {
            "converged": not solution.failure,
            "status": status(solution, design.space, self.settings.errors),
            "objective": solution.objective,
            "max_gradient": solution.max_gradient,
            "on_boundary": int(np.count_nonzero(solution.active_bounds)),
            **dict(zip(STATISTICS, np.concatenate(columns, axis=1), strict=True)),
        }

    def _through_tables(self, drawn: Mapping[str, Any]) -> Design | str:
        """A replicate's own design, or why it has none."""
        try:
            design = self.with_data(drawn).definition.design
        except InputError as error:
            return str(error)
        every = range(len(design.space.start))
        same = design.space.names(every) == self.template.definition.design.space.names(every)
        return design if same else "these data give the model other parameters than the scenario's first draw did."

    def _replicate(self, replicate: int) -> dict[str, Any]:
        template, errors = self.template.definition.design, self.settings.errors
        drawn, derived = self.draw(replicate, self._fitted)
        design = self._through_tables(drawn) if self._fitted is None else self._with_arrays(drawn)
        if isinstance(design, str):
            return {"replicate": replicate, **self._refused(design)}
        if self._fitted is not None or (in_batch.get() and shape_of(design.problem) == shape_of(template.problem)):
            solution = solve_guided(self._pilot, errors, design)
        else:  # a shape of its own gains nothing from a batch
            in_batch.set(None)
            solution = fit_one(design, design.space.start, errors=errors)
        return {"replicate": replicate, **self._record(design, solution, derived)}

    @plain_blas()
    def run(self, replicates: Sequence[int], batching: Batching) -> list[dict[str, Any]]:
        """A record for each replicate. It depends on the seed, the scenario and its number, and on nothing else."""
        self.prepare()
        batching = replace(batching, workers=1) if self._fitted is None else batching
        return batching.each(self._replicate, replicates, self.template.definition.design, self.settings.errors)

    def _refused(self, cause: str) -> dict[str, Any]:
        nothing = dict.fromkeys(STATISTICS, np.full(len(self.cells), np.nan))
        return {
            "converged": False,
            "status": f"not converged: {cause}",
            "objective": np.nan,
            "max_gradient": np.nan,
            "on_boundary": 0,
            **nothing,
        }
