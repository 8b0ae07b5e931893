"""Replicates of `brownie_reward` without errors, against TMB: `python benchmarks/batches.py`. Run nothing beside it."""

import json
import sys
import tempfile
import time

from peers import CASES, in_new_process, show, tmb


def measure(how: str, count: str) -> dict[str, float]:
    import walleye_ad as wa

    fit, replicates = wa.load(CASES / "brownie_reward/model.toml").fit(), int(count)
    if how == "fit_all":
        models = [fit.simulate(seed=seed) for seed in range(replicates)]
        wa.fit_all(models[:20], errors=False)
        began = time.perf_counter()
        converged = sum(each.converged for each in wa.fit_all(models, errors=False))
        return {"each": (time.perf_counter() - began) / replicates, "converged": converged}
    wa.Study(fit, errors=False, replicates=2).run(progress=False)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        results = wa.Study(fit, errors=False, replicates=replicates).run(folder, progress=False)
        each = (time.perf_counter() - began) / replicates
        return {"each": each, "converged": int(results.convergence()["converged"].sum())}


def main() -> None:
    theirs = tmb("brownie_reward", cores=1)
    seconds, rows = theirs["tape"] + theirs["optimise"], []
    for how, count, cores in [
        ("fit_all", 300, 1),
        ("fit_all", 300, 2),
        ("Study", 1000, 1),
        ("Study", 1000, 2),
        ("Study", 10_000, 2),
    ]:
        ours = in_new_process(__file__, how, count, cores=cores)
        rows.append({
            "Run": f"`wa.{how}`",
            "Replicates": f"{count:,}",
            "Converged": f"{ours['converged']:,}",
            "Cores": cores,
            "Each": f"{1000 * ours['each']:.1f} ms",
            "Against TMB": f"{seconds / ours['each']:.0f}x",
            "Peak memory": f"{ours['memory']:.2f} GB",
        })  # fmt: skip
    show(f"Once compiled. TMB tapes and optimises one in {1000 * seconds:.0f} ms on one core", rows)


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
