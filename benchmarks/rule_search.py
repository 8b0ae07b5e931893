"""On the mse example's stock, the sliding rule that takes the most with low abundance in at most a tenth of years."""

import numpy as np
from peers import model_file

import walleye_ad as wa
from walleye_ad.examples.mse import operating_model


def sliding(top: float, reached_at: int) -> wa.management.Procedure:
    """F rises from 0.1 at 15 million fish to `top` at `reached_at` million."""
    return wa.management.Procedure(lambda status: np.interp(status.abundance / 1e6, [15, reached_at], [0.1, top]))


if __name__ == "__main__":
    truth = operating_model(wa.load(model_file("sca_berger")).fit().sample(progress=False))
    grid = {"top": [0.35, 0.5, 0.7, 1.0], "reached_at": [25, 40, 80, 120]}
    found = wa.management.search_rule(truth, sliding, grid, limit=15e6, most_risk=10, replicates=100, progress=False)
    print(found, found.table("candidates").to_string(), sep="\n\n")
    usual = wa.management.ClosedLoop(truth, {"sliding_f": wa.management.sliding_f}, limit=15e6, replicates=100, seed=2)
    means = usual.run(progress=False).performance()[["harvest", "harvest_cv", "low_abundance"]].mean()
    print("\nLake Erie's rule, on the confirmation's random numbers", means.to_string(), sep="\n")
