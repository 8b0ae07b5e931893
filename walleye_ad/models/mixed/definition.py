"""How `wa.MixedModel` reads its tables and assembles its design."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...design.definition import Arguments, Definition, Fitted
from ...design.design import Design, Source
from ...design.misfit import FEW_LEVELS, FEW_RESIDUALS, on_few, overdispersion
from ...engine.problem import Problem
from ...engine.threads import plain_blas
from ...errors import InputError, counted, listing, refuse_unknown
from ...labels import Dimension, Layout
from ...notes import Note, caution
from ...parameters.links import Link
from ...parameters.resolve import Quantity, Resolved, resolve
from ...parameters.rules import Estimate, Fixed, Rules, form_of
from ...parameters.space import Guess, ParameterSpace
from ..rows import RowDefinition, row_axis
from .formula import Regression, as_name, read_regression
from .kernel import FAMILIES, MixedKernel
from .start import Start, starting

_SPREADS = {"residual_sd": "Residual standard deviation", "dispersion": "Dispersion"}


class MixedDefinition(RowDefinition):
    def read(self) -> None:
        if "data" not in self.tables or "formula" not in self.settings:
            raise InputError("a mixed model needs a formula and its data.")
        self.formula, self.family = self.settings["formula"], self.settings["family"]
        refuse_unknown([self.family], FAMILIES, "family")
        self.data = data = read_regression(self.formula, self.tables["data"])
        self.response = data.column or as_name(data.left)
        if "title" not in self.settings:
            self.title = f"{self.kind.title} ({self.family.replace('_', ' ')}): {self.formula}"
        names = [*self.kind.quantities, *(g.name + end for g in data.groups for end in ("", "_sd", "_mean"))]
        for name in [name for name in names if names.count(name) > 1]:
            raise InputError(f"formula: two of its quantities would be called {name!r}. Rename a column.")
        own = ["coefficient", *filter(None, [FAMILIES[self.family]]), *(f"{group.name}_sd" for group in data.groups)]
        refuse_unknown([name for name in self.rules if not name.startswith("coefficient_")], own, "quantity")
        _check_response(data, self.family)

    @plain_blas()
    def assemble(self, rules: Rules) -> Design:
        data, spread = self.data, FAMILIES[self.family]
        terms = Layout.of(Dimension("term", data.columns))
        quantities = [Quantity("coefficient", "Coefficient", terms, Link.IDENTITY, Estimate(by=["term"]))]
        for group in data.groups:
            rule = Estimate(by=list(group.layout.dimensions), random="independent")
            quantities.append(Quantity(group.name, f"Effect of {group.term}", group.layout, Link.IDENTITY, rule))
        if spread:
            quantities.append(Quantity(spread, _SPREADS[spread], Layout.of(), Link.LOG, Estimate(), variance=True))
        resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        start, guesses = self._guesses(resolved)
        centred = {f"{group.name}_mean": (Fixed(0.0),) for group in data.groups}
        space = _holding(self.parameter_space(resolved.values(), guesses, {**rules, **centred}), start)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        levels = {group.name: group.level.astype(np.int32) for group in data.groups}
        slopes = {group.name: group.slope for group in data.groups if group.slope is not None}
        arrays: list[Any] = [data.matrix, data.offset, data.trials, levels, slopes]
        kernel = MixedKernel(*arrays, self.family, self.response)  # type: ignore[call-arg]
        source = Source(
            Layout.of(row_axis(data.table)),
            "other",
            data.left,
            data.table,
            np.arange(len(data.table)),
            given=data.trials,
        )
        notes = [*data.notes, *(note for each in resolved.values() for note in each.notes)]
        if start.aliased.any():
            names = listing(space.names(np.flatnonzero(start.aliased)))
            notes.append(f"Held at 0, as earlier columns determine theirs or no row has them: {names}.")
        problem = Problem(space.mapping(cells), kernel, {self.response: data.response})
        sizes = (
            None if space.is_formed("coefficient") else _column_sizes(data, cells["coefficient"].slot, len(space.start))
        )
        return Design(
            problem, space, {}, {self.response: source}, tuple(notes), column_sizes=sizes, hidden=tuple(centred)
        )

    def _guesses(self, resolved: Mapping[str, Resolved]) -> tuple[Start, dict[str, Guess]]:
        data, ruled = self.data, resolved["coefficient"]
        slot = np.broadcast_to(ruled.slot, len(data.columns))
        offset = data.offset + data.matrix @ np.where(slot < 0, ruled.fixed, 0.0)
        matrix = data.matrix @ (slot[:, None] == np.arange(ruled.size))
        open_ = np.array([not (rule.prior or rule.bounds or form_of(rule)) for rule in ruled.rules], bool)
        trials = np.ones(len(offset)) if data.trials is None else data.trials
        start = starting(self.family, matrix, data.response, trials, offset, open_)
        guesses = {"coefficient": Guess(np.append(start.beta, 0.0)[slot], start.weights @ data.matrix**2)}
        guesses |= dict.fromkeys(_SPREADS, Guess(start.spread, len(offset) * (2 if self.family == "gaussian" else 0.3)))
        for group in data.groups:
            size = 1.0 if group.slope is None else np.sqrt(np.mean(group.slope**2)) or 1.0
            guesses[f"{group.name}_sd"] = Guess((start.spread if self.family == "gaussian" else 1.0) / 2 / size)
        return start, guesses

    def doubts(self, fitted: Fitted) -> list[Note]:
        rows, found = len(self.data.table), self._on_family(fitted)
        for group in self.data.groups:
            levels = int(group.level.max()) + 1
            found += on_few(fitted, f"{group.name}_sd", levels - 1, FEW_LEVELS, counted(levels, "level"))
        return found + on_few(fitted, "residual_sd", rows - len(self.data.columns), FEW_RESIDUALS, counted(rows, "row"))

    def _on_family(self, fitted: Fitted) -> list[Note]:
        residuals, data = fitted.residuals(self.response), self.data
        if self.family == "gaussian":
            return _on_spread(residuals, data.left)
        if (
            FAMILIES[self.family]
            or fitted.solution.inflation != 1
            or (self.family == "binomial" and data.trials is None)
        ):
            return []
        if not (factor := overdispersion(residuals, 0.5)):
            return []
        finding = (
            f"{data.left} varies {factor:.1f} times as much as the {self.family} family allows, so the errors are "
            "too small."
        )
        other = "Add a random effect for each row" if self.family == "binomial" else "Use a negative binomial family"
        return [caution(finding, f"{other}, or give that factor to fit.inflated.")]

    def caution_beside(self, others: Iterable[Definition]) -> str:
        data = self.data
        for other in (each.data for each in others if isinstance(each, MixedDefinition)):
            rows = np.isin(data.table.rows, other.table.rows)
            ours = {
                name: column for name, column in zip(data.columns, data.matrix[rows].T, strict=True) if column.any()
            }
            theirs = dict(zip(other.columns, other.matrix.T, strict=True))
            if rows.sum() == len(other.table) and not all(
                n in theirs and np.allclose(theirs[n], ours[n]) for n in ours
            ):
                return " Coefficients do not mean the same in every run: a reference level, centre or term differs."
        return ""

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        """A response that is an expression, such as log(catch), becomes a column of its own."""
        if len(source.data.table) != len(self.data.table) or source.response != self.response:
            raise InputError("the generating and estimating models must have the same response and rows.")
        frame, right = self.data.table.frame(), self.formula.split("~")[1]
        left = self.response
        if self.data.trials is not None:
            frame, left = frame.assign(trials_=self.data.trials), f"prop({left}, trials_)"
        frame = frame.assign(**{self.response: drawn[self.response]}).set_axis(self.data.table.rows)
        return {"data": frame, "formula": self.formula if self.data.column else f"{left} ~{right}", "simulated": True}


def _on_spread(residuals: pd.DataFrame, left: str) -> list[Note]:
    """A Caution if one sd plainly cannot serve both the lowest and the highest third of the expected values."""
    ordered, third = residuals.sort_values("expected")["residual"].to_numpy(), len(residuals) // 3
    low, high = (float(np.sqrt(np.mean(each**2))) for each in (ordered[: third + 1], ordered[-third - 1 :]))
    plain = third >= 10 and high > 3 * low > 0 and np.log(high / low) * np.sqrt(third) > 6
    finding = (
        f"{left} varies {high / (low or 1):.1f} times as much where it is high as where it is low, but has one sd."
    )
    return [caution(finding, "Its errors are then wrong. Take its log, or use the gamma or a count family.")] * bool(
        plain
    )


def _check_response(data: Regression, family: str) -> None:
    y, refuse = data.response, data.table.refuse

    def because(reason: str) -> Any:
        return lambda row: f"{data.left} is {y[row]:g}, but the {family} family needs {reason}."

    if data.trials is not None and family != "binomial":
        raise InputError("formula: prop(successes, trials) goes with the binomial family.", word="family")
    if family == "binomial":
        trials = 1 if data.trials is None else data.trials
        refuse((y < 0) | (y > trials) | (y % 1 != 0), because("0 or 1, or prop(successes, trials)"))
    elif family == "gamma":
        refuse(y <= 0, because("values above 0"))
    elif family != "gaussian":
        least = int(family.startswith("truncated"))
        refuse(
            (y < least) | (y % 1 != 0), because(f"whole counts of {least} or more. Put effort in offset(log(effort))")
        )


def _holding(space: ParameterSpace, start: Start) -> ParameterSpace:
    """The coefficients come first in the vector."""
    rest = (0, len(space.start) - len(start.held))
    held, endless = np.pad(start.held, rest), np.pad(start.endless, rest)
    theta = np.where(held | (endless != 0), np.pad(start.beta, rest), space.start)
    return replace(space, start=theta, free=space.free & ~held, phase=space.phase * ~held, endless=endless)


def _column_sizes(data: Regression, slot: np.ndarray | None, size: int) -> np.ndarray:
    sizes = np.zeros(size)
    for entry in () if slot is None else np.unique(slot[slot >= 0]):
        sizes[entry] = np.abs(data.matrix[:, slot == entry].sum(axis=1)).sum()
    return sizes
