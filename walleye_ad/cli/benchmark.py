"""`walleye-ad benchmark`."""

import argparse
from typing import Any

from ..errors import InputError


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("benchmark", help="time this machine's CPU, and any GPU, on simulated data")
    parser.add_argument("--replicates", type=int, default=200, metavar="N", help="of each study; 200 by default")
    return parser


def run(arguments: argparse.Namespace) -> bool:
    if arguments.replicates < 1:
        raise InputError(f"--replicates must be 1 or more, not {arguments.replicates}.")
    from ..examples.timing import machine, timings

    print(f"{machine()}\nAll data are simulated. First runs include any compiling.\n")
    row, converged = "{:<46} {:>7} {:>10} {:>10} {:>11}".format, True
    print(row("Job", "Device", "First run", "Each fit", "Converged"), flush=True)
    for each in timings(arguments.replicates):
        times = f"{each.first:.1f} s", f"{1000 * each.again / each.fits:.1f} ms"
        print(row(each.job, each.device, *times, f"{each.converged} of {each.fits}"), flush=True)
        converged &= each.converged == each.fits
    return converged
