"""How often the interval for natural mortality covers the truth, when shedding and reporting are estimates."""

import sys

import numpy as np
import pandas as pd
from peers import DATASETS, show

import walleye_ad as wa

RETENTION = {"initial_retention": 0.95, "shedding": 0.28}
TRUTH = {"fishing_mortality": 0.2, "natural_mortality": 0.3}
REPORTING, CAUGHT = 0.35, 0.13
RELEASED = {"standard": 4425, "reward": 485}


def main(replicates: int) -> None:
    # Ohio's double tagging in Table 2.1 of Vandergoot (2014), and the western basin's reward study of 2000.
    ohio = pd.read_csv(DATASETS / "erie_shedding/recaptures.csv").query("agency == 'ODNR'")
    doubles = wa.TagShedding(
        recaptures=ohio, initial_retention=wa.Fixed(1, {"tag": "pit"}), shedding=wa.Fixed(0.03, {"tag": "pit"})
    )
    releases = pd.DataFrame({"year": range(1990, 2008), "released": 4000})
    tagging = wa.Brownie(releases=releases, fishing_mortality=wa.Estimate(by="year"), reporting=REPORTING, **RETENTION)
    random, found = (
        np.random.default_rng(1),
        {"Their true values": [], "Estimates, as known": [], "Estimates, with their errors": []},
    )
    for seed in range(replicates):
        shed = doubles.simulate(
            {name: wa.Fixed(value, {"tag": "jaw"}) for name, value in RETENTION.items()}, seed=seed
        ).fit()
        counts = {
            kind: [random.binomial(RELEASED[kind], CAUGHT * rate)]
            for kind, rate in (("standard", REPORTING), ("reward", 1))
        }
        reported = wa.TagReporting(
            returns=pd.DataFrame(counts | {f"{k}_released": n for k, n in RELEASED.items()})
        ).fit()
        model = tagging.simulate(TRUTH, seed=seed)
        for tables, errors in zip(found.values(), (None, False, True), strict=True):
            carried = {}
            if errors is not None:
                carried = {name: shed.carry(name, {"tag": "jaw"}, errors=errors) for name in RETENTION}
                carried["reporting"] = reported.carry("reporting", errors=errors)
            fit = model.replace(**carried).fit()
            tables.append(fit.table("natural_mortality").assign(converged=fit.converged))
    rows = []
    for name, tables in found.items():
        table = pd.concat(tables).query("converged")
        share = ((table["lower"] < TRUTH["natural_mortality"]) & (TRUTH["natural_mortality"] < table["upper"])).mean()
        rows.append({
            "Shedding and reporting": name,
            "Converged": len(table),
            "Mean M": f"{table['estimate'].mean():.3f}",
            "Its sd": f"{table['estimate'].std():.3f}",
            "Mean error given": f"{table['se'].mean():.3f}",
            "Coverage": f"{share:.1%} ± {np.sqrt(share * (1 - share) / len(table)):.1%}",
        })  # fmt: skip
    show(f"{replicates} simulated programmes, with a true M of {TRUTH['natural_mortality']}", rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
