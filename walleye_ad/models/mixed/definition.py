"""How `wa.MixedModel` reads its tables and assembles its design."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from keyword import iskeyword
from typing import Any, Self

import numpy as np
import pandas as pd

from ...design.definition import Arguments, Definition, Fitted, Predicting
from ...design.design import Design, Source
from ...design.misfit import FEW_LEVELS, FEW_RESIDUALS, on_few, overdispersion
from ...engine.problem import Problem
from ...engine.threads import plain_blas
from ...errors import InputError, counted, listing, refuse_unknown
from ...io.table import Table
from ...labels import Dimension, Layout
from ...notes import Note, caution
from ...parameters.links import Link
from ...parameters.resolve import Quantity, Resolved, resolve
from ...parameters.rules import Estimate, Fixed, Rules, form_of
from ...parameters.space import Guess, ParameterSpace
from ..rows import RowDefinition, row_axis
from .formula import Regression, as_name, column_for, read_regression
from .kernel import FAMILIES, MixedKernel, correlations, standardised
from .prediction import predicting
from .start import Start, starting
from .terms import taken_apart, variables
from .weights import weighted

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
        self.blocks = [
            tuple(group for group in data.groups if group.block == block)
            for block in dict.fromkeys(group.block for group in data.groups if group.block)
        ]
        spreads = [*filter(None, [FAMILIES[self.family]]), *["power"] * (self.family == "tweedie")]
        taken = [name for name in self.kind.quantities if name != "power" or name in spreads]
        names = [*taken, *(g.name + end for g in data.groups for end in ("", "_sd", "_mean"))]
        for name in [name for name in names if names.count(name) > 1]:
            raise InputError(f"formula: two of its quantities would be called {name!r}. Rename a column.")
        own = ["coefficient", *spreads, *(f"{group.name}_sd" for group in data.groups)]
        own += [correlations([group.name for group in block]) for block in self.blocks]
        refuse_unknown([name for name in self.rules if not name.startswith("coefficient_")], own, "quantity")
        self.data, self.weights = weighted(data, self.settings.get("weights"), self.family)
        _check_response(self.data, self.family)

    @property
    def _counted(self) -> int | None:
        """The number of observations, if rows stand for several."""
        return None if self.weights is None or self.family == "gaussian" else max(round(self.weights.sum()), 1)

    def _correlated(self) -> tuple[list[Quantity], list[Quantity]]:
        """The quantities of correlated terms that rules describe, and those that are derived."""
        ruled, derived = [], []
        for block in self.blocks:
            names, one = [group.name for group in block], Layout.of()
            for group in block:
                rule, caption = (
                    Estimate(by=list(group.layout.dimensions), random="independent"),
                    f"Effect {group.name} of {group.term}",
                )
                ruled.append(Quantity(standardised(group.name), caption, group.layout, Link.IDENTITY, rule))
                ruled.append(Quantity(f"{group.name}_sd", f"{caption}: sd", one, Link.LOG, Estimate(), variance=True))
                derived.append(Quantity(group.name, caption, group.layout, Link.IDENTITY))
            pairs = Dimension("pair", tuple(f"{a} with {b}" for n, b in enumerate(names) for a in names[:n]))
            layout, rule = (Layout.of(pairs), Estimate(by="pair")) if len(block) > 2 else (one, Estimate())
            caption = f"Correlation of the effects of {block[0].term}"
            partial = f"{caption}, given the earlier ones" if len(block) > 2 else caption
            ruled.append(Quantity(correlations(names), partial, layout, Link.CORRELATION, rule, variance=True))
            derived += [Quantity(f"{names[0]}_correlation", caption, layout, Link.CORRELATION)] * (len(block) > 2)
        return ruled, derived

    @plain_blas()
    def assemble(self, rules: Rules) -> Design:
        data, spread = self.data, FAMILIES[self.family]
        terms = Layout.of(Dimension("term", data.columns))
        quantities = [Quantity("coefficient", "Coefficient", terms, Link.IDENTITY, Estimate(by=["term"]))]
        for group in (group for group in data.groups if not group.block):
            rule = Estimate(by=list(group.layout.dimensions), random="independent")
            quantities.append(Quantity(group.name, f"Effect of {group.term}", group.layout, Link.IDENTITY, rule))
        correlated, derived = self._correlated()
        quantities += correlated
        if spread:
            quantities.append(Quantity(spread, _SPREADS[spread], Layout.of(), Link.LOG, Estimate(), variance=True))
        if self.family == "tweedie":
            rule = Estimate(bounds=(1.01, 1.99))
            quantities.append(
                Quantity("power", "Power of the mean in the variance", Layout.of(), Link.IDENTITY, rule, variance=True)
            )
        resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        start, guesses = self._guesses(resolved)
        plain = [standardised(group.name) for group in data.groups if group.block]
        centred = {f"{name}_mean": (Fixed(0.0),) for name in (*plain, *(g.name for g in data.groups if not g.block))}
        centred |= {f"{name}_sd": (Fixed(1.0),) for name in plain}
        space = _holding(self.parameter_space(resolved.values(), guesses, {**rules, **centred}), start)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        levels = {group.name: group.level.astype(np.int32) for group in data.groups}
        slopes = {group.name: group.slope for group in data.groups if group.slope is not None}
        arrays: list[Any] = [data.matrix, data.offset, data.trials, self.weights, levels, slopes]
        blocks = tuple(tuple(group.name for group in block) for block in self.blocks)
        kernel = MixedKernel(*arrays, self.family, self.response, blocks)  # type: ignore[call-arg]
        source = Source(
            Layout.of(row_axis(data.table)),
            "other",
            data.left,
            data.table,
            np.arange(len(data.table)),
            size=self._counted,
            given=data.trials
            if self.weights is None
            else np.append([] if data.trials is None else data.trials, self.weights),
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
            problem,
            space,
            {each.name: each for each in derived},
            {self.response: source},
            tuple(notes),
            column_sizes=sizes,
            hidden=(*centred, *plain),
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
        guesses["power"] = Guess(1.5, len(offset))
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

    def predicting(self, table: Table, effects: bool) -> Predicting:
        if not len(table):
            raise table.fault("it has no rows.")
        return predicting(self.data, self.design, table, effects)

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
        if self._counted:
            raise InputError(
                "rows that stand for several cannot be simulated. Repeat them in the data, with no weights."
            )
        frame, right = self.data.table.frame(), self.formula.split("~")[1]
        left = self.response
        if self.data.trials is not None:
            frame, left = (
                frame.assign(trials_=self.data.trials),
                f"prop(`{left}`, trials_)" if iskeyword(left) or not left.isidentifier() else f"prop({left}, trials_)",
            )
        frame = frame.assign(**{self.response: drawn[self.response]}).set_axis(self.data.table.rows)
        shares = "weights" in self.settings and self.weights is None  # whose weights are their trials
        trials = taken_apart(self.formula).response[1:]
        follows = any(
            column_for(self.data.table, name) == self.data.column for each in trials for name in variables(each)
        )
        formula = self.formula if self.data.column and not (shares or follows) else f"{left} ~{right}"
        return {"data": frame, "formula": formula, "simulated": True} | ({"weights": None} if shares else {})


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
        raise InputError(
            "formula: cbind(successes, failures) or prop(successes, trials) goes with the binomial family.",
            word="family",
        )
    if family == "binomial":
        trials = 1 if data.trials is None else data.trials
        refuse(
            (y < 0) | (y > trials) | (y % 1 != 0),
            because("0 or 1, or cbind(successes, failures), or prop(successes, trials)"),
        )
    elif family == "gamma":
        refuse(y <= 0, because("values above 0"))
    elif family == "tweedie":
        refuse(y < 0, because("values of 0 or more"))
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
