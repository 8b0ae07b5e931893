"""On sca_berger: NUTS against the paper's Metropolis, seven peels, and its effort deviations integrated out."""

import os
import time

import jax
from peers import best_of, model_file, show

os.environ["WALLEYE_AD_CACHE"] = "off"

import walleye_ad as wa


def samplers(fit: wa.Fit) -> None:
    rows, speeds = [], {}
    for method, draws in (("metropolis", 4000), ("nuts", 1000)):
        began = time.perf_counter()
        fit.sample(method=method, draws=10, warmup=0, thin=1, progress=False)
        compiled = time.perf_counter()
        posterior = fit.sample(method=method, draws=draws, progress=False)
        seconds, table = time.perf_counter() - compiled, posterior.parameters
        speeds[method] = table["ess"].min() / seconds
        rows.append({
            "Method": method,
            "Compiling": f"{compiled - began:.1f} s",
            "Sampling": f"{seconds:.1f} s",
            "Largest R-hat": f"{table['r_hat'].max():.4f}",
            "Least effective size": f"{table['ess'].min():,.0f}",
            "That a second": f"{speeds[method]:.0f} ({speeds[method] / speeds['metropolis']:.1f}x)",
        })  # fmt: skip
    show("Four chains, warm-up included", rows)


def peels(fit: wa.Fit) -> None:
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: compilations.append(event))
    seconds = best_of(1, lambda: wa.diagnostics.retrospective(fit, 7))
    count = sum(event.endswith("backend_compile_duration") for event in compilations)
    show("Seven peels with errors, after the fit", [{"Time": f"{seconds:.1f} s", "Programs compiled": count}])


def integrated_out(model: wa.SCA) -> None:
    model, rows = model.replace(integrate=["effort_deviation"]), []
    for run in ("First", "Again"):
        began, fit = time.perf_counter(), model.fit()
        assert fit.converged, fit.status
        rows.append({"Fit": run, "Time": f"{time.perf_counter() - began:.1f} s"})
    show("With the 155 effort deviations integrated out", rows)


if __name__ == "__main__":
    fitted = wa.load(model_file("sca_berger")).fit()
    fitted.table("total_abundance")
    samplers(fitted)
    peels(fitted)
    integrated_out(fitted.model)
