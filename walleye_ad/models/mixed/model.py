"""The mixed model's arguments, quantities and assembly."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...engine.problem import Problem
from ...engine.threads import plain_blas
from ...errors import InputError, listing, refuse_unknown
from ...inference.design import Design, Source
from ...inference.model import Rules
from ...io.table import TableLike
from ...labels import Dimension, Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity, Resolved, resolve
from ...parameters.rules import Estimate, Fixed, RulesLike
from ...parameters.space import Guess, ParameterSpace, build_space
from ..rows import RowModel, row_axis
from .formula import Regression, as_name, read_regression
from .kernel import FAMILIES, MixedKernel
from .start import Start, starting

_SPREADS = {"residual_sd": "Residual standard deviation", "dispersion": "Dispersion"}


class MixedModel(RowModel):
    """A generalised linear mixed model, as lme4 and glmmTMB fit them (Berger 2011, chapter 3).

    A random term such as `(1 | year:week)` gives the quantities `year_week` and `year_week_sd`.

    Args:
        formula: Such as `present ~ 0 + C(year) + depth + (1 | block)`. Text columns, and those in `C()`, are factors.
        data: A DataFrame or file with the formula's columns.
        family: "gaussian"; "binomial" with a logit link; or with a log link "gamma", "poisson",
            "negative_binomial", "truncated_poisson" or "truncated_negative_binomial".
        reml: Whether to use restricted maximum likelihood, which integrates the coefficients out.
        coefficient: By `term`, on the scale of the link. By default each is estimated.
        residual_sd: Of the gaussian family. By default estimated.
        dispersion: The variance is dispersion x mean^2 for the gamma, and that plus the mean for the negative binomial.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the random terms' standard deviations, such as `block_sd`.
    """

    KEY, TITLE = "mixed", "Mixed model"
    TABLES = ("data",)
    QUANTITIES = ("coefficient", *_SPREADS)

    def __init__(
        self,
        formula: str | None = None,
        data: TableLike | None = None,
        family: str = "gaussian",
        reml: bool = False,
        *,
        coefficient: RulesLike = None,
        residual_sd: RulesLike = None,
        dispersion: RulesLike = None,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    @classmethod
    def _takes_rules(cls, key: str) -> bool:
        return super()._takes_rules(key) or key.endswith("_sd")

    @property
    def formula(self) -> str:
        """As it was given."""
        return self._settings["formula"]

    @property
    def family(self) -> str:
        """The distribution of the response."""
        return self._settings["family"]

    def _read(self) -> None:
        if "data" not in self._tables or "formula" not in self._settings:
            raise InputError("a mixed model needs a formula and its data.")
        refuse_unknown([self.family], FAMILIES, "family")
        self._data = data = read_regression(self.formula, self._tables["data"])
        self._response = data.column or as_name(data.left)
        if "title" not in self._settings:
            self.title = f"{self.TITLE} ({self.family.replace('_', ' ')}): {self.formula}"
        names = [*self.QUANTITIES, *(g.name + end for g in data.groups for end in ("", "_sd", "_mean"))]
        for name in [name for name in names if names.count(name) > 1]:
            raise InputError(f"formula: two of its quantities would be called {name!r}. Rename a column.")
        own = ["coefficient", *filter(None, [FAMILIES[self.family]]), *(f"{group.name}_sd" for group in data.groups)]
        refuse_unknown([name for name in self._rules if not name.startswith("coefficient_")], own, "quantity")
        _check_response(data, self.family)

    @plain_blas()
    def _assemble(self, rules: Rules) -> Design:
        data, spread = self._data, FAMILIES[self.family]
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
        space = _holding(build_space(resolved.values(), guesses, {**rules, **centred}, self._room), start)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        levels = {group.name: group.level.astype(np.int32) for group in data.groups}
        slopes = {group.name: group.slope for group in data.groups if group.slope is not None}
        arrays: list[Any] = [data.matrix, data.offset, data.trials, levels, slopes]
        kernel = MixedKernel(*arrays, self.family, self._response)  # type: ignore[call-arg]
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
        problem = Problem(space.mapping(cells), kernel, {self._response: data.response})
        sizes = (
            None if space.is_formed("coefficient") else _column_sizes(data, cells["coefficient"].slot, len(space.start))
        )
        return Design(
            problem, space, {}, {self._response: source}, tuple(notes), column_sizes=sizes, hidden=tuple(centred)
        )

    def _guesses(self, resolved: Mapping[str, Resolved]) -> tuple[Start, dict[str, Guess]]:
        data, ruled = self._data, resolved["coefficient"]
        slot = np.broadcast_to(ruled.slot, len(data.columns))
        offset = data.offset + data.matrix @ np.where(slot < 0, ruled.fixed, 0.0)
        matrix = data.matrix @ (slot[:, None] == np.arange(ruled.size))
        open_ = np.array([not (rule.prior or rule.bounds or rule._form) for rule in ruled.rules], bool)
        trials = np.ones(len(offset)) if data.trials is None else data.trials
        start = starting(self.family, matrix, data.response, trials, offset, open_)
        guesses = {"coefficient": Guess(np.append(start.beta, 0.0)[slot], start.weights @ data.matrix**2)}
        guesses |= dict.fromkeys(_SPREADS, Guess(start.spread, len(offset) * (2 if self.family == "gaussian" else 0.3)))
        for group in data.groups:
            size = 1.0 if group.slope is None else np.sqrt(np.mean(group.slope**2)) or 1.0
            guesses[f"{group.name}_sd"] = Guess((start.spread if self.family == "gaussian" else 1.0) / 2 / size)
        return start, guesses

    def _caution(self, others: Iterable[Any]) -> str:
        data = self._data
        for other in (each._data for each in others if isinstance(each, MixedModel)):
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

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        """A response that is an expression, such as log(catch), becomes a column of its own."""
        if len(source._data.table) != len(self._data.table) or source._response != self._response:
            raise InputError("the generating and estimating models must have the same response and rows.")
        frame, right = self._data.table.frame(), self.formula.split("~")[1]
        left = self._response
        if self._data.trials is not None:
            frame, left = frame.assign(trials_=self._data.trials), f"prop({left}, trials_)"
        frame = frame.assign(**{self._response: drawn[self._response]}).set_axis(self._data.table.rows)
        return self.replace(
            data=frame, formula=self.formula if self._data.column else f"{left} ~{right}", simulated=True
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
