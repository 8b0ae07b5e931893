"""The integrated Lake Erie fit, against TMB's two separate fits, and at twice the regions and years."""

import json
import sys
import time
from typing import Any

from peers import best_of, in_new_process, show, tmb, warm_up

SIZES = {"lake": "5 regions, 31 years", "regions": "10 regions", "years": "62 years"}


def doubled(model: Any, size: str) -> Any:
    """With a second lake beside the first, or the same years again. Then with data simulated from that."""
    import pandas as pd

    column, shift = {"regions": ("region", 5), "years": ("year", 31)}[size]
    tables = {
        name: pd.concat([table, table.assign(**{c: table[c] + shift for c in table if c.endswith(column)})])
        for name, table in model.data.items()
        if name not in ("double_tags", "reward_tags")
    }
    if size == "years":  # each cohort is followed for as long as the first were
        changes = {"last_return_year": 2038, "follow_up": 18, "first_year": None, "last_year": None}
    else:
        ages, sinks = {"age": [[2, 3, 4], [5, 6, 7]]}, (3, 5, 8, 10)
        apart = [{"where": {"region": one, "to_region": other}, "value": 0} for one, other in (LAKES, LAKES[::-1])]
        changes = {
            "regions": None,
            "natural_mortality": {
                "by": ["age", "region"],
                "groups": ages | {"region": [[1, 2], [3, 4], [6, 7], [8, 9]]},
            },
            "movement": [
                {"by": ["age"], "groups": ages},
                *apart,
                *({"where": {"region": each, "to_region": each}, "value": 1} for each in sinks),
            ],
        }
    return model.replace(**tables, **changes).fit(errors=False).simulate(seed=1)


LAKES = [1, 2, 3, 4, 5], [6, 7, 8, 9, 10]


def with_errors(model: Any) -> None:
    fit = model.fit()
    assert fit.converged, fit.status
    for name in ("natural_mortality", "abundance"):
        fit.table(name)


def measure(size: str) -> dict[str, float]:
    import walleye_ad as wa

    model = wa.datasets.model("integrated")
    model, began = model if size == "lake" else doubled(model, size), time.perf_counter()
    with_errors(model)
    first = time.perf_counter() - began
    warm_up(lambda: with_errors(model))
    return {
        "first": first,
        "seconds": best_of(5, lambda: with_errors(model)),
        "n": model.n_parameters,
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
        sys.exit()
    theirs = sum(tmb(case)["total"] for case in ("sca_berger", "brownie_erie"))
    found = {size: in_new_process(__file__, size) for size in SIZES}
    rows = [
        {
            "Size": SIZES[size],
            "Parameters": each["n"],
            "Fit with errors": f"{each['seconds']:.2f} s",
            "Growth": f"{each['seconds'] / found['lake']['seconds']:.1f}x",
            "Peak memory": f"{each['memory']:.2f} GB",
        }
        for size, each in found.items()
    ]
    show(
        f"TMB's two fits take {theirs:.2f} s ({theirs / found['lake']['seconds']:.1f}x). Our first takes "
        f"{found['lake']['first']:.0f} s.",
        rows,
    )
