"""How `wa.OpenPopulation` reads its tables and assembles its design."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...design.definition import Arguments, Fitted
from ...design.design import Design, Source
from ...design.misfit import overdispersion
from ...engine.problem import Problem
from ...engine.solution import Solution
from ...errors import InputError, amount, listing, refuse_unknown
from ...io.table import column_names
from ...labels import Layout
from ...notes import Note, caution
from ...parameters.links import Link
from ...parameters.resolve import Quantity, resolve
from ...parameters.rules import Estimate, Rules
from ...parameters.space import Guess
from ..linear import Formula, occasion_covariates
from ..rows import RowDefinition
from .cells import Kinds
from .confounding import Confounding, confounding
from .histories import read_histories
from .kernel import SHARES, OpenKernel
from .simulation import redrawn
from .tallies import source_of


class _Variant(NamedTuple):
    title: str
    form: str
    occasions: dict[str, slice]  # that each of its probabilities has


_EVERY, _NOT_LAST, _NOT_FIRST = slice(None), slice(-1), slice(1, None)
VARIANTS = {
    "cjs": _Variant("Cormack-Jolly-Seber", "live", {"survival": _NOT_LAST, "capture": _NOT_FIRST}),
    "popan": _Variant("POPAN", "live", {"survival": _NOT_LAST, "capture": _EVERY, "entry": _EVERY}),
    "multistate": _Variant("multistate", "live", {"survival": _NOT_LAST, "capture": _NOT_FIRST, "movement": _NOT_LAST}),
    "known_fate": _Variant("known fate", "known_fate", {"survival": _EVERY}),
    "joint": _Variant(
        "live and dead encounters",
        "joint",
        {"survival": _EVERY, "capture": _NOT_FIRST, "reporting": _EVERY, "fidelity": _NOT_LAST},
    ),
}
_CAPTIONS = {
    "survival": "Survival for each unit of time",
    "capture": "Chance of capture",
    "movement": "Share of survivors moving",
    "entry": "Share of all animals that enter",
    "reporting": "Share of deaths reported",
    "fidelity": "Share of survivors that stay",
}
_TYPICAL = {"survival": 0.65, "capture": 0.55, "reporting": 0.3, "fidelity": 0.8, "movement": 0.2, "entry": 0.3}


class OpenDefinition(RowDefinition):
    _confounded: Confounding | None = None

    def read(self) -> None:
        settings = self.settings
        refuse_unknown([settings["variant"]], VARIANTS, "variant")
        self.variant = variant = VARIANTS[name := settings["variant"]]
        self.title = self.title if "title" in settings else f"{self.title} ({variant.title})"
        self.formulas = {key: settings[key] for key in self.kind.quantities if key in settings}
        own = [*variant.occasions, *["uncaught"] * (name == "popan"), *["states"] * (name == "multistate")]
        for key in ({*self.kind.quantities, "states"} & {*self.rules, *settings}) - set(own):
            raise InputError(f"{key} is given, but the variant {name!r} has none.", word=key)
        if "uncaught" in self.formulas:
            raise InputError("uncaught is no probability, so it takes rules and not a formula.", word="uncaught")
        states = settings.get("states", []) if name == "multistate" else None
        self.histories, self._notes = read_histories(self.table, variant.form, states)
        self._lengths, count = self._intervals(), self.histories.count
        self.kinds = kinds = self._kinds(self.rules)
        self._of_occasions = occasion_covariates(
            self.tables.get("occasions"), self.histories.occasions, kinds.in_formulas
        )
        if not count.any():
            raise self.table.fault("it has no animals.")
        if name == "popan" and (kinds.by_marking or kinds.measured or not self.histories.watched.all()):
            raise InputError(
                "POPAN describes the animals never caught too, so no rate can depend on a measurement or on the time "
                "of marking, and no cell can be empty. Use groups, or the variant 'cjs'."
            )

    def _kinds(self, rules: Rules) -> Kinds:
        return Kinds(self.histories, column_names(self.settings.get("by")), rules, self.formulas, self._lengths)

    def _intervals(self) -> np.ndarray:
        own = self.histories
        if (given := self.settings.get("intervals")) is None:
            return np.diff(own.occasions).astype(float) if own.form == "live" else np.ones(own.intervals)
        if not isinstance(given, list) or len(given) != own.intervals:
            raise InputError(
                f"intervals must list the lengths of all {own.intervals}, not {given!r}.", word="intervals"
            )
        return np.array([amount(each, "each of intervals", zero=False) for each in given])

    def refuse_unfittable(self) -> None:
        own = self.histories
        if not ((own.seen >= 0) | own.found).any():
            raise self.table.fault("no animal was met again, so the data say nothing of survival.")

    def _layout(self, name: str, shown: bool = False) -> Layout:
        state = self.histories.state
        more = {"entry": [], "movement": [state, replace(state, name="to_state")]}.get(name, [state])
        return self.kinds.layout(self.variant.occasions[name], *more, shown=shown)

    def _reached(self, layout: Layout) -> np.ndarray:
        earliest = self.kinds.earliest.reshape(-1, *[1] * (len(layout.shape) - 1))
        return layout.present & ((layout.positions["occasion"] >= earliest) | (self.settings["variant"] == "popan"))

    def _formula(self, name: str, layout: Layout) -> Formula:
        at = layout.positions
        reference = (
            at["occasion"] == 0 if name == "entry" else at["state"] == at["to_state"] if name in SHARES else False
        )
        variables = self.kinds.variables(layout, self.variant.occasions[name], self._of_occasions)
        factors = {*layout.dimensions} - {"since_marking", *["age", "release_age"] * self.kinds.ageing}
        return Formula.of(name, self.formulas[name], variables, self._reached(layout) & ~np.asarray(reference), factors)

    def _shown(self, name: str, formula: Formula) -> Layout:
        """The labels by which a formula's values vary."""
        layout, used = self._layout(name, True), {str(each).lower() for each in formula.regression.frame}
        used |= {column for each in formula.regression.groups for column in each.columns}
        used |= {"occasion"} if name == "entry" or used & {"trend", *self._of_occasions} else set()
        used |= {"state", "to_state"} if name == "movement" else set()
        kept = {key: each for key, each in layout.dimensions.items() if key in used}
        reached = self._reached(self._layout(name))[self.kinds.shown]
        return Layout(kept, {key: layout.positions[key] for key in kept}, reached)

    def _guess(self, name: str, layout: Layout) -> Guess:
        own, shape = self.histories, (-1, *[1] * (len(layout.shape) - 1))
        releases = np.bincount(self.kinds.kind, own.count * (own.caught >= 0).sum(axis=1)).reshape(shape)
        information = releases / np.prod(layout.shape[1:]) / (5 if name == "survival" else 12)
        if name == "movement":
            return Guess((np.eye(len(own.state)) + 1 / len(own.state)) / 2, information)
        if name == "entry":
            return Guess((1 + 2.0 * (layout.positions["occasion"] == 0)) / (layout.shape[1] + 2), information)
        return Guess(_TYPICAL[name] ** (1 / self._lengths.mean() if name == "survival" else 1), information)

    def _of_popan(self, quantities: list[Quantity], guesses: dict[str, Guess]) -> tuple[np.ndarray, np.ndarray, list]:
        """It adds to both. It gives the first captures and losses by group and occasion, and what is derived."""
        own, kinds, every = self.histories, self.kinds, self.kinds.layout(_EVERY)
        first, removed = np.zeros((2, *every.shape))
        np.add.at(first, (kinds.kind, own.first), own.count)
        np.add.at(removed, (kinds.kind, own.last), own.count * own.lost)
        groups, caught = Layout.of(kinds.groups), first.sum(axis=1)
        quantities.append(
            Quantity("uncaught", "Animals never seen", groups, Link.LOG, Estimate(by=[*groups.dimensions]))
        )
        guesses["uncaught"] = Guess(caught / 3 + 1, caught / 10)
        derived = [
            Quantity("abundance", "Abundance (animals)", every, Link.LOG),
            Quantity(
                "entries", "Animals that have entered since the last occasion", kinds.layout(_NOT_FIRST), Link.LOG
            ),
            Quantity("superpopulation", "Animals ever present", groups, Link.LOG, floor=caught),
        ]
        return first, removed, derived

    def assemble(self, rules: Rules) -> Design:
        if rules is not self.rules:  # true values may tell other animals apart
            other = copy(self)
            other.rules, other.kinds = rules, self._kinds(rules)
            return other.assemble(rules)
        own, kinds, variant = self.histories, self.kinds, self.settings["variant"]
        quantities, derived, guesses, formulas, hidden = [], [], dict[str, Guess](), {}, dict[str, Any]()
        for name in self.variant.occasions:
            layout, caption, link = self._layout(name), _CAPTIONS[name], Link.SHARE if name in SHARES else Link.LOGIT
            guess = self._guess(name, layout)
            if name in self.formulas:
                formulas[name] = formula = self._formula(name, layout)
                quantities += formula.quantities()
                guesses |= formula.guesses(_TYPICAL[name] if name in SHARES else guess.value, guess.information)
                derived.append(Quantity(name, caption, self._shown(name, formula), Link.LOGIT))
                hidden |= formula.centred()
                continue
            axes = {"movement": ("state", "to_state"), "entry": ("occasion",)}.get(name, ())
            default = Estimate(by=["state"] * (variant == "multistate" and not axes))
            quantities.append(Quantity(name, caption, layout, link, default, axes, self._reached(layout)))
            guesses[name] = guess
        releases = int(own.count @ (own.released >= 0).sum(axis=1))
        observed: dict[str, Any] = {"histories": own.encountered(kinds.kind)[0]}
        sources, removed, caught = {"histories": source_of(own, kinds.groups, kinds.group, releases)}, None, None
        if variant == "popan":
            observed["first_captures"], removed, more = self._of_popan(quantities, guesses)
            derived, caught = derived + more, observed["first_captures"].sum(axis=1)
            rest = int(own.count @ (own.caught >= 0).sum(axis=1)) - releases
            sources["first_captures"] = Source(kinds.layout(_EVERY), "encounters", "Animals first caught", size=rest)
        if variant == "known_fate":
            layout = kinds.layout(_EVERY, shown="survival" in formulas)
            derived.append(Quantity("cumulative_survival", "Survival to the end of each interval", layout, Link.LOGIT))
        resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        space = self.parameter_space(resolved.values(), guesses, {**rules, **hidden})
        for name in (name for name in rules if name.endswith(("_coefficient", "_sd")) and name not in space.quantities):
            raise InputError(f"{name} is given, but no formula or random effect has it.", word=name)
        for formula in formulas.values():
            space = formula.with_boundaries(space)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        linear = {
            name: (each.linear(), each.at_means(kinds.means(), kinds.shown, 0)) for name, each in formulas.items()
        }
        arrays: Any = (
            self._lengths,
            own.watched_after[kinds.leaders],
            kinds.group[kinds.leaders],
            removed,
            caught,
            linear,
            kinds.kind,
        )
        kernel = OpenKernel(*arrays, variant, int(kinds.group.max()) + 1)  # type: ignore[call-arg]
        notes = [*self._notes, *(note for each in resolved.values() for note in each.notes)]
        notes += [f"Tables show the rates at the mean of {listing(kinds.measured)}."] * bool(kinds.measured)
        problem = Problem(space.mapping(cells), kernel, observed)
        return Design(
            problem, space, {each.name: each for each in derived}, sources, tuple(notes), hidden=tuple(hidden)
        )

    @property
    def n_parameters(self) -> int:
        """Less those that are confounded."""
        self._confounded = self._confounded or confounding(self.design)
        return super().n_parameters - self._confounded.excess

    def settled(self, design: Design, solution: Solution) -> Solution:
        """Confounding is usual in these models, and leaves the likelihood and the other estimates sound."""
        if solution.failure not in ("", "identified") or (solution.failure and solution.null_space is None):
            return solution
        own = design is self.design
        found = (own and self._confounded) or confounding(design)
        self._confounded = found if own else self._confounded
        flat, concerned = solution.null_space, np.union1d(solution.concerned, found.entries).astype(int)
        if flat is not None and len(flat) < found.excess and self.settings["variant"] != "popan":
            flat = np.vstack([flat, np.eye(len(solution.theta))[found.entries]])
        return replace(solution, failure="", concerned=concerned, null_space=flat)

    def doubts(self, fitted: Fitted) -> list[Note]:
        found = []
        if self.settings["variant"] == "popan" and len(fitted.solution.concerned):
            finding = (
                "the first and last abundances and entries, and the superpopulation, rest on confounded parameters."
            )
            found.append(caution(finding, "Use only those of the middle occasions, or let capture be constant."))
        residuals = fitted.residuals("histories")
        if fitted.solution.inflation == 1 and (factor := overdispersion(residuals)):
            finding = f"the encounters vary at least {factor:.1f} times as much as the model allows, so it fits badly."
            remedy = (
                "Let rates vary by occasion or since_marking, or give fit.inflated the factor from goodness_of_fit."
            )
            found.append(caution(finding, remedy))
        return found

    def _states(self) -> Arguments:
        return {"states": list(self.histories.state.levels)} if self.histories.state.shown else {}

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        if source.variant.form != self.variant.form:
            raise InputError(f"a model of {self.variant.title} cannot take the histories of {source.variant.title}.")
        table = redrawn(source.histories, drawn["histories"], drawn.get("first_captures"))
        return {"histories": table, "simulated": True, **source._states()}

    def years(self) -> Sequence[int]:
        return self.histories.occasions

    def peeling(self, year: int) -> Arguments:
        shorter = self.histories.until(year)
        found = {"histories": shorter.frame(), **self._states()}
        if table := self.tables.get("occasions"):
            found["occasions"] = table.subset(table.whole("occasion") <= year)
        return found | ({"intervals": self._lengths[: shorter.intervals]} if "intervals" in self.settings else {})
