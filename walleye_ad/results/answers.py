"""What a fit was made to find out, in sentences. They rest on its tables alone, so a saved fit has them too."""

from collections.abc import Callable

import pandas as pd

from ..labels import RESERVED
from ..report.plots import panel_title
from ..report.text import number, rounded
from .estimates import Estimates

# What models are fitted for, by preference.
_CHIEF = (
    *("abundance", "survival", "natural_mortality", "fishing_mortality", "exploitation", "distribution"),
    *("alpha", "beta", "shedding", "initial_retention", "reporting", "coefficient"),
)
_MOST_ANSWERS, _MOST_LISTED = 3, 3
_RECENT = 5  # years, over which a trend is told


def is_assessment(fit: Estimates) -> bool:
    return fit.quantities.keys() >= {"total_abundance", "abundance", "fishing_mortality"} and fit.results.is_built_in


def interval(row: pd.Series, scale: float = 1.0, unit: str = "") -> str:
    """In brackets after a space, or "" if there is none."""
    if not row["lower"] < row["upper"]:
        return ""
    return f" (95% interval {rounded(scale * row['lower'])}{unit} to {rounded(scale * row['upper'])}{unit})"


def trend(series: pd.DataFrame) -> str:
    """Of the last of some estimates by year."""
    values, back = series["estimate"].to_numpy(), min(_RECENT, len(series) - 1)
    if not back or not (values > 0).all():
        return ""

    def beside(other: float) -> str:
        change = values[-1] / other - 1
        if change >= 1:
            return f"{change + 1:.1f} times"
        return "about the same as" if abs(change) < 0.005 else f"{abs(change):.0%} {'above' if change > 0 else 'below'}"

    years = series["year"].tolist()
    return (
        f"That is {beside(values[-1 - back])} the number in {years[-1 - back]}, and {beside(values.mean())} the "
        f"average of {years[0]}-{years[-1]}."
    )


def _jump(fit: Estimates, total: pd.DataFrame) -> str:
    """A sentence, if the last year's recruits make up most of a sharp rise."""
    numbers = fit.table("abundance").groupby(["year", "age"])["estimate"].sum().unstack()
    if len(total) < 2:
        return ""
    recruits, (before, now) = numbers.to_numpy()[-1, 0], total["estimate"].iloc[-2:]
    if not (now > 1.5 * before and recruits > 0.5 * now):
        return ""
    year, age = numbers.index[-1], numbers.columns[0]
    return (
        f"The jump in {year} is one year class, that of {year - age}: its {rounded(recruits)} fish of age {age} are "
        f"{recruits / now:.0%} of the stock. It has been seen in only one year, so it is the least certain."
    )


def on_fishing(fit: Estimates) -> str:
    if "exploitation" not in fit.quantities:  # in a fit saved by release 1.0.0
        return ""
    rate, share = (fit.table(name).iloc[-1] for name in ("total_fishing_mortality", "exploitation"))
    return (
        f"In {rate['year']:.0f}, total F was {rounded(rate['estimate'])}{interval(rate)} at the most fished age, and "
        f"fishing killed {100 * share['estimate']:.2g}% of all the fish."
    )


def on_stock(fit: Estimates, written: Callable[[float], str] = number) -> list[str]:
    total, youngest = fit.table("total_abundance"), fit.table("abundance")["age"].min()
    last = total.iloc[-1]
    words = [
        f"At the start of {last['year']:.0f} there were {written(last['estimate'])} fish of age {youngest} and "
        f"older{interval(last)}.",
        trend(total),
    ]
    if "spawning_biomass" in fit.quantities:
        spawners = fit.table("spawning_biomass").iloc[-1]
        words.append(f"The spawning biomass was {rounded(spawners['estimate'])}{interval(spawners)}.")
    return [*filter(None, [" ".join(filter(None, words)), _jump(fit, total)])]


def chief(fit: Estimates) -> list[str]:
    """The quantities that the model is for."""
    varying = [name for name, kind in fit.quantities.items() if kind != "known"]
    if not fit.results.is_built_in:
        return sorted(varying, key=lambda name: fit.quantities[name] != "derived")[:_MOST_ANSWERS]
    return ([name for name in _CHIEF if name in varying] or varying)[:_MOST_ANSWERS]


def _on_quantity(fit: Estimates, name: str) -> str:
    table, caption = fit.table(name), fit.results.quantities[name].caption
    table = table[(table["se"] != 0) & table["estimate"].notna()]
    labels = [column for column in table.columns if column not in RESERVED and table[column].nunique() > 1]

    def told(position: int) -> str:
        row, place = table.iloc[position], panel_title(labels, [table[key].iloc[position] for key in labels])
        value = number(row["estimate"]) if abs(row["estimate"]) >= 1000 else rounded(row["estimate"])
        return f"{value}{interval(row)}{f' for {place}' * bool(place)}"

    if len(table) <= _MOST_LISTED:
        return f"{caption}: {'; '.join(map(told, range(len(table))))}." if len(table) else ""
    values = table["estimate"].to_numpy()
    return f"{caption}: the lowest is {told(int(values.argmin()))}, and the highest {told(int(values.argmax()))}."


def answers(fit: Estimates) -> list[str]:
    if is_assessment(fit):
        return [*filter(None, [*on_stock(fit), on_fishing(fit)])]
    return [*filter(None, (_on_quantity(fit, name) for name in chief(fit)))]
