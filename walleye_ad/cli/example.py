"""`walleye-ad example`."""

import argparse
import inspect
from importlib import import_module
from typing import Any

from ..datasets.catalogue import EXAMPLES
from ..errors import InputError
from .options import add_out, add_workers

LISTING = "examples:\n" + "\n".join(f"  {name:18}{text}" for name, text in EXAMPLES.items())


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "example",
        help="run a bundled study, and leave its inputs to edit",
        epilog=LISTING,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=EXAMPLES, metavar="NAME")
    parser.add_argument("--replicates", type=int, metavar="N", help="for each scenario of a simulation study")
    parser.add_argument("--draws", type=int, metavar="N", help="for each chain of a Bayesian example")
    add_workers(parser)
    add_out(parser)
    return parser


def run(arguments: argparse.Namespace) -> bool:
    example = import_module(f"walleye_ad.examples.{arguments.name.replace('-', '_')}").run
    options = {
        name: value
        for name in ("replicates", "draws", "scheduler", "workers")
        if (value := getattr(arguments, name)) is not None
    }
    for name in options.keys() - inspect.signature(example).parameters:
        raise InputError(f"{arguments.name} takes no --{name}.")
    return bool(example(arguments.out, **options))
