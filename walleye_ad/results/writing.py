"""A fit's folder of results: its tables, its report, the saved fit, and a record of what it was made from."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..io.archive import archive_bytes
from ..io.digest import digest
from ..io.files import PathLike, csv_text
from ..io.folders import SUMMARY, csv_names, write_folder
from ..io.workbook import workbook_bytes
from ..report.html import Page, Section
from ..version import __version__
from .estimates import Estimates, as_json
from .saving import FIT_FORMAT, content_of
from .showing import page_of

SAVED_FIT, WORKBOOK, RECORD = "model.fit", "results.xlsx", "record.json"
Checksums = Iterable[tuple[Path, str]]


def recorded(value: Any) -> Any:
    """Settings as JSON, with a fingerprint in place of each table."""
    if isinstance(value, pd.DataFrame):
        return {"rows": len(value), "columns": [*map(str, value.columns)], "sha256": digest(value)}
    if isinstance(value, Mapping):
        return {str(key): recorded(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [*map(recorded, value)]
    value = value.item() if isinstance(value, np.generic) else value
    plain = value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value))
    return value if plain else str(value)


def _record(fit: Estimates, settings: Mapping[str, Any], checksums: Checksums) -> dict[str, Any]:
    from importlib.metadata import version

    files = dict([*fit.results.checksums, *checksums])
    try:
        shared = Path(os.path.commonpath([path.parent for path in files]))
        inputs = {path.relative_to(shared).as_posix(): mark for path, mark in files.items()}
    except ValueError:  # there are none, or they are on different drives
        inputs = {str(path): mark for path, mark in files.items()}
    return {
        "version": __version__,
        "libraries": {name: version(name) for name in ("jax", "jaxlib", "numpy", "pandas")},
        "simulated": fit.simulated,
        "input_sha256": inputs,
        "settings": recorded({**fit.results.written(), **settings}),
    }


def _about(fit: Estimates, page: Page) -> pd.DataFrame:
    assert not isinstance(page.lead, str)
    simulated = ["Simulated data. These results describe no real stock."] * fit.simulated
    lines = [*simulated, f"Status: {fit.status}", *page.lead.answers, *page.lead.notes]
    return pd.DataFrame({fit.title: [*map(str, lines), f"Made by walleye-ad {__version__}."]})


def fit_files(
    fit: Estimates,
    more: Mapping[str, Any],
    sections: Sequence[Section] | Page = (),
    tables: Mapping[str, pd.DataFrame] | None = None,
    settings: Mapping[str, Any] | None = None,
    checksums: Checksums = (),
) -> dict[str, str | bytes]:
    """By name. `more` joins the summary, `sections` open the report, and `tables` join the workbook."""
    own = {name: fit.table(name) for name in fit.quantities}
    own |= {f"residuals_{name}": fit.residuals(name) for name in fit.sources}
    files: dict[str, str | bytes] = dict(zip(csv_names(own), map(csv_text, own.values()), strict=True))
    renamed = {name: file for name, file in zip(own, files, strict=True) if file != f"{name}.csv"}
    summary = fit.to_dict() | as_json(more) | ({"files": renamed} if renamed else {})
    page = sections if isinstance(sections, Page) else page_of(fit, sections)
    sheets = {"About": _about(fit, page), **(tables or {})} | own
    return files | {
        SUMMARY: json.dumps(summary, indent=2, allow_nan=False) + "\n",
        RECORD: json.dumps(_record(fit, settings or {}, checksums), indent=2) + "\n",
        SAVED_FIT: archive_bytes(*FIT_FORMAT, content_of(fit)),
        WORKBOOK: workbook_bytes(sheets | {"likelihood": fit.components, "parameters": fit.parameters}),
        "report.html": page.html(),
    }


def write_fit(fit: Estimates, folder: PathLike, files: Mapping[str, str | bytes], adding: bool = False) -> None:
    write_folder(folder, "fit", files, fit.results.files, adding, fit.simulated)
