"""The crossed Pacific cod models against glmmTMB, at their own size and at ten times the rows and levels."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from peers import HERE, SHARED, best_of, in_new_process, run, show, warm_up

TOWS = SHARED / "data/surveys/pcod_trawl/tows.csv"
TERMS = "0 + factor(year) + depth_scaled + I(depth_scaled^2) + (1 | block) + (1 | year_stratum)"
MODELS = {
    "Binomial": (f"present ~ {TERMS}", "binomial", False),
    "Lognormal": (f"log(density) ~ {TERMS}", "gaussian", False),
    "Lognormal, REML": (f"log(density) ~ {TERMS}", "gaussian", True),
}


def tenfold(tows: pd.DataFrame) -> pd.DataFrame:
    """Simulated tows. Each of ten copies has blocks of its own, and strata are shuffled so that all are crossed."""
    random = np.random.default_rng(1)
    rows = pd.concat([tows.assign(block=tows["block"] + f"_{copy}") for copy in range(10)], ignore_index=True)
    rows["year_stratum"] += "_" + pd.Series(random.integers(10, size=len(rows))).astype(str)

    def effects() -> np.ndarray:
        codes = (pd.factorize(rows[name])[0] for name in ("block", "year_stratum"))
        return sum(random.normal(0, sd, code.max() + 1)[code] for sd, code in zip((0.8, 0.3), codes, strict=True))

    depth = -0.5 * rows["depth_scaled"] - 0.6 * rows["depth_scaled"] ** 2
    rows["present"] = 1 * (random.logistic(size=len(rows)) < 0.5 + 2 * depth + effects())
    return rows.assign(density=rows["present"] * np.exp(random.normal(3.5 + depth + effects() / 2, 1.3)))


def ours(path: str, name: str, runs: str) -> None:
    import walleye_ad as wa

    data, (formula, family, reml) = pd.read_csv(path), MODELS[name]

    def fitted() -> wa.Fit:
        fit = wa.MixedModel(formula, data, family, reml).fit()
        assert fit.converged, fit.status
        fit.table("coefficient")
        return fit

    began, fit = time.perf_counter(), fitted()
    first = time.perf_counter() - began
    warm_up(fitted)
    print(json.dumps({"first": first, "seconds": best_of(int(runs), fitted), "log_likelihood": fit.log_likelihood}))


def main() -> None:
    if not TOWS.exists():
        sys.exit(f"The survey belongs to others, and is read from {TOWS}.")
    rows, tows = [], pd.read_csv(TOWS)
    for data, runs in ((tows, 5), (tenfold(tows), 2)):
        for name, (formula, family, reml) in MODELS.items():
            used = data if family == "binomial" else data.query("present == 1")
            with tempfile.TemporaryDirectory() as folder:
                used.to_csv(path := Path(folder) / "tows.csv", index=False)
                output, _, memory = run(["Rscript", HERE / "tmb/mixed.R", path, formula, family, reml, runs])
                theirs, found = json.loads(output), in_new_process(__file__, path, name, runs)
            assert abs(theirs["log_likelihood"] - found["log_likelihood"]) < 1e-3, (theirs, found)
            ratio = theirs["seconds"] / found["seconds"]
            rows.append({
                "Model": name,
                "Rows": f"{len(used):,}",
                "Levels": f"{used['block'].nunique()} + {used['year_stratum'].nunique()}",
                "glmmTMB": f"{theirs['seconds']:.2f} s, {memory:.2f} GB",
                "This library": f"{found['seconds']:.2f} s ({ratio:.1f}x), {found['memory']:.2f} GB",
                "First fit": f"{found['first']:.1f} s",
            })  # fmt: skip
    show("Mixed models, from the table to standard errors", rows)


if __name__ == "__main__":
    ours(*sys.argv[1:]) if sys.argv[1:] else main()
