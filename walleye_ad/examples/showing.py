"""How an example that compares models leaves its results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..io.files import csv_text
from ..report.html import Section
from ..report.text import SIMULATED, table_text, wrapped
from ..results.fit import Fit
from ..results.writing import fit_files, write_fit

_PRINTED_ROWS = 30


def publish(
    out: Path,
    fit: Fit,
    sections: Mapping[str, Section],
    summary: Mapping[str, Any] | None = None,
    more: Sequence[Section] = (),
) -> None:
    """Write one fit's usual files, with these sections opening its report, and print each section's table.

    The tables go to CSV files under the sections' keys.
    """
    shown, printed = list[Section](), [f"{SIMULATED}."] * fit.simulated + [*map(wrapped, fit.cautions)]
    for name, section in sections.items():
        assert section.table is not None
        shown += [replace(section, charts=()), *(Section("", [chart], small=True) for chart in section.charts)]
        body = table_text(section.table) if len(section.table) <= _PRINTED_ROWS else f"See {name}.csv."
        printed.append("\n".join(filter(None, [section.title, wrapped(section.text), body])))
    tables = {f"{name}.csv": csv_text(section.table) for name, section in sections.items()}  # type: ignore[arg-type]
    write_fit(fit, out, fit_files(fit, summary or {}, [*shown, *more]) | tables)
    print("\n\n".join([*printed, f"Open {out / 'report.html'}"]))
