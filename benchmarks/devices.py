"""The vmap path on this machine's GPUs against the thread path on its CPU: `python benchmarks/devices.py [REPLICATES]`.

It needs no TMB. With no GPU, both run on the CPU.
"""

import json
import sys
import time

from peers import CASES, run, show


def measure(method: str, count: str) -> dict[str, object]:
    import jax

    import walleye_ad as wa

    fit = wa.load(CASES / "brownie_reward/model.toml").fit()
    models, seconds = [fit.simulate(seed=seed) for seed in range(int(count))], []
    for _ in range(2):
        began = time.perf_counter()
        fits = wa.fit_all(models, errors=False, method="vmap" if method == "vmap" else "threads", memory_gb=4)
        seconds.append(time.perf_counter() - began)
    return {
        "Method": method,
        "Devices": f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}",
        "Converged": sum(each.converged for each in fits),
        "Mean objective": f"{sum(each.objective for each in fits) / len(fits):.4f}",
        "With compiling": f"{seconds[0]:.1f} s",
        "Each, once compiled": f"{1000 * seconds[1] / len(fits):.1f} ms",
    }


def main(count: str = "512") -> None:
    platforms = {"threads": {"JAX_PLATFORMS": "cpu"}, "vmap": {}}
    outputs = [
        run([sys.executable, __file__, method, count], environment=settings)[0]
        for method, settings in platforms.items()
    ]
    show(f"{count} replicates of brownie_reward", [json.loads(output.splitlines()[-1]) for output in outputs])


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if len(sys.argv) == 3 else main(*sys.argv[1:])
