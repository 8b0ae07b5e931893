"""`wa.MixedModel`: its arguments, as a user gives them."""

from ...io.table import TableLike
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import MixedDefinition


class MixedModel(BuiltInModel[MixedDefinition]):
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
    RULED_ENDINGS = ("_sd",)

    @defining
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
    ) -> None: ...

    @property
    def formula(self) -> str:
        """As it was given."""
        return self.definition.settings["formula"]

    @property
    def family(self) -> str:
        """The distribution of the response."""
        return self.definition.settings["family"]
