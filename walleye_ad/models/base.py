"""What a user can do with any model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from ..design.definition import Definition
from ..design.outcome import refuse_undefined
from ..engine.fitting import fit_one
from ..engine.solve import MAX_STEPS, SAME_OPTIMUM
from ..errors import whole_number
from ..parameters.rules import RulesLike
from ..results.estimates import summarised
from ..results.fit import Fit
from ..results.starts import start_from
from .delay import explaining_delay

if TYPE_CHECKING:
    import optax

_FROM_OTHER_STARTS = 2000  # steps
D = TypeVar("D", bound=Definition)


class AbstractModel(ABC, Generic[D]):
    """A model with its data. It never changes: `replace` and `simulate` give new ones."""

    HEADLINE: ClassVar[tuple[str, ...]] = ()  # the quantities that diagnostics show unless told otherwise

    def __init__(self, definition: D) -> None:
        self.definition = definition
        self.title, self.simulated = definition.title, definition.simulated

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""

    @property
    def n_parameters(self) -> int:
        """How many parameters are estimated. Random effects are not counted."""
        return self.definition.n_parameters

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
        self.definition.refuse_unfittable()
        design, max_steps = self.definition.design, whole_number(max_steps, "max_steps")
        theta = design.space.start if start is None else start_from(design.space, start, exactly=not max_steps)
        derived = errors and bool(design.derived)
        with explaining_delay():
            solution = fit_one(design, theta, errors=errors, max_steps=max_steps, optimiser=optimiser, derived=derived)
            for again in self.definition.other_starts(solution) if start is None and max_steps else ():
                other = fit_one(design, again, max_steps=min(max_steps, _FROM_OTHER_STARTS), optimiser=optimiser)
                if other.objective < solution.objective + (SAME_OPTIMUM if solution.failure else -SAME_OPTIMUM):
                    other = fit_one(design, other.theta, errors=errors, max_steps=max_steps, optimiser=optimiser)
                    solution = (
                        solution if other.failure and not solution.failure and other.failure != "identified" else other
                    )
        refuse_undefined(self.definition, solution)
        return summarised(Fit, self, solution, errors)

    def simulate(self, values: Mapping[str, RulesLike] | None = None, /, *, seed: int, **more: RulesLike) -> Self:
        """The same model with new data, drawn from given true values.

        Give each estimated quantity by name as known: a number, a table, or a list of `wa.Fixed`. These follow
        the model's own rules, so they win wherever they reach. The new model still estimates what this one does.
        Random effects that are not given are drawn, from their `_mean`, `_sd` and `_correlation`.
        """
        truth = self.definition.truth({**(values or {}), **more})[1]
        return self.replace(**self.definition.simulating(truth, truth.space.start, seed))

    def __repr__(self) -> str:
        space = self.definition.design.space
        counted = (space.phase > 0) & ~space.latent
        counts = (
            f"{name} {counted[entries].sum()}" for name, entries in space.entries.items() if counted[entries].any()
        )
        data = "simulated data" if self.simulated else "data"
        return (
            f"<{self.title}: {self.n_parameters} parameters ({', '.join(counts)}); {data}: "
            f"{', '.join(self.definition.design.sources)}>"
        )
