"""Whether a population was closed."""

import numpy as np
import pandas as pd

from ..errors import InputError, whole_number
from ..models.capture_histories.closure import OPEN, shuffled_spans
from ..models.capture_histories.definition import HistoriesDefinition
from ..notes import caution
from ..report.chart import INK, Axis, Chart, Mark, Panel
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit


@repeating_cautions
def closure(fit: Fit, *, seed: int = 1) -> Analysis:
    """Test a `wa.CaptureHistories` fit for deaths, emigration and recruitment.

    In an open population an animal's first and last captures lie closer together than chance would put them (Otis and
    others 1978). Chance here keeps the total of every animal and of every occasion, so differences among either do
    not mislead it. A response to capture can.
    """
    if not isinstance(definition := fit.model.definition, HistoriesDefinition):
        raise InputError("the test of closure is for a fit of wa.CaptureHistories.")
    seen, due = shuffled_spans(definition.histories, 2000, whole_number(seed, "seed"))
    if not due.std():
        raise InputError("closure cannot be tested without four occasions or more, and several recaptures.")
    p_value = (1 + (due <= seen).sum()) / (1 + len(due))
    row = {"mean_span": seen, "if_closed": due.mean(), "z": (seen - due.mean()) / due.std(), "p_value": p_value}
    finding = (
        f"An animal's first and last captures are {seen:.2f} occasions apart on average, against {due.mean():.2f} in a "
        f"closed population (p = {p_value:.2g})."
    )
    shares = np.linspace(0, 1, len(due))
    marks = [Mark("line", np.sort(due), shares), Mark("line", np.full(2, seen), shares[[0, -1]], INK)]
    note = "The curve is for shuffled histories, and the upright line for the real ones."
    chart = Chart(Axis("Mean span (occasions)"), Axis("Share of shuffles with less"), [Panel("", marks)], note=note)
    cautions = (caution(*OPEN),) * bool(p_value < 0.01)
    return Analysis(
        "Test of closure", finding, fit.simulated, {"test": pd.DataFrame([row])}, {"spans": chart}, cautions=cautions
    )
