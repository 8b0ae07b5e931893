"""`wa.StockRecruitment`: its arguments, as a user gives them."""

from typing import Any, Self

from ...errors import InputError, refuse_unknown, whole_number
from ...io.table import TableLike, cautioned
from ...parameters.rules import RulesLike
from ...results.fit import Fit
from ..builtin import BuiltInModel, defining
from .definition import RecruitmentDefinition


class StockRecruitment(BuiltInModel[RecruitmentDefinition]):
    """Recruits that are lognormal about a curve of their spawners S, which are taken as known.

    Ricker's curve is alpha S exp(-beta S). Beverton and Holt's is alpha S / (1 + alpha S / beta), so that `beta`
    is the most recruits. Either is the median, and not the mean.

    Args:
        data: `spawners`, in any unit, and the `recruits` that they gave. Any further column is a dimension for rules.
        curve: "ricker", "beverton_holt", or "hockey_stick", which is alpha S up to `beta` recruits.
        alpha: Recruits for each unit of spawners, when those are few. By default estimated.
        beta: Likewise.
        sd: Of the log recruits. Likewise.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects, such as `alpha_sd`.
    """

    KEY, TITLE = "stock_recruitment", "Stock and recruitment"
    HEADLINE = ("alpha", "beta", "sd")

    @defining
    def __init__(
        self,
        *,
        data: TableLike | None = None,
        curve: str = "ricker",
        alpha: RulesLike = None,
        beta: RulesLike = None,
        sd: RulesLike = None,
        integrate: list[str] | None = None,
        reml: bool | list[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None: ...

    @classmethod
    def of(cls, fit: Fit, *, age: int | None = None, skip_last: int = 0, **arguments: Any) -> Self:
        """The model of an assessment's estimates by year of spawning, less its latest `skip_last` year classes.

        Recruits are counted at `age`; by default the youngest.
        """
        if not isinstance(fit, Fit) or "spawning_biomass" not in fit.quantities:
            raise InputError("this needs the fit of an assessment that was given maturity.")
        if not fit.converged:
            raise InputError(f"these estimates cannot be used, as the fit has {fit.status}")
        spawners, numbers = fit.table("spawning_biomass"), fit.table("abundance")
        lag = int(numbers["age"].min()) if age is None else age
        refuse_unknown([lag], numbers["age"].unique().tolist()[:-1], "age")
        recruits = numbers.loc[numbers["age"] == lag, "estimate"].to_numpy()
        recruits = recruits[lag : max(len(recruits) - whole_number(skip_last, "skip_last"), 0)]
        data = spawners[: len(recruits)].assign(recruits=recruits, age=lag).rename(columns={"estimate": "spawners"})
        data = cautioned(data[["year", "age", "spawners", "recruits"]], fit.cautions)
        return cls(data=data, simulated=fit.simulated, **arguments)
