"""`wa.SCA`: its arguments, as a user gives them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ...errors import InputError, refuse_unknown
from ...io.table import TableLike
from ...parameters.rules import RulesLike
from ...results.analysis import Analysis
from ..builtin import BuiltInModel, defining
from .definition import SCADefinition
from .reweighting import reweighted, with_variance_ratios
from .series import SURVEY


class SCA(BuiltInModel[SCADefinition]):
    """A statistical catch-at-age assessment of one pooled population (Berger 2011, chapter 2).

    Tables are DataFrames or file names, and quantities take rules. A column with one level may be left out.
    A series is one fleet in one region, and a survey is a fleet that has an index. An error is either `sd`,
    which is known, or `weight`, which gives sd = sigma / sqrt(weight).

    Args:
        catch: year, fleet, region, `catch` in fish or by `catch_weight`, and its error on the log scale.
        effort: year, fleet, region, `effort`, and the error of its effect on the log scale. A fishery with no
            rows has its F free in each year, and an sd of 0 is effort without error.
        index: year, fleet, region, `index`, and its error on the log scale.
        age_composition: year, fleet, region, age, `count` or `proportion`, and `sample_size`.
        mean_age: year, fleet, region, `mean_age`, and its error in years.
        catch_at_age: As `catch`, with `age`: lognormal at each age, in place of a total and its age sample.
            A sample's oldest age may be a plus group, written as "4+".
        index_at_age: Likewise for a survey.
        natural_mortality: Per year. It has no default.
        recruitment: Fish of the first age. By default estimated by year.
        initial_abundance: Fish of the older ages in the first year. By default estimated by age.
        catchability: Per unit of effort, or of the index. By default estimated for each series.
        full_fishing_mortality: Of ages whose selectivity is 1, where there is no effort. By default estimated by year.
        selectivity: Relative to the cells fixed at 1; by default all are 1.
        survey_timing: The share of the year that has passed when a survey is made; by default 0.
        sigma: The standard deviation at weight 1. By default estimated, if any table has weights.
        composition: The error of age samples: "multinomial", "dirichlet_multinomial" or "logistic_normal".
        composition_dispersion: For the last two, by fleet, region and year. By default estimated for each series.
        weight_at_age: Known mean weights by age and year, in any unit, for `biomass`.
        catch_weight: Known mean weights by fleet, region, age and year, for the series whose `catch` is in weight.
        index_weight: Likewise for surveys.
        maturity: The known share that is mature, by age and year, for `spawning_biomass`.
        spawning_weight: What a mature fish adds to that, such as half its fecundity; by default `weight_at_age`.
        spawning_timing: The share of the year that has passed at spawning; by default 0.
        stock_recruitment: "ricker", "beverton_holt" or "hockey_stick", about which the recruits are lognormal; or
            "mean", for their own geometric mean, so that their deviations sum to 0.
        sr_alpha: That curve's `alpha`, as in `wa.StockRecruitment`. By default estimated.
        sr_beta: Likewise its `beta`.
        sr_sd: The sd of the recruits' log deviations, by year. By default one estimate.
        plus_group: Whether the oldest age keeps its own survivors.
        report_ages: The ages over which `mean_fishing_mortality` is taken.
        first_year: The model's first year; by default that of the data.
        last_year: Likewise its last.
        ages: Every age; by default those of the tables.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        unobserved: "walk" or "mean", to take a fishery's years without data as fished. Their log F then follows a
            random walk through the observed years, or varies about the mean of those.
        unobserved_sd: The known sd of those steps, or about that mean. By default that of the log effort, or catch.
        closures: The years without data that are closures: True for all, or labels such as `{"year": [2004]}`.
        empty_ages: What an age with no count in a sample is: "zero", or by default "unobserved".
        not_carried_over: Sentences on what an import left out. Every fit repeats them as a Caution.
        ageing_error: `age`, `read_age` and `value`, the share of that age read so, perhaps by fleet, region and year.
        other_mortality: A further natural mortality by age and year, such as that from sea lampreys; by default 0.
        error_correlation: Of errors in `catch_at_age` and `index_at_age` with those of the age below; by default 0.
        outlier_share: Of those errors, by series: the share that is from Student's t with 3 degrees of freedom.
        catchability_power: A survey sees the numbers at age raised to this power; by default 1.
        spawning_surveys: The surveys that see the spawning biomass, and not the fish.
        fishing_before_spawning: The share of F, by age and year, that acts before it; by default `spawning_timing`.
        mortality_before_spawning: Likewise of natural mortality.
        fecundity: The eggs of a mature fish by age and year, for `eggs`, which the stock-recruit curve then takes.
        egg_timing: The share of the year that has passed when they are laid; by default `spawning_timing`.
        recruitment_lag: The years from spawning to recruitment; by default the first age.
        catch_reporting: The reported catch over the true one, by fleet, region and year; by default 1.
        released: The share of the fish caught that is released, by fleet, region, age and year; by default 0.
        release_mortality: The share of those that dies.
        discards: Fleets of the tables that are the dead discards of others, as in `{"thrown back": "sport"}`.
        composition_constant: A small number, such as 0.0001, that is added to each predicted share of an age sample.
        sr_zero_sum: Whether the recruits' log deviations from their curve are held to a sum of 0.
        sr_from_first_year: Whether recruits spawned before the first year are tied to that year's spawners.
        sr_steepness: In place of `sr_alpha` and `sr_beta`. The unfished stock has the last year's biology.
        sr_unfished_recruits: With that, the curve's scale. By default estimated.
        sr_unfished_spawners: Or else this.
        initial_sd: Of the first year's log numbers, about the equilibrium of its mortality and the median recruits.
        median_penalty: Weights on the sums of the log medians of `recruitment` and `initial_abundance`, as in ASAP3.
        second_start: Known values for some quantities, from which a fit searches again. The better optimum is kept.
        parts: Rules for the parts of random effects and curves, such as `natural_mortality_sd`.
    """

    KEY, TITLE = "sca", "Catch-at-age assessment"
    HEADLINE = ("total_abundance", "biomass", "spawning_biomass", "recruitment")

    @defining
    def __init__(
        self,
        *,
        catch: TableLike | None = None,
        effort: TableLike | None = None,
        index: TableLike | None = None,
        age_composition: TableLike | None = None,
        mean_age: TableLike | None = None,
        catch_at_age: TableLike | None = None,
        index_at_age: TableLike | None = None,
        natural_mortality: RulesLike = None,
        recruitment: RulesLike = None,
        initial_abundance: RulesLike = None,
        catchability: RulesLike = None,
        full_fishing_mortality: RulesLike = None,
        selectivity: RulesLike = None,
        survey_timing: RulesLike = None,
        sigma: RulesLike = None,
        composition: str = "multinomial",
        composition_dispersion: RulesLike = None,
        weight_at_age: RulesLike = None,
        catch_weight: RulesLike = None,
        index_weight: RulesLike = None,
        maturity: RulesLike = None,
        spawning_weight: RulesLike = None,
        spawning_timing: RulesLike = None,
        stock_recruitment: str | None = None,
        sr_alpha: RulesLike = None,
        sr_beta: RulesLike = None,
        sr_sd: RulesLike = None,
        plus_group: bool = True,
        report_ages: Sequence[int] | None = None,
        first_year: int | None = None,
        last_year: int | None = None,
        ages: Sequence[int] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        unobserved: str | None = None,
        unobserved_sd: RulesLike = None,
        closures: bool | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        empty_ages: str | None = None,
        not_carried_over: Sequence[str] | None = None,
        ageing_error: TableLike | None = None,
        other_mortality: RulesLike = None,
        error_correlation: RulesLike = None,
        outlier_share: RulesLike = None,
        catchability_power: RulesLike = None,
        spawning_surveys: Sequence[str] | None = None,
        fishing_before_spawning: RulesLike = None,
        mortality_before_spawning: RulesLike = None,
        fecundity: RulesLike = None,
        egg_timing: RulesLike = None,
        recruitment_lag: int | None = None,
        catch_reporting: RulesLike = None,
        released: RulesLike = None,
        release_mortality: RulesLike = None,
        discards: Mapping[str, str] | None = None,
        composition_constant: float | None = None,
        sr_zero_sum: bool | None = None,
        sr_from_first_year: bool | None = None,
        sr_steepness: RulesLike = None,
        sr_unfished_recruits: RulesLike = None,
        sr_unfished_spawners: RulesLike = None,
        initial_sd: RulesLike = None,
        median_penalty: Mapping[str, float] | None = None,
        second_start: Mapping[str, RulesLike] | None = None,
        **parts: RulesLike,
    ) -> None: ...

    def weigh_surveys(self) -> Analysis:
        """Scale each survey's weights, and refit, until they are the catch's residual variance over its own.

        This is the variance-ratio method of the Walleye Task Group. The result's `fit` is the reweighted one.
        """
        weighted = {name for name, each in self.definition.data.measured.items() if each.weighted.any()}
        if not (weighted & set(SURVEY) and weighted & {"catch", "catch_at_age"}):
            raise InputError("variance ratios need a column 'weight', not 'sd', in both the catch and a survey.")
        return with_variance_ratios(self.replace())

    def reweight(self, mean: Literal["harmonic", "arithmetic"] = "harmonic") -> Analysis:
        """Scale each series' sample sizes, and refit, until they match its misfit (McAllister and Ianelli 1997).

        The result's `fit` is the reweighted one. `mean` is how years are averaged: the arithmetic mean is the
        original, but overstates the sizes, by a half or more where there are six ages or fewer.
        """
        refuse_unknown([mean], ["harmonic", "arithmetic"], "mean")
        if self.definition.data.composition is None or self.definition.settings["composition"] != "multinomial":
            raise InputError(
                "reweighting needs multinomial age samples. The other kinds estimate their own dispersion."
            )
        return reweighted(self.replace(), mean == "harmonic")
