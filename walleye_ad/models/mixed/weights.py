"""What a column of weights means in each family. It is as in R's `lm` and `glm`."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from .formula import Regression, column_for


def weighted(data: Regression, weights: object, family: str) -> tuple[Regression, np.ndarray | None]:
    """The data with a note of that meaning, and the weights unless they have become numbers of trials."""
    if weights is None:
        return data, None
    if not isinstance(weights, str):
        raise InputError("weights must be the name of a column of the data.", word="weights")
    table, y = data.table, data.response
    values = table.numbers(column := column_for(table, weights), empty=False)
    table.refuse(values == 0, f"{column} is 0. Leave the row out instead.")
    if family == "binomial" and data.trials is None and ((y % 1 != 0).any() or (values % 1 == 0).all()):
        successes = y * values
        table.refuse(
            (np.abs(successes - successes.round()) > 0.01 + 5e-4 * values) | (values % 1 != 0),
            lambda row: f"{data.left} is {y[row]:g}, which is no whole number of successes in {values[row]:g} trials.",
        )
        note = f"The response is a share, and {column} is its number of trials."
        return replace(data, response=successes.round(), trials=values, notes=(*data.notes, note)), None
    note = (
        f"Each row's variance is divided by its {column}."
        if family == "gaussian"
        else f"Each row counts as {column} rows."
    )
    return replace(data, notes=(*data.notes, note)), values
