"""A fit's estimates as a table of known values for another model, with or without their errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..engine.fitting import whole_covariance_factor
from ..errors import InputError, refuse_unknown
from ..io.digest import digest
from ..parameters.rules import Estimate, is_error
from .tables import Results


def with_errors(results: Results, table: pd.DataFrame, name: str, full: bool) -> pd.DataFrame:
    """The labels, `value`, and how far each value moves along each direction that is one standard error long."""
    solution = results.solution
    if (directions := whole_covariance_factor(results.design, solution)) is None:
        raise InputError("the fit has no standard errors to carry. Fit with errors=True.")
    layout = results.layout(name, full)
    changes = results.changes(name, directions, full)
    changes[:, table["se"].isna()] = 0  # on a boundary
    rest = np.sqrt(np.maximum(table["se"].fillna(0).to_numpy() ** 2 - (changes**2).sum(axis=0), 0))
    if (own := rest > 1e-4 * table["se"].to_numpy()).any():  # variance that is not the parameters'
        changes = np.vstack([changes, np.diag(rest)[own]])
    prefix = f"error_{digest(solution.theta)[:6]}"
    errors = pd.DataFrame({f"{prefix}_{number}": row for number, row in enumerate(changes, start=1)})
    return layout.frame().assign(value=table["estimate"]).join(errors)


def narrowed(table: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
    """The rows chosen, without the columns that choosing has made constant or the errors that move none of them."""
    labels = [column for column in table.columns if column != "value" and not is_error(column)]
    for column, levels in Estimate(where=where).where.items():
        refuse_unknown([column], labels, "dimension", "where")
        refuse_unknown(levels, table[column].unique().tolist(), column, "where")
        table = table[table[column].isin(levels)].drop(columns=[column] * (len(levels) == 1))
    idle = [column for column in table.columns if is_error(column) and not table[column].any()]
    return table.drop(columns=idle).reset_index(drop=True)
