"""Words, tables and charts, shown in a terminal, a notebook or a report."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from ..notes import Note, without
from .chart import Chart
from .html import Section, analysis_html, heading
from .text import SIMULATED, table_text, wrapped

_SHOWN_ROWS = 40


@dataclass(frozen=True)
class Findings:
    title: str
    finding: str
    simulated: bool
    tables: Mapping[str, pd.DataFrame]  # the first sums up
    charts: Mapping[str, Chart]
    cautions: Sequence[Note] = ()  # the finding ends with these

    @property
    def _first(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def _words(self, rows: int) -> str:
        return without(self.finding, self.cautions) + self._cut(rows)

    def sections(self, said: Container[Note] = ()) -> list[Section]:
        """`said` are Cautions that the page shows already."""
        _, *others = self.tables
        new = [note for note in self.cautions if note not in said]
        sections = [Section(self.title, [], self._first.head(250), self._words(250), cautions=new)]
        sections += [Section(heading(name), [self.charts[name]], small=True) for name in self.charts]
        return sections + [
            Section(heading(name), [], self.tables[name], small=True)
            for name in others
            if name not in self.charts and len(self.tables[name]) <= _SHOWN_ROWS
        ]

    def _cut(self, rows: int) -> str:
        count = len(self._first)
        return f" The table shows {rows} of its {count:,} rows." if count > rows else ""

    def _more(self) -> str:
        return f"More with table(name): {', '.join(list(self.tables)[1:])}" if len(self.tables) > 1 else ""

    def text(self) -> str:
        title = self.title + (f" ({SIMULATED.lower()})" if self.simulated else "")
        opening = "\n".join([title, *map(wrapped, [self._words(_SHOWN_ROWS), *self.cautions])])
        return "\n\n".join(filter(None, [opening, table_text(self._first.head(_SHOWN_ROWS)), wrapped(self._more())]))

    def html(self) -> str:
        lines = [self._words(_SHOWN_ROWS), self._more()]
        return analysis_html(self.title, self.simulated, lines, self.cautions, self._first.head(_SHOWN_ROWS))


class HasFindings(Protocol):
    """What a fit's report can include: an analysis, or a posterior."""

    @property
    def findings(self) -> Findings: ...
