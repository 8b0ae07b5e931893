"""`wa.TagReporting`: its arguments, as a user gives them."""

from collections.abc import Sequence
from typing import Self

import pandas as pd

from ...design.definition import lengthened
from ...io.table import TableLike
from ...parameters.rules import Estimate, RulesLike
from ..builtin import BuiltInModel, defining
from .definition import ReportingDefinition
from .ratio import ratio_table

# Table 2.5. "Fishery" there is the fleet, and "tagging year" the release year.
_CANDIDATES = (
    (),
    ("release_year",),
    ("basin",),
    ("agency",),
    ("fleet",),
    ("release_year", "basin"),
    ("release_year", "fleet"),
    ("basin", "fleet"),
    ("agency", "fleet"),
    ("release_year", "basin", "fleet"),
    ("release_year", "agency", "fleet"),
)


class TagReporting(BuiltInModel[ReportingDefinition]):
    """The share of standard tags that are reported, from how often they come back beside high-reward tags.

    Given a row's total returns, those of standard tags are binomial. Reporting is estimated on the log scale, so
    this is a logistic regression, and an estimate can exceed 1.

    Args:
        returns: `standard` and `reward` tags returned, and `standard_released` and `reward_released`. `year`, `fleet`
            and `region` say where a release's tags came back, and any other column describes the release.
        reporting: By any of those columns. By default one estimate.
        reward_reporting: The share of high-reward tags that are reported; by default 1. The data cannot estimate it.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `reporting_sd`.
    """

    KEY, TITLE = "tag_reporting", "Tag reporting"

    @defining
    def __init__(
        self,
        *,
        returns: TableLike | None = None,
        reporting: RulesLike = None,
        reward_reporting: RulesLike = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None: ...

    def ratio(self, by: str | Sequence[str] = (), *, level: float = 0.95) -> pd.DataFrame:
        """The ratio estimator (Pollock and others 1991): the return rate of standard tags over that of reward tags.

        It is multiplied by any known `reward_reporting`. Releases are pooled within each combination of `by` as Mantel
        and Haenszel do, so that they need not mix the two tags alike. The limits are formed on the log scale. With no
        returns of either kind there is no error, and with none of reward tags no estimate.
        """
        return ratio_table(self.definition, by, level)

    def candidates(self) -> dict[str, Self]:
        """The paper's eleven mixed models, by name. Each has a mean for every combination of its factors, as
        `reporting_mean`, and a random effect for each of those in each year.

        The table needs the columns `year`, `release_year`, `basin`, `agency` and `fleet`.
        """
        self.definition.table.expect(["year", "release_year", "basin", "agency", "fleet"], None)
        models = {
            " x ".join(by) or "null": self.replace(reporting=Estimate(by=[*by, "year"], random="independent"))
            for by in _CANDIDATES
        }
        length = max(len(model.definition.design.space.start) for model in models.values())
        return {name: lengthened(model, length) for name, model in models.items()}
