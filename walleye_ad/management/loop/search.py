"""The setting of a rule that takes the most within a limit on risk."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, amount, refuse_unknown
from ...io.files import PathLike
from ...report.text import number
from ...results.analysis import Analysis
from ...studies.study import combinations
from .closed_loop import ClosedLoop
from .measures import MEASURES
from .operating import OperatingModel
from .results import LoopResults


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RuleSearch(Analysis):
    """An analysis that chooses.

    Attributes:
        best: The winner's parameters, or None if no candidate kept within the risk.
        confirmed: Whether it also did so on fresh random numbers.
    """

    best: Mapping[str, Any] | None
    confirmed: bool


def _means(results: LoopResults, measures: Sequence[str]) -> pd.DataFrame:
    summary = results.summary().set_index(["measure", "procedure"])
    pairs = [(name, suffix) for name in measures for suffix in ("", "_mc_se")]
    table = pd.DataFrame({name + suffix: summary.xs(name)["mean" + suffix] for name, suffix in pairs})
    counts = results.performance().groupby("procedure")[["assessments", "converged_assessments"]].sum()
    return table.join(counts).loc[list(results.procedures)].reset_index(drop=True)


def search_rule(
    operating: OperatingModel,
    procedure: Callable[..., Any],
    parameters: Mapping[str, Sequence],
    *,
    limit: float,
    most_risk: float,
    risk: str = "low_abundance",
    gain: str = "harvest",
    years: int = 50,
    replicates: int = 100,
    seed: int = 1,
    folder: PathLike | None = None,
    **running: Any,
) -> RuleSearch:
    """Try every combination of a rule's parameters, and then the best of them again on fresh random numbers.

    The winner of a search is partly the luckiest, so report the second run's figures.

    Args:
        operating: As for `ClosedLoop`, like `limit`, `years` and `replicates`.
        procedure: Called with each combination by name, it gives a `Procedure` or a rule.
        parameters: The levels of each, as in `{"top": [0.3, 0.4, 0.5]}`.
        most_risk: The highest mean of `risk` that is acceptable. For the two low measures, a percentage of years.
        risk: A measure to hold down.
        gain: The measure to make the most of.
        seed: That of the search. The confirmation has the next.
        folder: A folder, in which both runs can be resumed.
        running: The other arguments of `ClosedLoop.run`.
    """
    refuse_unknown([risk], [name for name, each in MEASURES.items() if not each.more_is_better], "risk")
    refuse_unknown([gain], [name for name, each in MEASURES.items() if each.more_is_better], "gain")
    most_risk = amount(most_risk, "most_risk")
    if not (isinstance(parameters, Mapping) and parameters):
        raise InputError('parameters must give the levels of each, as in {"top": [0.3, 0.4, 0.5]}.')
    grid = combinations(parameters, "parameters", [gain, risk, "within_risk"])
    names = [", ".join(f"{name}={level}" for name, level in each.items()) for each in grid]

    def run(chosen: Sequence[int], stage: str, seed: int) -> LoopResults:
        procedures = {names[each]: procedure(**grid[each]) for each in chosen}
        loop = ClosedLoop(operating, procedures, limit=limit, years=years, replicates=replicates, seed=seed)
        return loop.run(None if folder is None else Path(folder) / stage, **running)

    tried = run(range(len(grid)), "search", seed)
    candidates = pd.DataFrame(grid).join(_means(tried, [gain, risk]))
    candidates["within_risk"] = candidates[risk] <= most_risk
    tables, charts = {"candidates": candidates}, {"candidates": tried.trade_off_chart(gain, risk)}
    best, confirmed = None, False
    finding = (
        f"None of {len(grid)} candidates keeps {risk} to {most_risk:g}; the least is {candidates[risk].min():.3g}."
    )
    if candidates["within_risk"].any():
        winner = int(candidates[gain].where(candidates["within_risk"]).argmax())
        best, fresh = grid[winner], _means(run([winner], "confirmation", seed + 1), [gain, risk])
        both = pd.concat([candidates.loc[[winner], fresh.columns], fresh], ignore_index=True)
        tables = {"winner": pd.DataFrame({"run": ["search", "confirmation"], **best}).join(both)} | tables
        found, error = fresh[risk].item(), fresh[f"{risk}_mc_se"].item()
        confirmed = bool(found <= most_risk)
        finding = (
            f"Of {len(grid)} candidates, {names[winner]} has the most {gain} with {risk} at or under "
            f"{most_risk:g}. On fresh "
            f"random numbers its {gain} is {number(fresh[gain].item())} and its {risk} {found:.3g} (Monte Carlo error "
            f"{error:.2g}), so it is {'confirmed' if confirmed else 'NOT confirmed'}"
            + (
                "."
                if abs(found - most_risk) > 2 * error
                else ", though by less than two errors. More replicates would tell."
            )
        )
        edges = [
            n
            for n, levels in parameters.items()
            if len(levels) > 2 and not isinstance(best[n], str) and best[n] in (min(levels), max(levels))
        ]
        finding += "".join(f" Its {name} is at the end of those tried." for name in edges)
    return RuleSearch(
        "Search of a rule's parameters",
        " ".join([finding, *operating.notes]),
        True,
        tables,
        charts,
        best=best,
        confirmed=confirmed,
        cautions=operating.cautions,
    )
