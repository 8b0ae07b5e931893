"""The precision and cost of a tagging programme before any fish is tagged, and the best one for the money.

Expected information adds up over tags, so it is linear in the numbers released. A standard error is then convex
in them, and the optimum is a global one.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

from ..engine.curvature.covariance import factorise, standard_errors
from ..engine.fitting import objective_of
from ..engine.problem import Problem, Vector
from ..engine.programs.program import program
from ..engine.threads import plain_blas
from ..errors import InputError, amount, refuse_unknown
from ..io.reading import read_table
from ..io.table import TableLike
from ..labels import Layout, distinct
from ..likelihood.encounters import Encounters
from ..likelihood.tag_returns import TagReturns, tally
from ..models.brownie.data import OWN
from ..models.brownie.model import Brownie
from ..notes import Note, cautions_of
from ..parameters.links import Link
from ..parameters.mapping import CellMap, ParameterMap
from ..parameters.resolve import Quantity, covered_cells, resolve
from ..parameters.rules import Fixed, RulesLike, as_rules
from ..results.fit import Fit
from ..results.starts import means_by_parameter
from .acoustic import expecting
from .truth import truth_of


@program()
def _expecting(problem: Problem, theta: Vector, released: Any) -> Problem:
    """The problem with these releases, and with their expected returns as its data."""
    problem = eqx.tree_at(lambda p: p.kernel.cohorts.released, problem, released)
    family = problem.predict(theta).data["recoveries"]
    if not isinstance(family, TagReturns):
        raise InputError("a design is worked out for the multinomial likelihood. Inflate its errors for any other.")
    return replace(
        problem, observed=problem.observed | {"recoveries": tally(family.probabilities() * released, family.cohorts)}
    )


@program()
def _chances(problem: Problem, theta: Vector) -> Any:
    """Of each history of acoustic tags."""
    return jnp.exp(cast(Encounters, problem.predict(theta).data["histories"]).each(problem.observed["histories"]))


@program()
def _slopes(parameters: ParameterMap, cells: CellMap, theta: Vector) -> Any:
    return jax.jacfwd(lambda at: cells.values(parameters.natural(at)))(theta)


@dataclass(frozen=True, eq=False)
class TagPlan:
    """Whole numbers of tags to release, their expected `cost`, and the mean `cv` predicted for the target.

    `cautions` are those of any fit that the truth was taken from. `acoustic` is the number of acoustic tags.
    """

    releases: pd.DataFrame
    cost: float
    cv: float
    cautions: tuple[Note, ...] = ()
    acoustic: int = 0


class TagDesign:
    """Predict and optimise a Brownie study from its expected information, with no simulation.

    Predictions are for large samples and take the estimating model to be right. Priors count as information.

    Args:
        generating: The truth: a Brownie fit, or a Brownie model in which every quantity is known. Its releases are
            the cohorts that may be tagged.
        estimating: The model that will be fitted; by default the fit's own. Only its rules and settings are used.
        tag_cost: The cost of releasing one tag, as known rules over the columns of releases.
        reward: The payment for one returned tag, likewise.
        acoustic_cost: That of one acoustic tag, if the generating model has `histories`. Any number of them is
            released in the same years, regions and ages as those, and is watched for as long.
    """

    def __init__(
        self,
        generating: Brownie | Fit,
        estimating: Brownie | None = None,
        *,
        tag_cost: RulesLike = 1,
        reward: RulesLike = 0,
        acoustic_cost: float = 0,
    ) -> None:
        truth, self._cautions = truth_of(generating, {}), cautions_of(generating)
        given = truth.model if estimating is None else estimating
        if not isinstance(truth.model, Brownie) or not isinstance(given, Brownie):
            raise InputError("a tagging design needs Brownie models.")
        data = truth.model.definition.data
        releases = truth.model.definition.tables["releases"]
        histories = truth.model.definition.tables.get("histories")
        model = given.replace(
            releases=releases, recoveries=None, histories=histories, **truth.model.definition.ranges()
        )
        self._design, space = model.definition.design, model.definition.design.space
        if space.integrated.any() or any(map(space.is_formed, space.quantities)):
            raise InputError(
                "a design is worked out for plain rules, with no random effects, curves or carried errors."
            )
        self._theta = theta = space.start.copy()
        for name, each in space.quantities.items():
            if each.size:
                true = truth.design.space.quantities[name].quantity.layout.frame(estimate=truth.cells(name))
                theta[space.entries[name]] = means_by_parameter(each, true)
        for entry in np.flatnonzero(~np.isfinite(theta))[:1]:
            raise InputError(
                f"the true {space.names([entry])[0]} is on a boundary, where it has no standard error. Fix it in "
                f"the estimating model."
            )
        self._theta, self._free = space.rebased(theta, space.free)
        if not self._free.any():
            raise InputError("the estimating model estimates nothing.")

        # Cohorts go by the names that they have in releases.
        self._cohorts = Layout.of(
            [(replace(d, name=OWN.get(name, name)), codes) for name, (d, codes) in data.marks.items()]
        )
        self._released = data.released
        ones = np.ones(len(data.released))
        returned = np.asarray(_expecting(truth.design.problem, truth.theta, ones).observed["recoveries"].returns).sum(
            axis=(0, 1, 2)
        )
        self._unit_cost = self._by_cohort("tag_cost", tag_cost) + self._by_cohort("reward", reward) * returned

        self._acoustic_cost, self._acoustic, self._problem = (
            amount(acoustic_cost, "acoustic_cost"),
            0.0,
            self._design.problem,
        )
        if tracks := model.definition.tracks:
            self._acoustic, self._problem = (
                tracks.histories.count.sum(),
                expecting(self._problem, tracks, self._theta, _chances),
            )

    def _count(self, acoustic: float | None) -> float:
        if acoustic and not self._acoustic:
            raise InputError("to weigh acoustic tags, give the generating model their histories and detection.")
        return self._acoustic if acoustic is None else amount(acoustic, "acoustic")

    def _by_cohort(self, name: str, given: RulesLike) -> np.ndarray:
        resolved = resolve(Quantity(name, name, self._cohorts, Link.LOG), as_rules(given, name))
        if resolved.size:
            raise InputError(f"{name} must be known, not estimated.")
        return np.broadcast_to(resolved.fixed, self._cohorts.shape)

    def _numbers(self, releases: TableLike | None) -> np.ndarray:
        if releases is None:
            return self._released
        table = read_table(releases, "releases")
        table.expect(["released"], self._cohorts.dimensions)
        table.numbers("released", empty=False)
        values = replace(
            table, columns={("value" if name == "released" else name): cells for name, cells in table.columns.items()}
        )
        return self._by_cohort("releases", [0, Fixed(values)])

    def _information(self, released: np.ndarray, acoustic: float = 0.0) -> np.ndarray:
        problem = _expecting(self._problem, self._theta, np.array(released, float))
        if one := problem.observed.get("histories"):
            problem = replace(
                problem, observed=problem.observed | {"histories": one._replace(animals=one.animals * acoustic)}
            )
        return objective_of(replace(self._design, problem=problem), batched=True).hessian(self._theta, self._free)

    def _target(self, quantity: str, where: Mapping[str, Any] | None) -> tuple[pd.DataFrame, np.ndarray]:
        """The estimated cells chosen with their true values, and the slope of each in the free parameters."""
        space = self._design.space
        refuse_unknown([quantity], [name for name, each in space.quantities.items() if each.size], "estimated quantity")
        resolved, cells, rule = space.quantities[quantity], space.cells(quantity), Fixed(0, where)
        refuse_unknown(rule.where, resolved.layout.dimensions, f"dimension of {quantity}")
        layout = resolved.layout.only(covered_cells(rule, resolved.layout, "where") & (resolved.slot >= 0))
        if not layout.present.any():
            raise InputError(f"where: it chooses no estimated cell of {quantity}.")
        slopes = np.asarray(_slopes(self._design.problem.parameters, cells, self._theta)).reshape(-1, len(self._theta))
        return layout.frame(truth=space.values(quantity, self._theta)), slopes[layout.rows][:, self._free]

    @plain_blas()
    def errors(
        self,
        quantity: str,
        releases: TableLike | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        acoustic: float | None = None,
    ) -> pd.DataFrame:
        """Each estimated cell's `truth`, predicted `se` and `cv`. They are NaN if the design cannot determine it.

        `releases` gives other numbers for the same cohorts; one that it leaves out gets none. `acoustic` gives
        another number of acoustic tags.
        """
        table, slopes = self._target(quantity, where)
        count = slopes.shape[1]
        curvature = factorise(
            self._information(self._numbers(releases), self._count(acoustic)), np.ones(count, bool), np.ones(count)
        )
        se = standard_errors(curvature.covariance_factor @ slopes.T, curvature.null_space @ slopes.T)
        return table.assign(se=se, cv=se / table["truth"])

    def cost(self, releases: TableLike | None = None, *, acoustic: float | None = None) -> float:
        """The expected cost of the tags and of the rewards for those returned."""
        return float(self._unit_cost @ self._numbers(releases) + self._acoustic_cost * self._count(acoustic))

    @plain_blas()
    def optimise(
        self,
        quantity: str,
        *,
        budget: float | None = None,
        cv: float | None = None,
        where: Mapping[str, Any] | None = None,
        by: Sequence[str] | None = None,
        at_least: RulesLike = 1,
        at_most: RulesLike = None,
    ) -> TagPlan:
        """The releases with the least mean CV within a `budget`, or the least cost for a mean `cv`.

        If the model has acoustic tags, their number is chosen too.

        Args:
            quantity: The target, whose estimated cells count equally.
            budget: The most that the expected cost may be.
            cv: The most that the mean coefficient of variation may be. Give this or a budget.
            where: The target's cells that matter, as in `{"region": [1, 2]}`.
            by: The columns of releases in which numbers may differ; by default all but the year.
            at_least: The fewest tags in a cohort, as known rules over the columns of releases.
            at_most: Likewise the most, where fish are scarce.
        """
        limit = cv if budget is None else budget
        if (budget is None) == (cv is None) or not isinstance(limit, int | float) or not 0 < limit < math.inf:
            raise InputError("give either a budget or a cv, as a number above 0.")
        columns = (
            [name for name in self._cohorts.dimensions if name != "year"]
            if by is None
            else [by]
            if isinstance(by, str)
            else by
        )
        refuse_unknown(columns, self._cohorts.dimensions, "column of releases", "by")
        member = distinct([self._cohorts.positions[name] for name in columns], len(self._released))[1]
        classes = member == np.arange(member.max() + 1)[:, None]
        fewest = np.ceil((classes * self._by_cohort("at_least", [0, *as_rules(at_least, "at_least")])).max(axis=1))
        most = np.floor(
            np.where(classes, self._by_cohort("at_most", [1e9, *as_rules(at_most, "at_most")]), np.inf).min(axis=1)
        )
        price = classes @ self._unit_cost
        if self._acoustic:  # they are one more class
            price, fewest, most = np.append(price, self._acoustic_cost), np.append(fewest, 0), np.append(most, 1e9)
        if (fewest > most).any() or not price.all():
            raise InputError("at_least must not exceed at_most, and every tag must cost something.")

        table, slopes = self._target(quantity, where)
        prior = self._information(0 * self._released)
        each = [*((cohorts, 0.0) for cohorts in classes), *[(0 * self._released, 1.0)] * bool(self._acoustic)]
        per_tag = np.array([self._information(*one) - prior for one in each])
        mean_cv = _criterion(prior, per_tag, slopes / table["truth"].to_numpy()[:, None])
        if (
            self.errors(quantity, self._cohorts.frame(released=np.minimum(most, 1000)[member]), where=where)["cv"]
            .isna()
            .any()
        ):
            raise InputError(
                f"no numbers of these tags can determine every cell of {quantity} chosen. See "
                f"design.errors({quantity!r})."
            )
        if budget is not None and price @ fewest > budget:
            raise InputError(f"the budget is {budget:,.0f}, but the fewest tags allowed cost {price @ fewest:,.0f}.")
        if cv is not None and mean_cv(most)[0] > cv:
            raise InputError(f"a cv of {cv:g} cannot be reached: the most tags allowed give {mean_cv(most)[0]:.3g}.")
        numbers = _best(mean_cv, price, fewest, most, budget, cv)
        return TagPlan(
            self._cohorts.frame(released=numbers[member].astype(np.int64)),
            float(price @ numbers),
            mean_cv(numbers)[0],
            self._cautions,
            int(numbers[-1]) if self._acoustic else 0,
        )


Criterion = Callable[[np.ndarray], tuple[float, np.ndarray]]


def _criterion(prior: np.ndarray, per_tag: np.ndarray, slopes: np.ndarray) -> Criterion:
    """The mean CV and its gradient, for numbers of tags in each class."""

    def mean_cv(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        information = prior + np.tensordot(numbers, per_tag, 1)
        # The ridge leaves alone what the tags determine, and gives the rest a vast error instead of none.
        solved = np.linalg.solve(information + np.diag(1e-12 * np.diag(information) + 1e-10), slopes.T)
        cvs = np.sqrt(np.einsum("cp,pc->c", slopes, solved))
        return float(cvs.mean()), -np.tensordot(per_tag, (solved / cvs) @ solved.T, 2) / (2 * len(cvs))

    return mean_cv


def _best(
    mean_cv: Criterion, price: np.ndarray, fewest: np.ndarray, most: np.ndarray, budget: float | None, cv: float | None
) -> np.ndarray:
    """Whole numbers for each class. The search is over each one's share of the spending, which scales it well."""
    even = np.clip(1000.0, fewest, most)
    spending = budget or price @ even * (mean_cv(even)[0] / (cv or 1)) ** 2  # errors fall as the root of the numbers
    tags = spending / price

    def log_cv(shares: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = mean_cv(shares * tags)
        return math.log(value), slope * tags / value

    def spent(shares: np.ndarray) -> tuple[float, np.ndarray]:
        return float(shares.sum()), np.ones(len(shares))

    goal, held, ceiling = (log_cv, spent, 1.0) if cv is None else (spent, log_cv, math.log(cv))
    constraint = {
        "type": "ineq",
        "fun": lambda shares: ceiling - held(shares)[0],
        "jac": lambda shares: -held(shares)[1],
    }
    low, high = fewest / tags, most / tags
    found = minimize(
        goal,
        np.clip(1 / len(price), low, high),
        jac=True,
        method="SLSQP",
        bounds=np.c_[low, high],
        constraints=[constraint],
        options={"ftol": 1e-10, "maxiter": 500},
    )
    if not found.success:
        raise RuntimeError(f"the search for the best design failed: {found.message}")
    numbers = np.clip(np.floor(found.x * tags + 1e-6), fewest, most)
    # Rounding down leaves some money unspent or some precision unmet. Add the tags that buy the most.
    while (open_ := (numbers < most) & (price <= (budget or math.inf) - price @ numbers)).any():
        value, slope = mean_cv(numbers)
        if cv is not None and value <= cv:
            break
        numbers[np.where(open_, slope / price, np.inf).argmin()] += 1
    return numbers
