"""Standardised indices of abundance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ..errors import InputError, counted, listing, refuse_unknown
from ..io.table import TableLike, column_name
from ..models.mixed.formula import read_survey
from ..models.mixed.model import MixedModel
from ..notes import caution, placed
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import check_level
from ..results.fit import Fit
from .reference import linear_predictor, own_errors, reference_rows
from .selection import select_terms

# The response and family of the part that says how many are caught.
_METHODS = {
    "delta_lognormal": ("log({})", "gaussian"),
    "delta_gamma": ("{}", "gamma"),
    "log_plus_one": ("log({} + 1)", "gaussian"),
    "poisson": ("{}", "poisson"),
    "negative_binomial": ("{}", "negative_binomial"),
}
_NOTHING = 1e-6  # of the highest index


@dataclass(frozen=True, eq=False, repr=False)
class SurveyIndex(Analysis):
    """A standardised index beside the nominal one. `fits` has its "amount" part, and for a delta model "presence"."""

    @property
    def converged(self) -> bool:
        """Whether every one of `fits` has."""
        return all(fit.converged for fit in self.fits.values())

    def for_sca(self, fleet: str = "survey", *, gaps: bool = False) -> pd.DataFrame:
        """The index as `wa.SCA` takes it, with `sd` on the log scale. A second column of `by` becomes `region`.

        That `sd` leaves out the error that all years share, which an assessment's catchability takes up.
        A row with no index above 0 is an error, unless `gaps` allows it to be left out.
        """
        if not self.converged:
            raise InputError(f"this index cannot be used. {self.finding}")
        table = self.table()
        labels = {name: column_name(name) for name in table.columns[: table.columns.get_loc("sets")]}
        others = [name for name, plain in labels.items() if plain != "year"]
        if len(others) > 1 or len(others) == len(labels):
            raise InputError(
                f"an assessment needs an index by year, or by year and a region, not by {listing(labels)}."
            )
        if (lacking := table["log_se"].isna()).any() and not gaps:
            rows = listing(" ".join(map(str, row)) for row in table.loc[lacking, list(labels)].to_numpy())
            raise InputError(f"there is no index above 0 for {rows}. Give gaps=True to leave them out.")
        table = table[~lacking].reset_index(drop=True)
        names = labels | dict.fromkeys(others, "region") | {"estimate": "index", "own_log_se": "sd"}
        return table[list(names)].rename(columns=names).assign(fleet=fleet)


def _parts(formula: str, data: TableLike, method: str, presence: str | None, simulated: bool) -> dict[str, MixedModel]:
    survey, (response, family) = read_survey(formula, data), _METHODS[method]
    right, caught = formula.split("~")[1], survey.response > 0
    if not caught.any():
        raise survey.table.fault(f"{survey.left} is never above 0.")
    if presence is not None and not method.startswith("delta"):
        raise InputError("presence goes with the delta methods.")
    if survey.offsets and method == "log_plus_one":
        raise InputError("log_plus_one cannot have an offset. Divide the catch by its effort first.")
    rows = survey.table.subset(caught) if method.startswith("delta") else survey.table
    amount = f"{response.format(survey.left)} ~{right}"
    models = {"amount": MixedModel(amount, rows, family, family == "gaussian", simulated=simulated)}
    if len(rows) < len(survey.table):
        terms = survey.written(list(survey.terms), survey.groups, offsets=False) if presence is None else presence
        present = f"I({survey.left} > 0) ~ {terms.split('~')[-1].strip()}"
        models["presence"] = MixedModel(present, survey.table, "binomial", simulated=simulated)
    return models


def _estimates(
    fits: Mapping[str, Fit], rows: pd.DataFrame, by: list[str], method: str, correction: str, level: float
) -> tuple[pd.DataFrame, np.ndarray]:
    """The index at these rows, and the changes in its log along each direction that is one standard error long."""
    centre, changes = linear_predictor(fits["amount"], rows, by)
    if _METHODS[method][1] == "gaussian" and correction != "none":
        residual = fits["amount"].table("residual_sd")["estimate"].item()
        centre = centre + (np.square(changes).sum(axis=0) if correction == "standard_error" else residual**2) / 2
    columns = {}
    if "presence" in fits:
        odds, doubts = linear_predictor(fits["presence"], rows, by)
        centre, changes = centre + np.log(expit(odds)), np.vstack([changes, expit(-odds) * doubts])
        columns["probability"] = expit(odds)
    error, added = np.linalg.norm(changes, axis=0), 1.0 * (method == "log_plus_one")
    reach = ndtri(0.5 + level / 2) * error
    lower, estimate, upper = (np.maximum(np.exp(centre + sign * reach) - added, 0.0) for sign in (-1, 0, 1))
    slope = np.exp(centre) / np.where(estimate > _NOTHING * np.nanmax(estimate, initial=0), estimate, np.nan)
    found = {
        "estimate": estimate,
        "se": np.exp(centre) * error,
        "lower": lower,
        "upper": upper,
        "log_se": slope * error,
    }
    return pd.DataFrame(found | columns), slope * changes


def _for_trends(
    table: pd.DataFrame, by: list[str], usual: pd.DataFrame, changes: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Each row's own error within its series; and whether the trend differs at the `usual` levels by more than that."""
    errors, differs = np.full(len(table), np.nan), False
    series = table.assign(all_=0).groupby(["all_", *(name for name in by if column_name(name) != "year")])
    for rows in series.indices.values():
        rows = rows[table["log_se"].notna().to_numpy()[rows] & np.isfinite(changes[:, rows]).all(axis=0)]
        if len(rows):
            errors[rows] = own_errors(changes[:, rows])
            gaps = np.log(table["estimate"] / usual["estimate"]).to_numpy()[rows]
            differs |= bool(np.mean(((gaps - gaps.mean()) / errors[rows]) ** 2) > 1)
    return np.where(np.isnan(errors) | np.isclose(errors, table["log_se"], 1e-9, 0), table["log_se"], errors), differs


@repeating_cautions
def standardise(
    formula: str,
    data: TableLike,
    by: str | Sequence[str] = "year",
    *,
    method: str = "delta_lognormal",
    presence: str | None = None,
    select: bool = False,
    at: Mapping[str, Any] | None = None,
    correction: Literal["standard_error", "residual_sd", "none"] = "standard_error",
    level: float = 0.95,
    simulated: bool = False,
) -> SurveyIndex:
    """An index of abundance from survey sets, free of the effects of when, where and how they were made.

    Args:
        formula: Such as `cpe ~ C(year) * basin + depth + (1 | year:week)`, with the catch rate itself on the left.
        data: A DataFrame or file with a row for each set, those that caught nothing included.
        by: The factors that the index is for, such as `["year", "basin"]`.
        method: "delta_lognormal", "delta_gamma", "log_plus_one", "poisson" or "negative_binomial".
        presence: The terms for the chance of a catch in a delta model, if they differ from those of `formula`.
        select: Whether to choose each part's terms first, by `wa.select_terms`.
        at: Values for the other variables. By default a number is at its mean, and a factor at its first level.
        correction: The s in exp(mean + s^2 / 2), for a model of logs: the mean's standard error, as in the paper;
            the residual sd, which gives the mean catch rate; or none.
        level: Of the limits.
        simulated: Whether the data are simulated, so that every output says so.
    """
    refuse_unknown([method], _METHODS, "method")
    refuse_unknown([correction], ["standard_error", "residual_sd", "none"], "correction")
    check_level(level)
    by, survey = [by] if isinstance(by, str) else list(by), read_survey(formula, data)
    refuse_unknown(by, sorted(survey.variables), "variable of the fixed terms", "by")
    models = _parts(formula, survey.table, method, presence, simulated)
    for model, name in product(models.values(), by):
        if name not in model.definition.data.categorical & model.definition.data.variables:
            raise InputError(
                f"an index by {name} needs it as a factor among the fixed terms of {model.formula}: write C({name})."
            )
    described = [survey, *(model.definition.data for model in models.values())]
    whole = [survey, *([models["presence"].definition.data] if "presence" in models else [])]
    sets = pd.DataFrame({name: each.frame[name] for each in whole for name in sorted(each.variables)})
    counts = sets[by].assign(catch=survey.response, effort=np.exp(survey.offset), positive=survey.response > 0)
    table = counts.groupby(by, as_index=False).agg(
        sets=("catch", "size"), **{n: (n, "sum") for n in ("positive", "catch", "effort")}
    )
    nominal = table.pop("catch") / table.pop("effort")
    factors = frozenset().union(*(each.categorical for each in described))
    rows = reference_rows(table[by], sets, models["amount"].definition.data.frame, factors, at or {})
    selections = {part: select_terms(model, by) for part, model in models.items()} if select else {}
    fits = {part: (select and selections[part].fit) or model.fit() for part, model in models.items()}
    table = table.join(_estimates(fits, rows, by, method, correction, level)[0])
    # Where nothing was caught, the other cells may still give an estimate.
    empty = ((table["positive"] == 0) & table["estimate"].isna()) | (
        table["estimate"] <= _NOTHING * table["estimate"].max()
    )
    table.loc[empty, ["estimate", "se", "lower", "upper", "log_se"]] = [0.0, np.nan, np.nan, np.nan, np.nan]
    table = table.assign(nominal=nominal, ratio=nominal / table["estimate"].replace(0, np.nan))
    usual = reference_rows(table[by], sets, models["amount"].definition.data.frame, factors, at or {}, commonest=True)
    table["own_log_se"], differs = _for_trends(table, by, *_estimates(fits, usual, by, method, correction, level))
    cautions = [note for part, fit in fits.items() for note in placed(fit.cautions, f"the {part} part")]
    if differs:
        levels = {
            name: usual[name].tolist()[0] for name in usual if name in factors and not usual[name].equals(rows[name])
        }
        doubt = "the trend of the index depends on the levels that it is taken at, which are only the first by name."
        cautions.append(caution(doubt, f"Choose them, as in at={levels}."))
    used = frozenset().union(*(fit.model.definition.data.variables for fit in fits.values()))
    held = {name: rows[name].unique() for name in rows if name not in by and name in used}
    words = [
        f"{name} {listing(f'{v:.4g}' if isinstance(v, float) else v for v in values)}" for name, values in held.items()
    ]
    finding = [f"The index is at {'; '.join(words)}."] * bool(words) + list(survey.notes)
    finding += [f"The {part} part {fit.status.removesuffix('.')}." for part, fit in fits.items() if fit.converged]
    if method.startswith("delta") and "presence" not in fits:
        finding.append("Every set caught something, so there is no presence part.")
    for bad, cause in (
        (empty, "caught too little for an index above 0, and so have 0 with no error"),
        (table["estimate"].isna(), "cannot be told from the other terms, and so have no index"),
    ):
        if bad.any():
            finding.append(f"{counted(bad.sum(), 'row')} of the table {cause}.")
    tables = {"index": table} | {
        f"{name}_{part}": each.table(name) for part, each in selections.items() for name in each.tables
    }
    return SurveyIndex(
        f"Standardised index ({method.replace('_', ' ')})",
        " ".join(finding),
        simulated,
        tables,
        _charts(table, by, survey.left, level),
        fits,
        cautions=tuple(cautions),
    )


def _charts(table: pd.DataFrame, by: list[str], response: str, level: float) -> dict:
    labels = table[by].rename(columns=column_name)

    def bare(values: pd.Series) -> pd.DataFrame:
        return labels.assign(estimate=values, se=0.0, lower=np.nan, upper=np.nan)

    scale = table["estimate"].mean() / table["nominal"].mean()
    both = {
        "standardised": labels.join(table[["estimate", "lower", "upper"]]),
        "nominal, scaled to the same mean": bare(table["nominal"] * scale),
    }
    ratio = overlays.overlaid(
        {"nominal / standardised": bare(table["ratio"])},
        "Ratio",
        note="A trend means that the two indices tell different stories.",
    )
    return {
        "index": overlays.overlaid(both, f"Index of {response}", note=f"The band is the {100 * level:g}% interval."),
        "ratio": ratio,
    }
