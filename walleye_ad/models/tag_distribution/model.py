"""`wa.TagDistribution`: its arguments, as a user gives them."""

from collections.abc import Sequence

from ...io.table import TableLike
from ...labels import Label
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import DistributionDefinition


class TagDistribution(BuiltInModel[DistributionDefinition]):
    """Where a stock is in each month, from its tag returns and the fishing effort in each region (Murphy 2006).

    Args:
        releases: `year`, `released`. Any further column, such as a length class, is a dimension for rules.
        recoveries: release_year, the further columns, year, month, region, fleet, `recovered`. A missing row is zero.
        effort: year, month, region, fleet, `effort`. A region and fleet with no rows is unfished.
        likelihood: "hilborn", in which returns are Poisson; "mcgarvey", which takes each tag group's returns in a
            month as given; or "mcgarvey_by_fleet", which does so for each fleet.
        distribution: The share of the stock in each region. By default one estimate for all months.
        catchability: The share of a region's fish that a unit of effort takes. By default estimated by fleet, for
            "hilborn". With several fleets, "mcgarvey" needs it known, at least relative between them.
        reporting: The share of caught tags that are reported. It has no default, unless it cancels.
        natural_mortality: Per year. Only "hilborn" uses it, and needs it.
        initial_retention: The share of tags that survive tagging; by default 1. Only "hilborn" uses it.
        months: Those in which returns are modelled; by default those with effort. Tags go out as the first begins.
        follow_up: How many calendar years a tag group is followed; by default to the end.
        last_year: By default that of the effort.
        regions: All of the regions, in the order wanted.
        fleets: Likewise the fleets.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `catchability_sd`.
    """

    KEY, TITLE = "tag_distribution", "Monthly distribution from tag returns"
    HEADLINE = ("distribution",)

    @defining
    def __init__(
        self,
        *,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        effort: TableLike | None = None,
        likelihood: str = "hilborn",
        distribution: RulesLike = None,
        catchability: RulesLike = None,
        reporting: RulesLike = None,
        natural_mortality: RulesLike = None,
        initial_retention: RulesLike = None,
        months: Sequence[int] | None = None,
        follow_up: int | None = None,
        last_year: int | None = None,
        regions: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None: ...
