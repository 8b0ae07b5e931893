"""A fit in ADMB's terms: blocks of parameters on their scales of estimation, and then derived values."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..engine.curvature.delta import map_changes, realised_changes
from ..engine.fitting import whole_covariance_factor
from ..errors import InputError, counted, listing, refuse_unknown
from ..io.files import PathLike
from ..io.folders import write_folder
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit
from .admb_files import read_par, read_std

_MOST_ROWS = 4000  # of a .cor file, which then has 64 MB


def _rows(fit: Fit, derived: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The rows of a .std file, with what each is, and its change along each direction of the covariance."""
    results, solution, space = fit.results, fit.results.solution, fit.results.design.space
    blocks, spread = space.blocks(), whole_covariance_factor(results.design, solution)
    entries, values = np.concatenate([np.zeros(0, int), *blocks.values()]), space.realised(solution.theta)
    names = [space.block_name(name) for name, each in blocks.items() for _ in each]
    parts = [pd.DataFrame({"name": names, "parameter": space.names(entries), "estimate": values[entries]})]
    changes = []
    if spread is not None:
        changes.append(map_changes(realised_changes, space, solution.theta, spread)[:, entries])
        parts[0]["se"] = np.where(solution.active_bounds[entries] == 0, np.linalg.norm(changes[0], axis=0), np.nan)
    for name in derived:
        table, layout = fit.table(name), results.layout(name, False)
        labels = [f"{name}[{layout.describe(cell)}]" if layout.shown else name for cell in layout.rows]
        parts.append(table[["estimate", "se"]].assign(name=name, parameter=labels))
        changes += [] if spread is None else [results.changes(name, spread, False)]
    table = pd.concat(parts, ignore_index=True).reindex(columns=["name", "parameter", "estimate", "se"])
    return table.assign(element=table.groupby("name").cumcount() + 1), np.hstack(changes) if changes else None


def _line(values: np.ndarray) -> str:
    return "".join(f" {value:.12g}" for value in np.ravel(values))


def _report(fit: Fit) -> str:
    """Every quantity on its natural scale, with a line for each combination of all its labels but the last."""
    lines = []
    for name in fit.quantities:
        grid = fit.results.layout(name, False).grid()
        order = np.full(grid.max() + 2, np.nan)
        order[fit.results.layout(name, False).rows] = fit.table(name)["estimate"]
        rows = order[grid].reshape(-1, grid.shape[-1] if grid.ndim else 1)
        lines += [f"# {name}", *map(_line, rows)]
    return "\n".join([*lines, *["# simulated_data\n 1"] * fit.simulated, ""])


def admb_files(fit: Fit, stem: str, derived: Sequence[str] | None = None) -> dict[str, str]:
    """The text of each, by name."""
    layouts = {name: fit.results.layout(name, False) for name, kind in fit.quantities.items() if kind == "derived"}
    derived = [name for name, each in layouts.items() if len(each.shown) < 2] if derived is None else list(derived)
    refuse_unknown(derived, layouts, "derived quantity")
    table, changes = _rows(fit, derived)
    if len(table) > _MOST_ROWS:
        raise InputError(f"a .cor file of {len(table):,} rows is over the limit of {_MOST_ROWS:,}. Give fewer derived.")
    header = (
        f"# Number of parameters = {fit.n_parameters} Objective function value = {fit.objective:.12g}  "
        f"Maximum gradient component = {fit.max_gradient:.6g}{' (simulated data)' * fit.simulated}"
    )
    blocks = table[~table["name"].isin(derived)].groupby("name", sort=False)["estimate"]
    texts = {
        "par": "\n".join([header, *(f"# {name}:\n{_line(each.to_numpy())}" for name, each in blocks), ""]),
        "rep": _report(fit),
    }
    if fit.converged and changes is not None:
        width = max(map(len, ["name", *table["name"]]))
        top = f" index   {'name':{width}}   value      std.dev"
        rows = [
            f" {n:5d}   {name:{width}} {value: .4e} {se:.4e}"
            for n, (name, value, se) in enumerate(table[["name", "estimate", "se"]].to_numpy(), 1)
        ]
        unit = changes / np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
        correlations = unit.T @ unit
        np.fill_diagonal(correlations, 1.0)
        covariance = fit.covariance.dropna(how="all").dropna(how="all", axis=1).to_numpy()
        texts["std"] = "\n".join([top, *rows, ""])
        texts["cor"] = "\n".join([
            f" The logarithm of the determinant of the hessian = {-np.linalg.slogdet(covariance)[1]:.6g}",
            top + "".join(f"{n:8d}" for n in range(1, len(rows) + 1)),
            *(row + " " + "".join(f"{r:8.4f}" for r in correlations[n, : n + 1]) for n, row in enumerate(rows)),
            "",
        ])  # fmt: skip
    else:
        warnings.warn(f"No .std or .cor is written, so any that remain are old. Status: {fit.status}", stacklevel=3)
    return {f"{stem}.{suffix}": text for suffix, text in texts.items()}


def write(fit: Fit, stem: PathLike, *, derived: Sequence[str] | None = None) -> None:
    """Write `stem.par`, `.rep`, `.std` and `.cor`. The last two need a converged fit with errors, as in ADMB.

    A block is a quantity's parameters in the order of its table, on their scale of estimation, which a prefix such
    as `log_` shows. `derived` are the quantities to follow them; by default those with at most one dimension.
    """
    name = Path(stem).name
    write_folder(Path(stem).parent, f"ADMB's {name}", admb_files(fit, name, derived), fit.results.files)


def _beside(stem: Path, suffix: str) -> Path:
    """With its suffix in either case."""
    lower, upper = (stem.with_name(f"{stem.name}.{each}") for each in (suffix, suffix.upper()))
    return upper if upper.exists() and not lower.exists() else lower


@repeating_cautions
def compare(fit: Fit, stem: PathLike, *, names: Mapping[str, str] | None = None) -> Analysis:
    """Set a fit beside the ADMB run in `stem.par` and `stem.std`, parameter by parameter.

    Blocks match by name, as `write` gives them. `names` turns ADMB's into those, as in `{"logq": "log_catchability"}`.
    """
    stem = Path(stem).with_suffix("") if Path(stem).suffix.lower() in (".par", ".std") else Path(stem)
    par, names, std = read_par(_beside(stem, "par")), dict(names or {}), _beside(stem, "std")
    rows = [(name, n, value) for name, values in par.items() for n, value in enumerate(values.ravel(), start=1)]
    theirs = pd.DataFrame(rows, columns=["name", "element", "admb"])
    if std.exists():  # a block that is partly fixed has fewer rows there, so its errors cannot be placed
        errors = read_std(std).rename(columns={"se": "admb_se"})
        whole = errors.groupby("name")["element"].transform("size") == errors["name"].map(theirs["name"].value_counts())
        theirs = theirs.merge(errors[whole | ~errors["name"].isin(par)], how="outer")
        theirs["admb"] = theirs["admb"].fillna(theirs.pop("estimate"))
    refuse_unknown(names, theirs["name"].unique().tolist(), "name in the ADMB run")
    theirs = theirs.reindex(columns=["name", "element", "admb", "admb_se"]).replace({"name": names})
    ours = _rows(fit, [n for n in theirs["name"].unique() if fit.quantities.get(n) == "derived"])[0]
    mine, others = (each["name"].value_counts(sort=False) for each in (ours, theirs))
    for name in (name for name in mine.index.intersection(others.index) if mine[name] != others[name]):
        raise InputError(f"{name} has {counted(others[name], 'value')} in the ADMB run, and {mine[name]} in this fit.")
    if (table := ours.merge(theirs)).empty:
        raise InputError(
            f"no name is in both. ADMB's are {listing(others.index)}, and this fit's {listing(mine.index)}. "
            "Give names=."
        )
    scale = table["admb_se"].where(table["admb_se"] > 0, table["se"]).replace(0, np.nan)
    table = table.assign(difference=table["estimate"] - table["admb"])
    table = table.assign(
        in_errors=table["difference"] / scale, se_ratio=table["se"] / table["admb_se"].replace(0, np.nan)
    )
    finding = [] if fit.converged else [f"This fit has {fit.status}"]
    finding += (
        [f"The objective is {fit.objective:.6g}, and ADMB's {par.objective:.6g}; a constant may part them."]
        if par.objective is not None
        else []
    )
    key, unit = ("in_errors", " standard errors") if table["in_errors"].notna().any() else ("difference", "")
    finding.append(
        f"Of {counted(len(table), 'value')}, {table['parameter'].iloc[table[key].abs().argmax()]} differs most, by "
        f"{table[key].abs().max():.2g}{unit}."
    )
    if table["se_ratio"].notna().any():
        finding.append(f"The errors are {table['se_ratio'].min():.3f} to {table['se_ratio'].max():.3f} times ADMB's.")
    for whose, alone in (
        ("ADMB's run", others.index.difference(mine.index)),
        ("this fit", mine.index.difference(others.index)),
    ):
        finding += [f"Only in {whose}, and so not compared: {listing(alone)}."] * (len(alone) > 0)
    chart = overlays.curves(
        np.arange(len(table)) + 1,
        {"this fit less ADMB": table[key]},
        "Row of the table",
        f"Difference{' in' * bool(unit)}{unit}",
        level=0,
        whole=True,
    )
    shown = table[["parameter", "estimate", "admb", "difference", "in_errors", "se", "admb_se", "se_ratio"]]
    return Analysis(
        "This fit and ADMB's", " ".join(finding), fit.simulated, {"parameters": shown}, {"differences": chart}
    )
