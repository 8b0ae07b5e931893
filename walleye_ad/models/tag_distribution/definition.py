"""How `wa.TagDistribution` reads its tables and assembles its design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...design.definition import Arguments, Fitted
from ...design.design import Design, Sampling, Source
from ...design.misfit import INFLATE, on_returns
from ...errors import InputError, refuse_unknown
from ...labels import Layout
from ...notes import Note
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, Rules
from ...parameters.space import Guess
from ..brownie.data import without_cohorts
from ..tabular import TabularDefinition
from .data import read_monthly
from .kernel import DistributionKernel

_LIKELIHOODS = ("hilborn", "mcgarvey", "mcgarvey_by_fleet")
_SURVIVAL = ("natural_mortality", "initial_retention")


class DistributionDefinition(TabularDefinition):
    def read(self) -> None:
        likelihood = self.settings["likelihood"]
        refuse_unknown([likelihood], _LIKELIHOODS, "likelihood")
        for name in {"releases", "effort"} - self.tables.keys():
            raise InputError(f"a distribution model needs a table of {name}.")
        self.data = read_monthly(self.tables, self.settings)
        if likelihood == "hilborn":
            for name in sorted({"natural_mortality", "reporting"} - self.rules.keys()):
                raise InputError(f"the hilborn likelihood needs {name}: a value, or a rule to estimate it.")
        elif likelihood == "mcgarvey" and len(self.data.fleet) > 1:
            for name in sorted({"catchability", "reporting"} - self.rules.keys()):
                raise InputError(f"the mcgarvey likelihood weighs the fleets by their {name}, so it needs its values.")

    def refuse_unfittable(self) -> None:
        if not np.nansum(self.data.returns):
            raise InputError("there are no recoveries to fit.")

    def _source(self) -> tuple[np.ndarray, Source]:
        """The last axis is that of one sample: regions, or fleets and regions together."""
        data, likelihood = self.data, self.settings["likelihood"]
        fleet, region = np.indices((len(data.fleet), len(data.region))).reshape(2, -1)
        last = (
            [data.fleet, data.region]
            if likelihood.endswith("fleet")
            else [[(data.fleet, fleet), (data.region, region)]]
        )
        layout = data.layout(*last)
        returns, poisson = data.returns.reshape(layout.shape), likelihood == "hilborn"
        sample = (
            np.arange(len(returns)).reshape(-1, 1, 1, 1)
            if poisson
            else np.arange(returns[..., 0].size).reshape(*layout.shape[:-1], 1)
        )
        size = int(data.released.sum() if poisson else np.nansum(returns))
        arrays = (
            layout.only(~np.isnan(returns)),
            "monthly",
            "Tags returned",
            data.table,
            data.rows.reshape(layout.shape),
        )
        return returns, Source(*arrays, size, sampling=Sampling(sample, not poisson))  # type: ignore[arg-type]

    def assemble(self, rules: Rules) -> Design:
        data, likelihood = self.data, self.settings["likelihood"]
        poisson, fished = likelihood == "hilborn", data.layout(data.fleet, data.region).only(data.effort > 0)
        rules = {"distribution": (Estimate(),), **rules}
        quantities = [
            Quantity("distribution", "Share of the stock", data.layout([], data.region), Link.SHARE, None, ("region",)),
            Quantity(
                "catchability",
                "Catchability",
                fished,
                Link.LOG,
                Estimate(by=["fleet"]) if poisson else None if "catchability" in rules else Fixed(1.0),
            ),
            Quantity(
                "reporting",
                "Share of caught tags reported",
                fished,
                Link.LOGIT,
                None if "reporting" in rules else Fixed(1.0),
            ),
        ]
        if poisson:
            quantities += [
                Quantity("natural_mortality", "Natural mortality (per year)", data.layout(), Link.LOG),
                Quantity(
                    "initial_retention",
                    "Share of tags retained at first",
                    Layout.of(data.groups),
                    Link.LOGIT,
                    Fixed(1.0),
                ),
            ]
        arrays: list[Any] = [
            data.released,
            data.effort,
            np.diff(data.month.array, append=data.month.array[0] + 12) / 12,
        ]
        kernel = DistributionKernel(*arrays, likelihood)  # type: ignore[call-arg]
        design = self.assembled(quantities, rules, self._guesses(), kernel, ("recoveries", *self._source()))
        idle = [
            f"{name} cancels from this likelihood, and has no effect."
            for name in _SURVIVAL
            if name in rules and not poisson
        ]
        return replace(design, notes=(*data.notes, *design.notes, *idle))

    def doubts(self, fitted: Fitted) -> list[Note]:
        return super().doubts(fitted) + on_returns(fitted, INFLATE)

    def _guesses(self) -> dict[str, Guess]:
        """An even spread of fish, and for each fleet the catchability that then gives its returns."""
        data, returns = self.data, np.nan_to_num(self.data.returns)
        exposed = data.released.reshape(-1, 1, 1, 1, 1) * data.effort / len(data.region)
        totals = [array.sum(axis=(0, 1, 2, 4), keepdims=True) for array in (returns, exposed)]
        safe = 0.5 / max(data.effort.sum(axis=3).max(), 1e-300)  # no month can take more fish than there are
        catchability = np.minimum((totals[0] + 0.5) / np.maximum(0.3 * totals[1], 1e-300), safe)
        return {
            "distribution": Guess(1 / len(data.region), returns.sum(axis=3, keepdims=True)),
            "catchability": Guess(catchability, returns),
            "reporting": Guess(0.4, returns / 2),
            "natural_mortality": Guess(0.25, returns.sum(axis=(3, 4)) / 20),
        }

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        if source.settings["likelihood"] != "hilborn" and not np.nansum(source.data.returns):
            raise InputError(
                "this likelihood keeps each month's number of returns. Simulate with hilborn, then replace it."
            )
        returns = np.nan_to_num(drawn["recoveries"]).round().astype(np.int64)
        recoveries = source.design.sources["recoveries"].layout.only(returns > 0).frame(recovered=returns)
        return {"releases": source.tables["releases"], "recoveries": recoveries, "simulated": True}

    def years(self) -> Sequence[int]:
        return self.data.year.array.tolist()

    def peeling(self, year: int) -> Arguments:
        return {"last_year": year}

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        refuse_unknown(where, [each.name for each, _ in self.data.groups], "column of releases")
        return dict(**without_cohorts(self.tables, where))
