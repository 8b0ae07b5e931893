"""Every benchmark of speed and memory, one after another, as Markdown. Run nothing beside it."""

import subprocess
import sys

from peers import HERE

SCRIPTS = (
    "first_answer",
    "single_fits",
    "batches",
    "arithmetic",
    "closed_loop",
    "integrated",
    "state_space",
    "mixed_models",
    "own_models",
    "open_population",
    "sampling",
    "brownie_variants",
    "scan_scaling",
)

if __name__ == "__main__":
    failed = []
    for name in SCRIPTS:
        print(f"\n## {name}", flush=True)
        if subprocess.run([sys.executable, HERE / f"{name}.py"], check=False).returncode:
            failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
