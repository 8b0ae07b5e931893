"""`wa.Brownie`: its arguments, as a user gives them."""

from collections.abc import Sequence

from ...io.table import TableLike
from ...labels import Label
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import BrownieDefinition


class Brownie(BuiltInModel[BrownieDefinition]):
    """A tag-return model with ages, regions, fleets and movement (Vandergoot 2014, chapters 3 and 4).

    Tables are DataFrames or file names, and quantities take rules. A column with one level may be left out.

    Args:
        releases: year, region, age, `released`. Any further column is a dimension that every quantity may use.
        recoveries: release_year, release_region, release_age, the further columns, year, region, fleet,
            `recovered`. A missing row is zero. Leave it out of a model that is only to simulate.
        reporting: The share of caught tags that are reported. It has no default.
        fishing_mortality: Per year, when fully selected. By default estimated by year, region and fleet.
        natural_mortality: Per year. By default one estimate.
        selectivity: From 0 to 1; by default 1.
        movement: The share of fish that go from `region` to `to_region` each year. By default estimated.
        initial_retention: The share of tags that survive tagging; by default 1.
        shedding: The instantaneous annual rate of tag loss; by default 0.
        effort: year, region, fleet, `effort`. With it, fishing mortality is catchability x effort.
        catchability: Per unit of effort. By default estimated by region and fleet.
        release_timing: The share of the year that has passed at release; by default 0.
        mixing: Fishing mortality in the year of release, as a multiple of that on tags that have mixed; by default 1.
        catch_mortality: The share of a fleet's fish that die, where some are let go without their tags. It changes
            no fit, and gives the `total_mortality` of fish.
        survival: Annual survival. This or `recovery_rate` gives the classical form, with no instantaneous rates.
        recovery_rate: The share of tags alive at the start of a year that are caught and reported in it.
        movement_timing: "before_fishing", in every year including that of release, or "after_fishing".
        likelihood: "multinomial"; "conditional" on each cohort's number of returns; or "dirichlet_multinomial".
        dispersion: Of the last: returns have about 1 + dispersion times the multinomial variance.
        follow_up: How many years a cohort is observed, its release year included.
        last_year: The last year of releases and recoveries; by default that of the data.
        regions: All of the regions, where the tables do not show them all.
        fleets: Likewise the fleets.
        ages: Likewise the ages, or names of stages that last a year each. The oldest is a plus group.
        histories: Of acoustic tags, with the region in which each fish was detected as each year began, or 0.
        detection: The chance that such a fish is detected, if alive. By default estimated for each region.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        not_carried_over: What an import could not carry over. It is a Caution on every fit.
        parts: Rules for the parts of random effects and curves, such as `natural_mortality_sd`.
    """

    KEY, TITLE = "brownie", "Brownie tag-return model"
    HEADLINE = ("natural_mortality", "fishing_mortality", "survival")

    @defining
    def __init__(
        self,
        *,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        reporting: RulesLike = None,
        fishing_mortality: RulesLike = None,
        natural_mortality: RulesLike = None,
        selectivity: RulesLike = None,
        movement: RulesLike = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        effort: TableLike | None = None,
        catchability: RulesLike = None,
        release_timing: RulesLike = None,
        mixing: RulesLike = None,
        catch_mortality: RulesLike = None,
        survival: RulesLike = None,
        recovery_rate: RulesLike = None,
        movement_timing: str = "before_fishing",
        likelihood: str = "multinomial",
        dispersion: RulesLike = None,
        follow_up: int | None = None,
        last_year: int | None = None,
        regions: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        ages: Sequence[Label] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        histories: TableLike | None = None,
        detection: RulesLike = None,
        not_carried_over: Sequence[str] | None = None,
        **parts: RulesLike,
    ) -> None: ...
