"""What a study found."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, counted, refuse_unknown
from ..io.files import PathLike, csv_text
from ..io.folders import SUMMARY, csv_names, write_folder
from ..notes import Note, as_notes
from ..report import plots
from ..report.chart import Chart
from ..report.drawing import figure
from ..report.html import Page, Section
from ..results.estimates import marked
from .scenario import STATISTICS
from .statistics import Statistic, interquartile_range, quantile, rate
from .store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OUTCOMES = ("converged", "status", "objective", "max_gradient", "on_boundary")
CAPTIONS = {
    "median_relative_error": "Median relative error",
    "iqr": "Interquartile range of relative error",
    "coverage": "Coverage of 95% intervals",
    "convergence_rate": "Share of fits that converged",
}
RESERVED = {"scenario", "replicate", "quantity", "fits", "n", "relative_error", *_OUTCOMES, *STATISTICS, *CAPTIONS}


class StudyResults:
    """A study's finished replicates, all of simulated data. Summaries read one scenario at a time."""

    def __init__(self, store: Store, seconds: float | None = None) -> None:
        self._store, self._seconds = store, seconds
        self._labels: list[dict[str, Any]] = store.about["scenarios"]

    @property
    def quantities(self) -> tuple[str, ...]:
        """The quantities that were recorded."""
        return tuple(dict.fromkeys(name for cells in self._store.about["cells"] for name in cells["quantity"]))

    def _frames(self, parts: Sequence[tuple[int, pd.DataFrame]]) -> pd.DataFrame:
        if not parts:
            raise InputError("no replicate of that has finished.")
        labelled = (pd.DataFrame({"scenario": n, **self._labels[n]}, part.index).join(part) for n, part in parts)
        return marked(True, pd.concat(labelled, ignore_index=True).infer_objects())

    def fits(self) -> pd.DataFrame:
        """A row for each replicate: whether it converged, its status, and how many parameters were on a boundary."""
        tables = ((number, self._store.read(number, _OUTCOMES)) for number in range(len(self._labels)))
        return self._frames([(number, table.to_pandas()) for number, table in tables if table])

    def _numbers(self, scenario: int, quantity: str) -> tuple[pd.DataFrame, dict[str, np.ndarray]] | None:
        """A quantity's cells, and arrays with a row for each replicate."""
        cells = self._store.about["cells"][scenario]
        chosen = (cells["quantity"] == quantity).to_numpy()
        if not chosen.any() or not (table := self._store.read(scenario, ["converged", *STATISTICS])):
            return None
        found = {name: table[name].to_numpy() for name in ("replicate", "converged")}
        for name in STATISTICS:
            found[name] = table[name].combine_chunks().flatten().to_numpy().reshape(len(table), -1)[:, chosen]
        with np.errstate(divide="ignore", invalid="ignore"):
            found["relative_error"] = (found["estimate"] - found["truth"]) / np.where(
                found["truth"] == 0, np.nan, np.abs(found["truth"])
            )
        return cells[chosen].drop(columns="quantity").dropna(axis=1, how="all").reset_index(drop=True), found

    def _chosen(self, quantity: str, levels: Mapping[str, Any]) -> list[int]:
        refuse_unknown([quantity], self.quantities, "quantity")
        refuse_unknown(levels, self._labels[0], "factor")
        for factor, level in levels.items():
            refuse_unknown([level], dict.fromkeys(labels[factor] for labels in self._labels), factor)
        return [number for number, labels in enumerate(self._labels) if levels.items() <= labels.items()]

    def estimates(self, quantity: str, **levels: Any) -> pd.DataFrame:
        """Every replicate's estimates beside the truth. Factors given by name narrow the scenarios."""
        parts = []
        for number in self._chosen(quantity, levels):
            if numbers := self._numbers(number, quantity):
                cells, found = numbers
                count = len(found["replicate"])
                columns = {name: found[name].repeat(len(cells)) for name in ("replicate", "converged")}
                columns |= {name: np.tile(cells[name], count) for name in cells.columns}
                parts.append(
                    (number, pd.DataFrame(columns | {n: found[n].ravel() for n in (*STATISTICS, "relative_error")}))
                )
        return self._frames(parts)

    def summary(
        self, quantity: str, *, by: Sequence[str] | None = None, where: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Median relative error, interquartile range and coverage over the `n` converged replicates.

        Each has its Monte Carlo standard error in a column ending `_mc_se`. There is a row for each scenario and
        cell. With `by`, the cells' figures are averaged over every other dimension; `where` first chooses cells or
        scenarios, as in `{"region": [1, 2]}`.
        """
        wanted = {name: list(v) if isinstance(v, list | tuple) else [v] for name, v in (where or {}).items()}
        parts = []
        for number in self._chosen(quantity, {}):
            labels = self._labels[number]
            if any(labels[name] not in wanted[name] for name in labels.keys() & wanted) or not (
                numbers := self._numbers(number, quantity)
            ):
                continue
            cells, found = numbers
            kept = list(cells.columns) if by is None else [by] if isinstance(by, str) else list(by)
            refuse_unknown([*kept, *wanted.keys() - labels], cells.columns, f"dimension of {quantity}")
            chosen = np.ones(len(cells), bool)
            for name in wanted.keys() - labels:
                refuse_unknown(wanted[name], dict.fromkeys(cells[name]), name)
                chosen &= cells[name].isin(wanted[name]).to_numpy()
            ok = {name: values[found["converged"]] for name, values in found.items()}
            covered = np.where(np.isnan(ok["se"]), np.nan, (ok["lower"] <= ok["truth"]) & (ok["truth"] <= ok["upper"]))
            statistics = {
                "median_relative_error": quantile(ok["relative_error"], 0.5),
                "iqr": interquartile_range(ok["relative_error"]),
                "coverage": rate(covered),
            }
            groups: dict[tuple, list[int]] = {}
            for cell, key in zip(
                np.flatnonzero(chosen).tolist(), cells.loc[chosen, kept].to_numpy().tolist(), strict=True
            ):
                groups.setdefault(tuple(key), []).append(cell)
            rows = [
                dict(zip(kept, key, strict=True)) | {"n": len(covered)} | _columns(statistics, members)
                for key, members in groups.items()
            ]
            parts.append((number, pd.DataFrame(rows)))
        return self._frames(parts)

    def convergence(self) -> pd.DataFrame:
        """For each scenario: how many fits have finished, and the share that converged with its Monte Carlo error."""
        parts = []
        for number in range(len(self._labels)):
            if table := self._store.read(number, ["converged"]):
                hits = table["converged"].to_numpy().astype(float)[:, None]
                counts = {"fits": len(hits), "converged": int(hits.sum())}
                parts.append((number, pd.DataFrame([counts | _columns({"convergence_rate": rate(hits)}, [0])])))
        return self._frames(parts)

    def _chart(self, table: pd.DataFrame, statistic: str, x: str | None = None) -> Chart:
        labels = [name for name in table.columns if name not in RESERVED and not name.endswith("_mc_se")]
        along = x or next(iter(labels), None)
        refuse_unknown([along] if along else [], labels, "factor or dimension")
        return plots.statistic(table[labels], table[statistic], table[f"{statistic}_mc_se"], CAPTIONS[statistic], along)

    def plot(
        self,
        statistic: str,
        quantity: str | None = None,
        *,
        x: str | None = None,
        by: Sequence[str] = (),
        where: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot "median_relative_error", "iqr" or "coverage" of a quantity, or "convergence_rate".

        `x` is the factor or dimension to run along; by default the first factor. `by` and `where` are as for `summary`.
        """
        refuse_unknown([statistic], CAPTIONS, "statistic")
        if statistic == "convergence_rate":
            return figure(self._chart(self.convergence(), statistic, x), True)
        chart = self._chart(self.summary(str(quantity), by=by, where=where), statistic, x)
        return figure(replace(chart, note=f"The quantity is {quantity}. {chart.note}"), True)

    @property
    def cautions(self) -> tuple[Note, ...]:
        """Those of any fit that the truth was taken from."""
        return as_notes(self._store.about.get("cautions", ()))

    def to_dict(self) -> dict[str, Any]:
        """The counts, as `summary.json` holds them."""
        counts = self.convergence()
        return {
            "simulated": True,
            "scenarios": len(self._labels),
            "replicates": self._store.about["replicates"],
            "fits": int(counts["fits"].sum()),
            "converged_fits": int(counts["converged"].sum()),
            "seconds": self._seconds,
            "cautions": [note.to_dict() for note in self.cautions],
        }

    def write(self, folder: PathLike) -> None:
        """Write `summary.json`, `convergence.csv`, `summary_<quantity>.csv` and `report.html`."""
        write_folder(folder, "study", study_files(self), simulated=True)

    @property
    def page(self) -> Page:
        """What `report.html` is made from. It is the library's own, and may change."""
        convergence = self.convergence()
        parts = {"Convergence": [Section("By scenario", [self._chart(convergence, "convergence_rate")], convergence)]}
        for name in self.quantities:
            means = self.summary(name, by=[])
            charts = [
                self._chart(means, each)
                for each in ("median_relative_error", "iqr", "coverage")
                if means[each].notna().any()
            ]
            parts[name.replace("_", " ").capitalize()] = [Section("Means over its cells", charts, means)]
        return Page("Simulation study", repr(self), parts, True, self.cautions)

    def __repr__(self) -> str:
        totals = self.to_dict()
        planned = totals["scenarios"] * totals["replicates"]
        return (
            f"Study of simulated data: {counted(totals['scenarios'], 'scenario')}, {totals['fits']:,} of "
            f"{counted(planned, 'fit')} finished, {totals['converged_fits']:,} converged."
        ) + "".join(f" {note}" for note in self.cautions)


def study_files(results: StudyResults) -> dict[str, str]:
    names = csv_names(["convergence", *(f"summary_{name}" for name in results.quantities)])
    tables = [results.convergence(), *map(results.summary, results.quantities)]
    summary = json.dumps(results.to_dict(), indent=2) + "\n"
    return dict(zip(names, map(csv_text, tables), strict=True)) | {"report.html": results.page.html(), SUMMARY: summary}


def _columns(statistics: Mapping[str, Statistic], cells: Sequence[int]) -> dict[str, float]:
    pairs = {name: statistic.over(np.array(cells)) for name, statistic in statistics.items()}
    return {
        name + suffix: number
        for name, pair in pairs.items()
        for suffix, number in zip(("", "_mc_se"), pair, strict=True)
    }
