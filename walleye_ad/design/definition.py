"""What fitting, simulation, diagnostics and advice may ask of any model.

The object that a user holds, such as a `wa.SCA`, has a `definition`. That knows nothing of its holder: where it is
asked for another model, it gives the arguments to change, for `model.replace(**arguments)`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..engine.problem import Problem, Vector
from ..engine.programs.options import Tier
from ..engine.programs.program import Static, program
from ..engine.solution import Solution
from ..errors import InputError, listing, refuse_unknown, whole_number
from ..io.table import Table
from ..notes import Note
from ..parameters.carried import NAME as CARRIED
from ..parameters.links import Link
from ..parameters.parts import part_names
from ..parameters.resolve import Resolved
from ..parameters.rules import Estimate, Rule, Rules, RulesLike, as_rules
from ..parameters.space import Guess, ParameterSpace, build_space
from .design import Design
from .integrating import integrating

Arguments = dict[str, Any]  # some of a model's, by name
_MOST_PARAMETERS = 8000  # a fit holds several dense matrices of this side


@program(tier=Tier.TUNED)  # always, so that a seed's draws are the same to the last digit
def _draw(problem: Problem, theta: Vector, seed: Any, new_effects: Any, new_states: Static[bool]) -> dict[str, Any]:
    key = jax.random.key(seed)
    theta = jnp.where(new_effects, problem.with_new_effects(theta, key), theta)
    return problem.sample(problem.with_new_states(theta, key) if new_states.value else theta, key)


class NoSuchData(InputError):
    """What was to be left out is not there."""


def some(chosen: np.ndarray, where: Mapping[str, Any]) -> np.ndarray:
    """The data chosen to be left out, of which there must be some."""
    if not chosen.any():
        raise NoSuchData(f"there are no such data to leave out: {dict(where)}.")
    return chosen


class Lag(NamedTuple):
    """Some data that end before the model does."""

    source: str
    where: Mapping[str, Sequence]
    last_year: int


class Predicting(NamedTuple):
    """A model at new rows of data."""

    problem: Problem  # its one derived quantity is the linear predictor
    link: Link
    endless: np.ndarray  # the rows that rest on an infinite coefficient


class Fitted(Protocol):
    """What a definition may ask of its fit."""

    solution: Solution

    @property
    def design(self) -> Design: ...

    def residuals(self, name: str) -> pd.DataFrame: ...


class Definition(ABC):
    """A model's data and rules, and the design that they give. It never changes once built."""

    BUILT_IN = False
    title: str
    simulated: bool
    rules: Rules
    settings: dict[str, Any]  # the arguments that are neither tables nor rules
    design: Design
    least_length = 0  # of the parameter vector

    @abstractmethod
    def assemble(self, rules: Rules) -> Design:
        """The design of this model's data under these rules."""

    @abstractmethod
    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        """The arguments that give this model the data that `source` drew, and mark it as simulated."""

    @abstractmethod
    def years(self) -> Sequence[int]:
        """The years of its data, in order."""

    @abstractmethod
    def peeling(self, year: int) -> Arguments:
        """The arguments that leave it no data after this year."""

    @abstractmethod
    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        """The arguments that leave out the data with these labels, in one source or in all."""

    @abstractmethod
    def identity(self) -> Any:
        """Plain values that differ between any two models that could give different results."""

    @abstractmethod
    def written(self) -> dict[str, Any]:
        """The model as plain values and DataFrames, for a saved fit."""

    def code(self) -> Any:
        """Plain values for whatever of a user's own code `identity` does not show. None if it has no such code."""
        return None

    def files(self) -> set[Path]:
        """The files that the model was read from."""
        return set()

    def checksums(self) -> list[tuple[Path, str]]:
        """Of those, as they were read."""
        return []

    def inherited(self) -> tuple[Note, ...]:
        """The Cautions that its tables came with."""
        return ()

    def doubts(self, fitted: Fitted) -> list[Note]:
        """Cautions on defaults that the data reject, as a converged fit shows."""
        return []

    def settled(self, design: Design, solution: Solution) -> Solution:
        """A solution of this model, or of one like it, as it is to be reported."""
        return solution

    def lagging(self) -> list[Lag]:
        return []

    def cutting_back(self, lag: Lag, year: int) -> Arguments:
        """The arguments that leave those data none after this year."""
        return self.leaving_out(lag.source, {**lag.where, "year": [each for each in self.years() if each > year]})

    def omissible(self) -> list[dict[str, Any]]:
        """What to leave out in turn, by default: each has a `source`, or labels, or both."""
        return []

    def takes_data_of(self, source: "Definition") -> bool:
        """Whether `taking_draws` can take another model's draws."""
        return type(source) is type(self)

    def caution_beside(self, others: Iterable["Definition"]) -> str:
        """A sentence on why these variants' estimates may not line up with this model's, if there is cause."""
        return ""

    def rules_of(self, name: str) -> tuple[Rule, ...]:
        """A quantity's rules, such that adding one changes only the cells that it covers."""
        return self.rules.get(name, ())

    def refuse_unfittable(self) -> None:  # noqa: B027
        """Raise if the model can only simulate."""

    def other_starts(self, first: Solution) -> list[np.ndarray]:
        """Vectors from which a single fit searches as well, as curves often give it more than one optimum."""
        space = self.design.space
        level = (
            None if space.integrated.any() else space.with_level_curves(space.start if first.failure else first.theta)
        )
        return [] if level is None else [level]

    def predicting(self, table: Table, effects: bool) -> Predicting:
        raise InputError("only a mixed model predicts at new data. For any other, see fit.derive and fit.table.")

    def can_draw_effects(self) -> bool:
        """Whether simulation knows the distribution of all that is integrated out."""
        return True

    def truth_by_default(self) -> Rules:
        """True values that a user need not give."""
        return {}

    def parameter_space(
        self, resolved: Iterable[Resolved], guesses: Mapping[str, Guess], rules: Rules
    ) -> ParameterSpace:
        """For `assemble`: the quantities' parameters, end to end."""
        return build_space(resolved, guesses, rules, self.least_length)

    def build(self) -> None:
        """Assemble the design that is fitted."""
        design = self.assemble(self.rules)
        for name in self.rules.keys() & part_names(design.space.quantities) - design.space.quantities.keys():
            whole = max((each for each in design.space.quantities if name.startswith(f"{each}_")), key=len)
            part = name.removeprefix(f"{whole}_")
            raise InputError(f"{name} is given, but no rule of {whole} has a random or curve with a {part}.", word=name)
        self.design = integrating(design, self.settings.get("integrate"), self.settings.get("reml"))
        if (count := int((self.design.space.free & ~self.design.space.integrated).sum())) > _MOST_PARAMETERS:
            raise InputError(
                f"the model has {count:,} parameters, whose dense Hessian alone would take {8 * count**2 / 1e9:.1f} "
                f"GB; the limit is {_MOST_PARAMETERS:,}. Share some, or make them random effects."
            )

    @property
    def n_parameters(self) -> int:
        """How many parameters are estimated. Random effects are not counted."""
        space = self.design.space
        return int((space.free & ~space.latent | (space.endless != 0)).sum())

    def truth(self, given: Mapping[str, RulesLike]) -> tuple[Rules, Design]:
        """The rules and design in which these values, with the model's own, leave nothing to estimate."""
        refuse_unknown(given, self.design.space.quantities, "quantity")
        rules = {**self.rules, **self.truth_by_default()}
        for name, value in given.items():
            known = as_rules(value, name)
            if any(isinstance(rule, Estimate) for rule in known):
                raise InputError(f"{name}: a true value must be known, not estimated.")
            rules[name] = (*rules.get(name, ()), *known)
        truth = self.assemble(rules)
        space = truth.space
        lacking = (space.phase > 0) & ~space.latent
        lacking[space.entries.get(CARRIED, slice(0))] = False  # the values as given are the truth
        if unknown := [name for name, entries in space.entries.items() if lacking[entries].any()]:
            raise InputError(
                f"to simulate, give true values for {listing(unknown)}; the first without one is "
                f"{space.names([lacking.argmax()])[0]}."
            )
        return rules, truth

    def simulating(
        self, truth: Design, theta: np.ndarray, seed: int, new_effects: bool = True, new_states: bool = False
    ) -> Arguments:
        """The arguments that give this model new data, drawn from a design of its own at these parameters."""
        drawn = _draw(
            truth.problem, theta, np.int64(whole_number(seed, "seed")), np.bool_(new_effects), Static(bool(new_states))
        )
        if not drawn:
            raise InputError("the model cannot simulate, as its function returns no distribution of any data.")
        return self.taking_draws(self, drawn)


class Defined(Protocol):
    """A model as a user holds it."""

    title: str
    simulated: bool

    @property
    def definition(self) -> Definition: ...

    def replace(self, **changes: Any) -> Self: ...


M = TypeVar("M", bound=Defined)


def lengthened(model: M, length: int) -> M:
    """The same model with its parameter vector padded to this length, so that it can share another's programs."""
    if length <= len(model.definition.design.space.start):
        return model
    definition = copy(model.definition)
    definition.least_length = length
    definition.build()
    longer = object.__new__(type(model))  # `copy` would read its tables again
    vars(longer).update(vars(model), definition=definition)
    return longer
