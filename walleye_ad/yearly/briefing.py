"""The sentences and charts with which an assessment answers a manager."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..management.advice import Advice
from ..report import overlays, plots
from ..report.chart import COLOURS, INK, Axis, Chart, Mark, Panel
from ..report.html import Section
from ..report.text import Foremost, rounded
from ..results.analysis import Analysis
from ..results.answers import interval, on_fishing
from ..results.fit import Fit
from .policy import Applied

_NOTABLE_RHO = 0.15


def _chance(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def on_status(fit: Fit, applied: Applied, advice: Advice | None) -> str:
    if (reference := applied.reference(advice)) is None:
        return on_fishing(fit)
    (name, rate), last = reference, fit.table("total_fishing_mortality").iloc[-1]
    side = "above" if last["estimate"] > rate else "below"
    doubt = ", though its interval spans that" * bool(last["lower"] < rate < last["upper"])
    return f"{on_fishing(fit)} That F is {side} {name} ({rounded(rate)}){doubt}."


def on_advice(applied: Applied, advice: Advice | None) -> list[str]:
    if advice is None:
        return ['No harvest is advised, as there is no rule. Add a section [advice], with one such as rule = "F40%".']
    table, first_age = advice.table().set_index("quantity"), advice.table("at_age")["age"].iloc[0]
    harvest, risk = table.loc[["allowable_harvest"]].iloc[0], advice.table("risk")["chance_below"].iloc[-1]
    allowed = f"The allowable harvest for {advice.year} is {rounded(advice.allowable_harvest)} fish{interval(harvest)}."
    words = [
        f"That follows from {applied.rule_in_words}, and is an F of {rounded(advice.fishing_mortality)} on "
        f"{rounded(advice.abundance)} fish of age {first_age} and older."
    ]
    if advice.harvest_weight is not None:
        words.append(f"It would weigh {rounded(advice.harvest_weight)}, in the unit of the weights at age.")
    if "shares" in advice.tables:
        parts = advice.table("shares")[["jurisdiction", "allowable_harvest"]].to_numpy()
        words.append(f"The shares are {', '.join(f'{name} {rounded(fish)}' for name, fish in parts)}.")
    if np.isfinite(risk):
        limit = "the limit of" if applied.policy["limit"] else "its lowest yet,"
        words.append(
            f"If it is taken, the chance that the stock is under {limit} {rounded(applied.limit)} fish"
            f"{',' * (not applied.policy['limit'])} in {advice.year + 1} is {_chance(risk)}."
        )
    if advice.shortfall:
        words.append(f"The rule's quota is {rounded(advice.shortfall)} more, which the stock cannot yield.")
    return [Foremost(allowed), " ".join(words)]


def on_peels(diagnostics: Mapping[str, Analysis]) -> str:
    if "retrospective" not in diagnostics:
        return ""
    rho = diagnostics["retrospective"].table().query("quantity == 'total_abundance'")["rho"]
    if not (rho.abs() > _NOTABLE_RHO).any():
        return ""
    return (
        f"In recent years this model's latest abundance has been about {abs(rho.item()):.0%} too "
        f"{'high' if rho.item() > 0 else 'low'}, judged by later data (Mohn's rho)."
    )


def opening_charts(applied: Applied, advice: Advice | None, projections: Analysis) -> list[Chart]:
    """The stock, run on under the first option, and F against its reference."""
    history, paths = applied.stock.history(), projections.table("trajectories")
    option = paths["option"].iloc[0]
    rows = paths[(paths["option"] == option) & (paths["quantity"] == "abundance")]
    caption = "Abundance (fish)" if advice is None else f"Fish of age {advice.table('at_age')['age'].iloc[0]} and older"
    ahead = overlays.overlaid({option: rows[["year", "estimate", "lower", "upper"]]}, caption)
    limit = "limit" if applied.policy["limit"] else "lowest yet"
    fishing = plots.quantity(history["fishing_mortality"], "Total F (per year)")
    if (reference := applied.reference(advice)) is not None:
        fishing = overlays.after(fishing, None, reference[1], reference[0])
    return [overlays.after(ahead, history["abundance"], applied.limit, limit), fishing]


def status_sections(applied: Applied, advice: Advice | None) -> list[Section]:
    """Each year's F against its stock, both over their references."""
    if (reference := applied.reference(advice)) is None or applied.points is None:
        return []
    history, (name, rate) = applied.stock.history(), reference
    target = applied.points.table().query("point == @name and quantity == 'spawning_biomass' and estimate > 0")
    if len(target) and "spawning_biomass" in history:
        size, label = (
            history["spawning_biomass"]["estimate"] / target["estimate"].item(),
            f"Spawning biomass over that at {name}",
        )
    else:
        size = history["abundance"]["estimate"] / applied.limit
        label = f"Abundance over {'the limit' if applied.policy['limit'] else 'its lowest'}"
    years, x, y = (
        history["fishing_mortality"]["year"],
        size.to_numpy(),
        history["fishing_mortality"]["estimate"].to_numpy() / rate,
    )
    right, top = 1.05 * max(x.max(), 1.5), 1.05 * max(y.max(), 1.5)
    marks = [
        Mark("band", np.array([1, right]), np.zeros(2), COLOURS[2], np.ones(2)),
        Mark("band", np.array([0.0, 1]), np.ones(2), COLOURS[1], np.full(2, top)),
        Mark("line", x, y, plots.GREY),
        Mark("points", x, y, INK),
        Mark("points", x[:1], y[:1], COLOURS[0]),
        Mark("points", x[-1:], y[-1:], COLOURS[1]),
    ]
    legend = [(str(years.iloc[0]), COLOURS[0], "points"), (str(years.iloc[-1]), COLOURS[1], "points")]
    note = (
        "The line joins the years. At the lower right fishing is light and the stock large; at the upper left, neither."
    )
    chart = Chart(Axis(label, from_zero=True), Axis(f"Total F over {name}", from_zero=True), [Panel("", marks)], legend)
    return [Section("Fishing against the size of the stock", [replace(chart, note=note)])]
