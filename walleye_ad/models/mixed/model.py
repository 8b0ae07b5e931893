"""`wa.MixedModel`: its arguments, as a user gives them."""

from ...io.table import TableLike
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import MixedDefinition


class MixedModel(BuiltInModel[MixedDefinition]):
    """A generalised linear mixed model, as lme4 and glmmTMB fit them (Berger 2011, chapter 3).

    A random term such as `(1 | year:week)` gives the quantities `year_week` and `year_week_sd`. The
    correlated effects of `(1 + depth | site)` are `site` and `depth_by_site`, each with its sd, and `site_correlation`.

    Args:
        formula: Such as `present ~ 0 + C(year) + depth + (1 | block)`. Text columns, and those in `C()`, are factors.
        data: A DataFrame or file with the formula's columns.
        family: "gaussian"; "binomial" with a logit link; or with a log link "gamma", "tweedie", "poisson",
            "negative_binomial", "truncated_poisson" or "truncated_negative_binomial".
        reml: Whether to use restricted maximum likelihood, which integrates the coefficients out.
        weights: A column of the data. It divides the gaussian's variance, and gives the trials of binomial shares.
            In any other case it says how many rows each stands for.
        coefficient: By `term`, on the scale of the link. By default each is estimated.
        residual_sd: Of the gaussian family. By default estimated.
        dispersion: The variance is dispersion x mean^2 for the gamma, and that plus the mean for the negative binomial.
        power: Of the Tweedie, whose variance is dispersion x mean^power. By default estimated, from 1.01 to 1.99.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the random terms' standard deviations and correlations, such as `block_sd`.
    """

    KEY, TITLE = "mixed", "Mixed model"
    RULED_ENDINGS = ("_sd", "_correlation")

    @defining
    def __init__(
        self,
        formula: str | None = None,
        data: TableLike | None = None,
        family: str = "gaussian",
        reml: bool = False,
        *,
        weights: str | None = None,
        coefficient: RulesLike = None,
        residual_sd: RulesLike = None,
        dispersion: RulesLike = None,
        power: RulesLike = None,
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
