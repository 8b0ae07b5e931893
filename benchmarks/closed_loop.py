"""The mean assessment within a closed loop, on one core, against TMB taping and optimising the smaller sca_berger."""

import json
import sys
import tempfile
import time
from pathlib import Path

from peers import in_new_process, model_file, show, tmb

REPLICATES = 50


def measure(path: str, name: str) -> None:
    import jax

    import walleye_ad as wa
    from walleye_ad.examples.mse import operating_model

    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: compilations.append(event))
    truth, procedure = operating_model(wa.load_posterior(path)), wa.management.berger_procedures()[name]
    found = {}
    for run, replicates in (("first", 10), ("again", REPLICATES)):
        compilations.clear()
        began = time.perf_counter()
        table = (
            wa.management.ClosedLoop(truth, {name: procedure}, limit=15e6, replicates=replicates)
            .run(progress=False)
            .performance()
        )
        found[run] = {
            "seconds": time.perf_counter() - began,
            "programs": sum(event.endswith("backend_compile_duration") for event in compilations),
            **table[["assessments", "converged_assessments"]].sum().astype(float).to_dict(),
        }
    print(json.dumps(found))


def main() -> None:
    import walleye_ad as wa

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        wa.load(model_file("sca_berger")).fit().sample(progress=False).save(path := Path(folder) / "posterior")
        for name in ("annual: feedback", "annual: constant catch", "triennial: F 0.3"):
            peer = tmb("sca_berger", cores=1)
            ours, theirs = in_new_process(__file__, path, name, cores=1), peer["tape"] + peer["optimise"]
            first, again = ours["first"], ours["again"]
            each = again["seconds"] / again["assessments"]
            rows.append({
                "Procedure": name,
                "TMB": f"{1000 * theirs:.0f} ms",
                "Each assessment": f"{1000 * each:.1f} ms ({theirs / each:.0f}x)",
                "Converged": f"{again['converged_assessments']:,.0f} of {again['assessments']:,.0f}",
                "Programs compiled: first run, second": f"{first['programs']}, {again['programs']}",
                "Peak memory": f"{ours['memory']:.2f} GB",
            })  # fmt: skip
    show(
        f"{REPLICATES} replicates of 50 years. Ours counts the whole run: its pilot, the true stock and the rule", rows
    )


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
