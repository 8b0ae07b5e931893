"""The `walleye-ad` command. It imports little until it has work to do, so that help comes at once."""

import argparse
import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from . import __version__
from .datasets import EXAMPLES
from .errors import InputError

_EXIT = "exit status: 0 converged; 1 not converged, with all that could be computed written; 2 bad input"


def _parser() -> argparse.ArgumentParser:
    examples = "examples:\n" + "\n".join(f"  {name:12}{text}" for name, text in EXAMPLES.items())
    plain = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "walleye-ad",
        description="Fit fisheries models with exact derivatives.",
        epilog=f"{examples}\n\n{_EXIT}",
        formatter_class=plain,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a model file, and write tables and a report", epilog=_EXIT)
    fit.add_argument("model", type=Path, metavar="MODEL.toml")
    fit.set_defaults(run=_fit)
    example = commands.add_parser(
        "example",
        help="run a bundled study, and leave its inputs to edit",
        epilog=examples,
        formatter_class=plain,
    )
    example.add_argument("name", choices=EXAMPLES, metavar="NAME")
    example.set_defaults(run=_example)
    for command in (fit, example):
        command.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    return parser


def _fit(arguments: argparse.Namespace) -> bool:
    from .models.files import fit_file

    fit = fit_file(arguments.model, arguments.out)
    fit.write(arguments.out)
    print(f"{fit}\n\nOpen {arguments.out / 'report.html'}")
    return fit.converged


def _example(arguments: argparse.Namespace) -> bool:
    return bool(import_module(f".datasets.{arguments.name.replace('-', '_')}", __package__).run(arguments.out))


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    gc.set_threshold(100_000)  # importing and tracing make millions of objects that are not garbage
    try:
        return 0 if arguments.run(arguments) else 1
    except InputError as error:
        print(f"walleye-ad: {error}", file=sys.stderr)
    except OSError as error:
        print(f"walleye-ad: {error.filename or arguments.out}: {error.strerror}.", file=sys.stderr)
    return 2
