"""How an example that compares models leaves its results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..io.files import csv_text, write_text
from ..report.html import Section
from ..report.text import SIMULATED, table_text, wrapped
from ..results.fit import Fit
from ..results.showing import write_fit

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
    shown, printed = list[Section](), [f"{SIMULATED}."] * fit.simulated
    for name, section in sections.items():
        assert section.table is not None
        shown += [replace(section, charts=()), *(Section("", [chart], small=True) for chart in section.charts)]
        body = table_text(section.table) if len(section.table) <= _PRINTED_ROWS else f"See {name}.csv."
        printed.append("\n".join(filter(None, [section.title, wrapped(section.text), body])))
    write_fit(fit, out, summary or {}, [*shown, *more])
    for name, section in sections.items():
        write_text(out / f"{name}.csv", csv_text(section.table))  # type: ignore[arg-type]
    print("\n\n".join([*printed, f"Open {out / 'report.html'}"]))
