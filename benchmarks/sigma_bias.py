"""What integrating out the effort deviations does to the bias in sigma, on data simulated like sca_berger."""

import sys

import numpy as np
from peers import model_file, show

import walleye_ad as wa

TRUE = 0.25
WAYS = {
    "Jointly, as in the paper": {},
    "Integrated out": {"integrate": ["effort_deviation"]},
    "By REML": {"reml": True},
}


def main(replicates: int) -> None:
    fit = wa.load(model_file("sca_berger")).fit()
    names = ("recruitment", "initial_abundance", "catchability", "selectivity")
    truth = {
        name: fit.table(name).drop(columns=["se", "lower", "upper"]).rename(columns={"estimate": "value"})
        for name in names
    }
    models = [fit.model.simulate(truth, sigma=TRUE, seed=seed) for seed in range(replicates)]
    rows = []
    for name, changes in WAYS.items():
        fits = [each for each in wa.fit_all((m.replace(**changes) for m in models), errors=False) if each.converged]
        sigma = np.array([each.table("sigma")["estimate"].item() for each in fits])
        rows.append({
            "Estimated": name,
            "Converged": len(fits),
            "Mean sigma": f"{sigma.mean():.4f}",
            "Monte Carlo error": f"{sigma.std(ddof=1) / np.sqrt(len(fits)):.4f}",
            "Bias": f"{sigma.mean() / TRUE - 1:+.1%}",
        })  # fmt: skip
    show(f"{replicates} simulated data sets, with a true sigma of {TRUE}", rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
