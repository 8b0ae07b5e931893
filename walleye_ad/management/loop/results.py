"""What a closed loop found."""

import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, counted, refuse_unknown
from ...io.files import PathLike, csv_text
from ...io.folders import SUMMARY, write_folder
from ...notes import Note, as_notes
from ...report import overlays
from ...report.chart import COLOURS, Axis, Chart, Mark, Panel, palette
from ...report.drawing import figure
from ...report.html import Page, Section
from ...results.estimates import marked
from ...studies.store import Store
from .measures import MEASURES, TRAJECTORIES, measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = {"q10": 0.1, "q25": 0.25, "median": 0.5, "q75": 0.75, "q90": 0.9}
_TRADE_OFFS = (("harvest", "low_abundance"), ("harvest_cv", "low_abundance"), ("harvest", "sport_catch_rate"))


class LoopResults:
    """A closed loop's finished replicates, all of them simulated."""

    def __init__(self, store: Store, seconds: float | None = None) -> None:
        self._store, self._seconds, self._about = store, seconds, store.about
        self._schemes: dict[str, tuple[str, int]] = {
            name: (kind, every) for name, kind, every in store.about["procedures"]
        }

    @property
    def procedures(self) -> tuple[str, ...]:
        """Their names, in the order given."""
        return tuple(self._schemes)

    def _paths(self, procedure: str) -> dict[str, np.ndarray]:
        """By replicate and year, or nothing if none has finished."""
        table = self._store.read(self.procedures.index(procedure), [*TRAJECTORIES, "failed", "unfished"])
        if not table:
            return {}
        found = {name: table[name].to_numpy() for name in ("replicate", "unfished")}
        for name in (*TRAJECTORIES, "failed"):
            found[name] = table[name].combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(table), -1)
        return found

    @cached_property
    def _performance(self) -> pd.DataFrame:
        parts = []
        for name, (kind, every) in self._schemes.items():
            if paths := self._paths(name):
                count = len(range(0, self._about["years"], every)) * (kind == "catch_at_age")
                columns = {"procedure": name, "replicate": paths["replicate"], **measured(paths, self._about["limit"])}
                parts.append(
                    pd.DataFrame(columns).assign(
                        assessments=count, converged_assessments=count - paths["failed"].sum(axis=1)
                    )
                )
        if not parts:
            raise InputError("no replicate has finished.")
        return pd.concat(parts, ignore_index=True)

    def performance(self) -> pd.DataFrame:
        """For each procedure and replicate: the nine measures, the mean shortfall, and the count of assessments."""
        return marked(True, self._performance.copy())

    def summary(self) -> pd.DataFrame:
        """For each procedure and measure, over replicates: the mean with its Monte Carlo error, and quantiles."""
        values = self._performance.melt("procedure", [*MEASURES, "shortfall"], "measure").groupby(
            ["procedure", "measure"], sort=False
        )["value"]
        table = values.agg(n="count", mean="mean", mean_mc_se="sem")
        table = table.assign(**{name: values.quantile(share) for name, share in _QUANTILES.items()}).reset_index()
        return marked(
            True,
            table.sort_values(
                "procedure", key=lambda names: names.map(self.procedures.index), kind="stable", ignore_index=True
            ),
        )

    def ranks(self, procedures: Sequence[str] | None = None, *, statistic: str = "mean") -> pd.DataFrame:
        """Some procedures, or all, in order by each measure's "mean" or "median". The best is 1, and ties share."""
        table = by_procedure(self, statistic, procedures)
        ranks = {
            name: table[name].rank(method="min", ascending=not each.more_is_better) for name, each in MEASURES.items()
        }
        return marked(True, pd.DataFrame(ranks).astype("Int64").reset_index())

    def trajectories(self, procedure: str) -> pd.DataFrame:
        """A row for each replicate and year. `failed` marks an assessment that did not converge."""
        refuse_unknown([procedure], self.procedures, "procedure")
        if not (paths := self._paths(procedure)):
            raise InputError(f"no replicate of {procedure!r} has finished.")
        years = np.arange(self._about["years"]) + self._about["first_year"]
        labels = {"replicate": paths["replicate"].repeat(len(years)), "year": np.tile(years, len(paths["replicate"]))}
        return marked(True, pd.DataFrame(labels | {name: paths[name].ravel() for name in (*TRAJECTORIES, "failed")}))

    def _spread(self, measure: str) -> Chart:
        refuse_unknown([measure], MEASURES, "measure")
        rows = self.summary().query("measure == @measure")
        note = "Points are medians over replicates, and lines run from the 10th to the 90th percentile."
        return overlays.ranked(
            rows["procedure"].tolist(), rows["median"], MEASURES[measure].caption, rows[["q10", "q90"]], note
        )

    def trade_off_chart(self, x: str, y: str) -> Chart:
        """What `plot_trade_off` draws. It is the library's own, and may change."""
        refuse_unknown([x, y], MEASURES, "measure")
        means, schemes = by_procedure(self, "mean", None), list(dict.fromkeys(self._schemes.values()))
        numbers, marks, legend = means.index.map(self.procedures.index).to_numpy() + 1, [], []
        for (kind, every), colour in zip(schemes, palette(len(schemes)), strict=True):
            rows = np.array([self._schemes[name] == (kind, every) for name in means.index])
            marks.append(Mark("numbered", means[x].to_numpy()[rows], means[y].to_numpy()[rows], colour, numbers[rows]))
            legend.append(
                (f"{kind.replace('_', ' ')}, every {'year' if every == 1 else f'{every} years'}", colour, "points")
            )
        key = "; ".join(f"{number} {name}" for number, name in zip(numbers, means.index, strict=True))
        return Chart(
            Axis(MEASURES[x].caption),
            Axis(MEASURES[y].caption),
            [Panel("", marks)],
            legend,
            f"Means over replicates. {key}.",
        )

    def _over_time(self, quantity: str, procedures: Sequence[str] | None) -> Chart:
        refuse_unknown([quantity], TRAJECTORIES, "quantity")
        refuse_unknown(procedures or (), self.procedures, "procedure")
        panels = []
        for name in procedures or self.procedures:
            if paths := self._paths(name):
                known = ~np.isnan(paths[quantity]).all(axis=0)
                years, values = (
                    self._about["first_year"] + np.flatnonzero(known).astype(float),
                    paths[quantity][:, known],
                )
                lower, median, upper = np.nanquantile(values, [0.1, 0.5, 0.9], axis=0)
                lines = [Mark("line", years, values[0], COLOURS[4]), Mark("line", years, median)]
                panels.append(Panel(name, [Mark("band", years, lower, extra=upper), *lines]))
        legend = [("median, with 80% of replicates", COLOURS[0], "line"), ("the first replicate", COLOURS[4], "line")]
        return Chart(Axis("Year", whole=True), Axis(TRAJECTORIES[quantity], from_zero=True), panels, legend)

    def plot(self, measure: str = "harvest") -> "Figure":
        """One measure's spread over replicates, for each procedure."""
        return figure(self._spread(measure), True)

    def plot_trade_off(self, x: str = "harvest", y: str = "low_abundance") -> "Figure":
        """The mean of one measure against another's, with a point for each procedure."""
        return figure(self.trade_off_chart(x, y), True)

    def plot_trajectories(self, quantity: str = "abundance", procedures: Sequence[str] | None = None) -> "Figure":
        """A column of `trajectories` through the years, with a panel for each procedure."""
        return figure(self._over_time(quantity, procedures), True)

    @property
    def cautions(self) -> tuple[Note, ...]:
        """Those of the operating model, and of the assessment that it rests on."""
        return as_notes(self._about.get("cautions", ()))

    def to_dict(self) -> dict[str, Any]:
        """The settings, counts and notes, as `summary.json` holds them."""
        table = self._performance
        return {
            "simulated": True,
            "procedures": len(self.procedures),
            **{name: self._about[name] for name in ("replicates", "years", "limit", "notes")},
            "finished": len(table),
            **{name: int(table[name].sum()) for name in ("assessments", "converged_assessments")},
            "seconds": self._seconds,
            "cautions": [note.to_dict() for note in self.cautions],
        }

    def write(self, folder: PathLike) -> None:
        """Write `performance.csv`, `performance_summary.csv`, `ranks.csv`, `summary.json` and `report.html`."""
        write_folder(folder, "study", loop_files(self), simulated=True)

    @property
    def page(self) -> Page:
        """What `report.html` is made from. It is the library's own, and may change."""
        units = (
            "The two low measures are percentages of years, and the limit on abundance is "
            f"{self._about['limit']:,.0f} fish."
        )
        parts = {
            "Performance": [
                Section("Means over replicates", table=by_procedure(self, "mean", None).reset_index(), text=units),
                Section("Ranks", table=self.ranks(), text="The best mean is 1."),
            ],
            "Trade-offs": [Section("", [self.trade_off_chart(*pair) for pair in _TRADE_OFFS])],
            "Each measure": [Section(each.caption, [self._spread(name)]) for name, each in MEASURES.items()],
            "Through the years": [
                Section(TRAJECTORIES[name], [self._over_time(name, None)]) for name in ("abundance", "harvest")
            ],
        }
        return Page("Closed-loop evaluation", repr(self), parts, True, self.cautions)

    def __repr__(self) -> str:
        totals = self.to_dict()
        failed, short = (
            totals["assessments"] - totals["converged_assessments"],
            (self._performance["shortfall"] > 0).sum(),
        )
        return " ".join([
            f"Closed loop, simulated: {counted(totals['procedures'], 'procedure')} over "
            f"{counted(totals['years'], 'year')}, "
            f"with {totals['finished']:,} of "
            f"{counted(totals['procedures'] * totals['replicates'], 'replicate')} finished.",
            f"{totals['converged_assessments']:,} of {counted(totals['assessments'], 'assessment')} converged"
            + ("; where one failed, the last quota stood." if failed else "."),
            *[f"In {counted(short, 'replicate')} some quota was too large to take."] * bool(short),
            *totals["notes"],
        ])  # fmt: skip


def loop_files(results: LoopResults) -> dict[str, str]:
    tables = {"performance": results.performance(), "performance_summary": results.summary(), "ranks": results.ranks()}
    texts = {"report.html": results.page.html(), SUMMARY: json.dumps(results.to_dict(), indent=2) + "\n"}
    return {f"{name}.csv": csv_text(table) for name, table in tables.items()} | texts


def by_procedure(results: LoopResults, statistic: str, procedures: Sequence[str] | None) -> pd.DataFrame:
    """A row for each procedure, and a column for each measure."""
    refuse_unknown([statistic], ["mean", "median"], "statistic")
    table = results.summary().pivot(index="procedure", columns="measure", values=statistic)
    refuse_unknown(procedures or (), table.index, "procedure")
    names = procedures or [name for name in results.procedures if name in table.index]
    return table.loc[list(names), list(MEASURES)].rename_axis(columns=None)


def load_results(folder: PathLike) -> LoopResults:
    """Open the results in a closed loop's folder, finished or not."""
    if "procedures" not in (store := Store.open(Path(folder))).about:
        raise InputError(f"{folder}: it holds a simulation study, which wa.load_results opens.")
    return LoopResults(store)
