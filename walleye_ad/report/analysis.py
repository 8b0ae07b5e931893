"""The result of anything that takes more than one fit, or looks at one afresh: words, tables and charts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import refuse_unknown
from ..io.files import PathLike, csv_text, write_text
from .chart import Chart
from .html import Section, analysis_html, heading, page_html
from .text import SIMULATED, table_text, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..inference.fit import Fit

_SHOWN_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """A diagnostic, comparison or index. It shows itself in a terminal or a notebook.

    Attributes:
        title: What it is.
        finding: What it found, in words, with anything that failed.
        simulated: Whether the data were simulated.
        fits: The fits that it made or was given, by label.
        fit: The one to carry on with, if it chooses one.
    """

    title: str
    finding: str
    simulated: bool
    _tables: Mapping[str, pd.DataFrame]
    _charts: Mapping[str, Chart]
    fits: Mapping[Any, "Fit"] = field(default_factory=dict)
    fit: "Fit | None" = None

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `table` takes."""
        return tuple(self._tables)

    @property
    def plots(self) -> tuple[str, ...]:
        """The names that `plot` takes."""
        return tuple(self._charts)

    def table(self, name: str | None = None) -> pd.DataFrame:
        """A copy of one table; by default the first, which sums up."""
        refuse_unknown([name := name or self.tables[0]], self._tables, "table")
        frame = self._tables[name].copy()
        frame.attrs["simulated"] = self.simulated
        return frame

    def plot(self, name: str | None = None) -> "Figure":
        """One plot; by default the first."""
        from .figure import to_figure

        refuse_unknown([name := name or next(iter(self._charts), "")], self._charts, "plot")
        return to_figure(self._charts[name], self.simulated)

    def report(self, path: PathLike) -> None:
        """Write it as one HTML file. `fit.report` can include it instead."""
        write_text(path, page_html(self.title, "", {"Results": self._sections()}, self.simulated))

    def write(self, folder: PathLike) -> None:
        """Write each table as a CSV file, and `report.html`."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, table in self._tables.items():
            write_text(Path(folder) / f"{name}.csv", csv_text(table))
        self.report(Path(folder) / "report.html")

    def _sections(self) -> list[Section]:
        first, *others = self._tables
        sections = [Section(self.title, [], self._tables[first].head(250), self.finding + self._cut(250))]
        sections += [Section(heading(name), [self._charts[name]], small=True) for name in self._charts]
        return sections + [
            Section(heading(name), [], self._tables[name], small=True)
            for name in others
            if name not in self._charts and len(self._tables[name]) <= _SHOWN_ROWS
        ]

    def _cut(self, rows: int) -> str:
        count = len(self._tables[self.tables[0]])
        return f" The table shows {rows} of its {count:,} rows." if count > rows else ""

    def _more(self) -> str:
        return f"More with table(name): {', '.join(self.tables[1:])}" if len(self._tables) > 1 else ""

    def __repr__(self) -> str:
        title = self.title + (f" ({SIMULATED.lower()})" if self.simulated else "")
        opening = f"{title}\n{wrapped(self.finding + self._cut(_SHOWN_ROWS))}"
        return "\n\n".join(filter(None, [opening, table_text(self.table().head(_SHOWN_ROWS)), wrapped(self._more())]))

    def _repr_html_(self) -> str:
        lines = [self.finding + self._cut(_SHOWN_ROWS), self._more()]
        return analysis_html(self.title, self.simulated, lines, self.table().head(_SHOWN_ROWS))
