"""The `walleye-ad` command. It imports little until it has work to do, so that help comes at once."""

import argparse
import gc
import inspect
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from threading import Timer
from typing import NoReturn

from . import __version__
from .datasets import EXAMPLES
from .engine.programs.background import exit_at_once
from .errors import InputError

_DIAGNOSTICS = (
    "retrospective",
    "jitter",
    "quantile-residuals",
    "self-test",
    "bootstrap",
    "leave-out",
    "goodness-of-fit",
)
_EXIT = "exit status: 0 converged; 1 not converged, with all that could be computed written; 2 bad input"

_INTERRUPTED = "walleye-ad: interrupted. The same command resumes a study."
_GRACE = 2.0  # seconds
_STUDY_EXIT = (
    "exit status: 0 finished, however many of its fits converged; 2 bad input; 130 interrupted, and can be resumed"
)


def _parser() -> argparse.ArgumentParser:
    examples = "examples:\n" + "\n".join(f"  {name:18}{text}" for name, text in EXAMPLES.items())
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
    fit.add_argument(
        "--diagnostics",
        nargs="+",
        default=[],
        type=lambda name: name.replace("_", "-"),
        choices=_DIAGNOSTICS,
        metavar="NAME",
        help=f"add to the report any of: {', '.join(_DIAGNOSTICS)}",
    )
    fit.add_argument(
        "--admb", action="store_true", help="write .par, .std, .cor and .rep files too, named as the model file"
    )
    fit.set_defaults(run=_fit)
    example = commands.add_parser(
        "example",
        help="run a bundled study, and leave its inputs to edit",
        epilog=examples,
        formatter_class=plain,
    )
    example.add_argument("name", choices=EXAMPLES, metavar="NAME")
    example.set_defaults(run=_example)
    example.add_argument("--replicates", type=int, metavar="N", help="for each scenario of a simulation study")
    example.add_argument("--draws", type=int, metavar="N", help="for each chain of a Bayesian example")
    study = commands.add_parser("study", help="run or resume a simulation study", epilog=_STUDY_EXIT)
    study.add_argument("study", type=Path, metavar="STUDY.toml")
    study.set_defaults(run=_study)
    importing = commands.add_parser(
        "import", help="turn ASAP3, ICES Lowestoft or MARK input into a model file and tables"
    )
    importing.add_argument(
        "path", type=Path, metavar="PATH", help="an ASAP3 input, a folder of Lowestoft files, or a .inp"
    )
    importing.add_argument("--groups", type=int, metavar="N", help="for MARK: how many counts follow each history")
    importing.add_argument("--first-year", type=int, metavar="YEAR", help="for MARK: the year of the first release")
    importing.set_defaults(run=_import)
    for command in (study, example):
        command.add_argument("--scheduler", metavar="ADDRESS", help="run a study on this Dask scheduler's workers")
        command.add_argument(
            "--workers", type=int, metavar="N", help="threads for a study; by default enough for every core"
        )
    for command in (fit, study, example, importing):
        command.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    return parser


def _fit(arguments: argparse.Namespace) -> bool:
    from .models.files import fit_file

    fit = fit_file(arguments.model, arguments.out)
    fit.write(arguments.out)
    if arguments.admb:
        import_module(".admb", __package__).write(fit, arguments.out / arguments.model.stem)
    print(fit)
    found = []
    for name in arguments.diagnostics if fit.converged else ():
        try:
            found.append(getattr(import_module(".diagnostics", __package__), name.replace("-", "_"))(fit))
        except InputError as error:
            print(f"\nwalleye-ad: {name} was passed over: {error}", file=sys.stderr)
            continue
        found[-1].write(arguments.out / name)
        fit.report(arguments.out / "report.html", diagnostics=found)
        print(f"\n{found[-1]}")
    if arguments.diagnostics and not fit.converged:
        print("\nThe diagnostics were not run, as the fit has not converged.")
    print(f"\nOpen {arguments.out / 'report.html'}")
    return fit.converged


def _import(arguments: argparse.Namespace) -> bool:
    from .importers.choosing import import_model

    left = import_model(arguments.path, arguments.out, groups=arguments.groups, first_year=arguments.first_year)
    print("Not carried over, or not exactly:", *(f"- {each}" for each in left), sep="\n")
    print(
        f"\nCheck the model, and then: walleye-ad fit {arguments.out / 'model.toml'} --out {arguments.out / 'results'}"
    )
    return True


def _study(arguments: argparse.Namespace) -> bool:
    from .studies.files import run_file

    results = run_file(arguments.study, arguments.out, arguments.scheduler, arguments.workers)
    results.write(arguments.out)
    print(f"{results}\n\nOpen {arguments.out / 'report.html'}")
    return True


def _example(arguments: argparse.Namespace) -> bool:
    run = import_module(f".datasets.{arguments.name.replace('-', '_')}", __package__).run
    options = {
        name: value
        for name in ("replicates", "draws", "scheduler", "workers")
        if (value := getattr(arguments, name)) is not None
    }
    for name in options.keys() - inspect.signature(run).parameters:
        raise InputError(f"{arguments.name} takes no --{name}.")
    return bool(run(arguments.out, **options))


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    gc.set_threshold(100_000)  # importing and tracing make millions of objects that are not garbage
    try:
        return 0 if arguments.run(arguments) else 1
    except InputError as error:
        print(f"walleye-ad: {error}", file=sys.stderr)
    except OSError as error:
        print(f"walleye-ad: {error.filename or arguments.out}: {error.strerror}.", file=sys.stderr)
    except KeyboardInterrupt:
        print(_INTERRUPTED, file=sys.stderr)
        return 130
    return 2


def command() -> NoReturn:
    """`main` as a process, which Ctrl-C ends at once. It waits for no work on other threads."""
    interrupted = False

    def interrupt(*_: object) -> NoReturn:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, lambda *_: exit_at_once(130))
        last_resort = Timer(_GRACE, exit_at_once, [130])  # should tidying up hang, or some library swallow the error
        last_resort.daemon = True
        last_resort.start()
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        status = main()
    except BaseException:
        if not interrupted:
            raise
        print(_INTERRUPTED, file=sys.stderr)  # an import may have turned it into an error of its own
    if interrupted:
        exit_at_once(130)
    signal.signal(signal.SIGINT, lambda *_: exit_at_once(130))
    sys.exit(status)
