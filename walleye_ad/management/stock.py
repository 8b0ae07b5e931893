"""A stock at the end of its assessment, and all that can be asked of it."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, amount, refuse_unknown, whole_number
from ..io.reading import read_table
from ..io.suspicion import nearly_zero
from ..io.table import Table, TableLike
from ..labels import Dimension, spans
from ..models.integrated.model import Integrated
from ..notes import Note, as_notes, cautions_of, placed
from ..results.analysis import Analysis
from ..results.estimates import check_level
from ..results.fit import Fit
from ..results.posterior import Posterior
from .advice import Advice, advise
from .curves import Curve, curve_of
from .processes import later, on_processes
from .projection import Future, check_size, compare_options
from .recruits import Recruits, read_chosen, read_known, read_young
from .reference_points import Equilibrium, reference_points
from .state import Reader, assessment_of, known_by_age, read_numbers, state_of_table
from .uncertainty import Drawn, Knowledge

_OUTPUT = ("weight_at_age", "maturity", "spawning_weight", "spawning_timing")


class Stock:
    """A stock at the start of the year after its assessment, for advice, reference points and projections.

    Each argument that is by age takes a number, a list with one for each age, or a table of `age` and `value`. It
    stands in place of the assessment's own from now on. For a `wa.Integrated`, a table may have regions too.

    Args:
        source: A fit of a catch-at-age model, its posterior, or a table of `year`, `age` and `abundance`. If
            that table's last year has `fishing_mortality`, the stock is carried on a year. If not, the last is the
            coming year, and its recruits may be left empty.
        year: That of a table with no column for it.
        first_age: The age of recruits, if younger fish in the source are not to count.
        recent: How many of the last years are averaged for selectivity, natural mortality and weights.
        natural_mortality: By age, with any `other_mortality` included.
        selectivity: By age, and not rescaled. By default the fishing mortality at age, over its highest.
        weight_at_age: By age, for yields. By default the assessment's `catch_weight`, if every fleet has one.
        maturity: By age, for spawning biomass.
        spawning_weight: By age: what a mature fish adds to that. By default its weight.
        spawning_timing: The share of the year that has passed at spawning.
        plus_group: Whether the oldest age keeps its survivors. By default as in the model, or true.
        recruits: Known recruits: a number for the coming year, or numbers by year.
        young_of_year: A table of `year_class` and `index`, from which to forecast recruits.
        skip_last: How many of the latest estimates of recruits are too unsure to forecast from.
        curve: A fit of `wa.StockRecruitment`, or a `Curve`. By default the assessment's own, if it has one.
        simulated: Whether a table is simulated, so that every output says so.
        recruit_years: The past years that recruits to come are to be like, in place of any curve or fitted process:
            a list of them, or how many of the latest before those of `skip_last`.

    Attributes:
        cautions: Those of its assessment, curve and tables, which all of its results repeat.
    """

    def __init__(
        self,
        source: Fit | Posterior | TableLike,
        *,
        year: int | None = None,
        first_age: int | None = None,
        recent: int = 1,
        natural_mortality: Any = None,
        selectivity: Any = None,
        weight_at_age: Any = None,
        maturity: Any = None,
        spawning_weight: Any = None,
        spawning_timing: float | None = None,
        plus_group: bool | None = None,
        recruits: float | Mapping[int, float] | None = None,
        young_of_year: TableLike | None = None,
        skip_last: int = 1,
        curve: Fit | Curve | None = None,
        simulated: bool = False,
        recruit_years: int | Sequence[int] | None = None,
    ) -> None:
        given = {
            name: value for name, value in locals().items() if name in ("natural_mortality", "selectivity", *_OUTPUT)
        }
        own: Mapping[str, Any] = {}
        settings: Mapping[str, Any] = {}
        model: Any = None
        cautions = [*cautions_of(source, *given.values()), *placed(cautions_of(curve), "the curve's fit")]
        if tabled := isinstance(source, pd.DataFrame | str | os.PathLike | Table):
            ages, years, numbers, fishing = read_numbers(read_table(source, "numbers at age"), year)
            coming = numbers[:, -1] if np.isnan(fishing[:, -1]).all() else None
            self.simulated = bool(simulated or getattr(source, "attrs", {}).get("simulated"))
        else:
            fit, model = assessment_of(source)
            ages, years, coming, own, settings = (
                model.definition.data.age,
                model.definition.data.year,
                None,
                model.definition.rules,
                model.definition.settings,
            )
            self.simulated = fit.simulated
            if year is not None:
                raise InputError("year is only for a table. A fit's stock is that of the year after its last.")
        refuse_unknown([] if first_age is None else [first_age], ages.levels[:-1], "first_age")
        self._region = model.definition.places.region if isinstance(model, Integrated) else None
        if self._region and first_age is not None:
            raise InputError("first_age is not for a stock with regions.")
        first, past = 0 if first_age is None else ages.find(first_age), len(years) - (coming is not None)
        self._age, self.year = (
            Dimension("age", ages.levels[first:], cut=frozenset(ages.levels[:first])),
            int(years.array[0]) + past,
        )
        if whole_number(recent, "recent", 1) > max(past, 1):
            raise InputError(f"recent is {recent}, but there are only {past} past years.")
        known = known_by_age(given, self._age, model)
        self._has = {*known, *own}
        for name in ("natural_mortality", *["selectivity"] * (coming is not None)):
            if name not in self._has:
                raise InputError(f"this table of numbers at age needs {name} too.")
        if "maturity" in self._has and not self._has & {"weight_at_age", "spawning_weight"}:
            raise InputError("maturity needs weight_at_age or spawning_weight, which may be 1.")
        if not isinstance(plus_group, bool | None):
            raise InputError(f"plus_group must be True or False, not {plus_group!r}.")
        self._plus_group = settings.get("plus_group", True) if plus_group is None else plus_group
        landed = "catch_weight" in own and "weight_at_age" not in known and model.definition.all_in_weight()
        self._has |= {"weight_at_age"} if landed else set()
        own_curve = curve is None and settings.get("stock_recruitment", "mean") != "mean"
        reader = Reader(known, first, past, recent, self._plus_group, landed, own_curve and "fecundity" in own)
        state: Any = source
        if tabled:
            natural = np.pad(known["natural_mortality"], ((first, 0), (0, 0)), constant_values=np.nan)
            with suppress(InputError):  # without that of the younger ages, the coming recruits are not known
                natural = known_by_age({"natural_mortality": natural_mortality}, ages)["natural_mortality"]
            state = state_of_table(
                reader, {"abundance": numbers, "fishing_mortality": fishing, "natural_mortality": natural}, coming
            ).with_history(past)

        separate = None if curve is None else curve_of(curve, int(self._age.array[0]))
        form = separate.form if separate else settings.get("stock_recruitment")
        form = None if form == "mean" else form
        if form and curve is None and (first or known.keys() & _OUTPUT):
            raise InputError(
                "the assessment's curve holds only for its own first age and spawning biomass. Give curve=."
            )
        if form and "maturity" not in self._has:
            raise InputError("a curve needs maturity, to tell the spawning biomass.")
        self._knowledge = Knowledge(state, reader, separate)
        central = self._knowledge.central
        if tabled and "selectivity" not in known and np.isnan(fishing[first:, -recent:]).any():
            raise InputError(
                f"with recent={recent}, each of the table's last {recent} years needs fishing_mortality at every age."
            )
        if not central.selectivity.max() > 0:
            raise InputError("there was no fishing lately to show selectivity. Give selectivity, or a larger recent.")
        young: dict[int, float] = {}
        if young_of_year is not None:
            young = read_young(table := read_table(young_of_year, "young_of_year"), int(self._age.array[0]))
            cautions += [*table.cautions, *nearly_zero(table, "index")]
        skipped = whole_number(skip_last, "skip_last")
        chosen = read_chosen(recruit_years, range(self.year - past, self.year), skipped)
        process = not (tabled or first) and "recruitment" in model.definition.processes(fit.results.design).carried
        known_recruits = read_known(recruits, self.year)
        age = int(self._age.array[0])
        lag = model.definition.lag if own_curve else age
        self._recruits = Recruits(self.year, age, lag, known_recruits, young, skipped, form, central, process, chosen)
        self.cautions, self._older = as_notes(cautions), dict[float, pd.DataFrame]()
        self._latest: tuple[int, int, Drawn, np.random.Generator] | None = None  # by their number and seed

    @property
    def _errors_note(self) -> str:
        if isinstance(self._knowledge.source, Posterior):
            return "Estimates are posterior medians."
        if self._knowledge.uncertain:
            return "The errors include those of the assessment."
        return "The numbers at age have no errors here, so any limits and chances understate the doubt."

    def _future(self, drawn: Drawn, years: int, random: np.random.Generator | None) -> Future:
        coming = later(self._knowledge, drawn, years, random)
        return Future.of(self._recruits, self._plus_group, drawn.states, coming, random, self._region)

    def _futures(self, years: int, draws: int, seed: int) -> tuple[Future, str, tuple[Note, ...]]:
        """With words on how they were drawn, and every Caution."""
        check_size(whole_number(draws, "draws", 10), whole_number(years, "years", 1), self._knowledge.central)
        if self._latest is None or self._latest[:2] != (draws, whole_number(seed, "seed")):
            random = np.random.default_rng(whole_number(seed, "seed"))
            self._latest = draws, seed, self._knowledge.draws(draws, random), random
        (drawn, random), (going_on, held) = self._latest[2:], on_processes(self._knowledge, years)
        words = " ".join(filter(None, [drawn.method or self._errors_note, going_on]))
        return self._future(drawn, years, deepcopy(random)), words, (*self.cautions, *drawn.cautions, *held)

    def history(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """The assessment's `abundance`, `fishing_mortality` and `spawning_biomass` by year, as far as it has them."""
        source, first = self._knowledge.source, self._knowledge.reader.first
        if (fit := self._knowledge.fit) is None:
            return {}
        names = {"fishing_mortality": "total_fishing_mortality"}
        names |= {} if first else {"abundance": "total_abundance"}
        names |= (
            {} if first or self._knowledge.reader.given.keys() & _OUTPUT else {"spawning_biomass": "spawning_biomass"}
        )
        own: Any = source if isinstance(source, Posterior) else fit
        found = {key: own.table(name, level=level) for key, name in names.items() if name in own.quantities}
        if first and own is fit:
            if level not in self._older:
                self._older[level] = fit.derive(lambda q: q["abundance"][:, first:].sum(1), scale="log", level=level)
            found["abundance"] = self._older[level].assign(year=range(self.year - len(self._older[level]), self.year))
        return found

    def forecast(self, *, level: float = 0.95) -> Analysis:
        """The recruits of each year class that `young_of_year` has and the assessment lacks, with the regression."""
        check_level(level)
        return self._recruits.forecast(level, self.simulated, self.cautions)

    def advise(
        self,
        rule: Any,
        *,
        shares: Mapping[str, float] | None = None,
        limit: float | None = None,
        categories: Mapping[str, float] | None = None,
        draws: int = 4000,
        seed: int = 1,
        level: float = 0.95,
    ) -> Advice:
        """The allowable harvest for the coming year, and the stock in the year after.

        Args:
            rule: A function of a `Status`, such as `sliding_f`; or a fishing mortality, or a `Quota`.
            shares: Each jurisdiction's share of the harvest.
            limit: An abundance in fish, to give the chance of being under it.
            categories: The least abundance of each category, such as `ERIE_CATEGORIES`.
            draws: For limits and chances.
            seed: It decides the draws, on which no estimate depends.
            level: Of the limits.
        """
        check_level(level)
        best, (drawn, words, cautions) = self._future(self._knowledge.best, 2, None), self._futures(2, draws, seed)
        return advise(best, drawn, self._age, rule, shares, limit, categories, level, words, self.simulated, cautions)

    def project(
        self,
        options: Mapping[Any, Any],
        *,
        years: int = 10,
        catch_in: str = "fish",
        limit: float | None = None,
        spawning_limit: float | None = None,
        draws: int = 1000,
        seed: int = 1,
        level: float = 0.95,
    ) -> Analysis:
        """Stochastic projections under each option, with a decision table.

        Args:
            options: By name: a fishing mortality, a `Quota`, a list of these for each year, or a rule.
            years: How many, from the coming one.
            catch_in: "fish" or "weight", the unit of quotas and catches.
            limit: An abundance in fish, to give the chance of falling under it.
            spawning_limit: Likewise a spawning biomass.
            draws: How many futures every option meets.
            seed: It decides them.
            level: The share of them that limits hold.
        """
        check_level(level)
        refuse_unknown([catch_in], ["fish", "weight"], "catch_in")
        if not isinstance(options, Mapping) or not options:
            raise InputError('options must name each, as in {"steady F": 0.2, "steady catch": Quota(3e6)}.')
        for name, wanted in (("weight_at_age", catch_in == "weight"), ("maturity", spawning_limit is not None)):
            if wanted and name not in self._has:
                raise InputError(f"this projection needs the stock's {name}.")
        limits = {"abundance": limit, "spawning_biomass": spawning_limit}
        set_ = {name: amount(value, "a limit") for name, value in limits.items() if value is not None}
        future, words, cautions = self._futures(years, draws, seed)
        return compare_options(
            future, options, set_, catch_in == "weight", level, words, self.simulated, cautions, self.history(level)
        )

    def reference_points(self, ratios: Sequence[float] = (0.3, 0.4), *, level: float = 0.95) -> Analysis:
        """F0.1 and Fmax; with maturity, the F that leaves each of these spawning ratios; and with a curve, MSY."""
        check_level(level)
        shares = [amount(ratio, "a spawning ratio") for ratio in np.atleast_1d(ratios).tolist()]
        if not all(0 < share < 1 for share in shares):
            raise InputError(f"a spawning ratio must lie between 0 and 1, such as 0.4, not {ratios}.")
        if self._plus_group and self._knowledge.central.spread.by_age(self._knowledge.central.natural)[-1] == 0:
            raise InputError("with no natural mortality in the plus group, an unfished stock has no equilibrium.")
        unit = "the unit of the weights" if "weight_at_age" in self._has else "fish, as there are no weights"
        model = Equilibrium(self._plus_group, "maturity" in self._has, self._recruits.curve, tuple(shares))
        note = f"Yield is in {unit}. {self._errors_note}" + " Equilibria are of the median curve." * bool(model.curve)
        return reference_points(self._knowledge, model, level, note, self.simulated, self.cautions)

    def __repr__(self) -> str:
        return f"<Stock at the start of {self.year}, ages {spans(self._age.levels)}{', simulated' * self.simulated}>"
