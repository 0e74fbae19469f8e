"""The ``torchsal`` command. Heavy imports wait until a command needs them."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import studies
from ..runs.files import explaining_full_disk
from ..runs.folder import Run
from . import terminal

TRAINER_COMMANDS = {
    "fit": "train a recipe, then test it: fit symmnet/sal",
    "validate": "validate a trained model: validate --ckpt_path RUN",
    "test": "test a trained model: test --ckpt_path RUN",
}
#: Each is a module of this package, whose ``main(parser, arguments)`` returns the exit status.
TOOLS = {
    "sweep": "run a grid of fits: sweep sweeps/microcircuit",
    "figure": "draw a figure of the paper: figure 4 --quick",
    "report": "compare the runs of a folder on one page: report DIR",
    "dashboard": "build the comparison dashboard on Weights & Biases",
}
DEMO = studies.Study(
    "torchsal_recipes.studies.demo", "compare BP, FA and SAL on real images, in a minute"
)

# What bad input raises. Anything else is a fault of ours, and keeps its traceback.
_USER_ERRORS = (
    ValueError,
    OSError,
    MemoryError,
    NotImplementedError,
    ImportError,
    argparse.ArgumentError,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    with terminal.any_reader():
        return _run(list(sys.argv[1:] if arguments is None else arguments))


def _run(arguments: list[str]) -> int:
    try:
        with explaining_full_disk():
            outcome = _dispatch(arguments)
        if isinstance(outcome, Run):
            print(f"Results are in {outcome.path}")
    except _USER_ERRORS as error:
        if os.environ.get("TORCHSAL_TRACEBACK"):
            raise
        print("torchsal: error:", *(str(error) or repr(error)).split(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchsal: interrupted", file=sys.stderr)
        return 130
    return outcome if isinstance(outcome, int) else 0


def _dispatch(arguments: list[str]) -> Run | int | None:
    parser = _Parser(prog="torchsal", description="Learning without weight transport.")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    commands.add_parser("demo", help=DEMO.summary, add_help=False)
    for name, summary in TRAINER_COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    study = commands.add_parser("study", help="run a study and plot it: study NAME")
    names = study.add_subparsers(dest="study", title="studies", metavar="NAME")
    for name, entry in studies.STUDIES.items():
        names.add_parser(name, help=entry.summary, add_help=False)
    for name, summary in TOOLS.items():
        commands.add_parser(name, help=summary, add_help=False)

    if arguments[:1] == ["study"] and arguments[1:] and not arguments[1].startswith("-"):
        arguments[1] = arguments[1].lower().replace("_", "-")
    # Only the command's own words are parsed here; the rest belongs to the command.
    words = 2 if arguments[:1] == ["study"] else 1
    chosen, rest = parser.parse_args(arguments[:words]), arguments[words:]
    if chosen.version:
        from torchsal import __version__

        print(f"torchsal {__version__}")
        return None
    if chosen.command in TRAINER_COMMANDS:
        from lightning.pytorch.utilities.exceptions import MisconfigurationException

        from ..training.fit import run_recipe

        try:
            return run_recipe(chosen.command, rest)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error
    if chosen.command in TOOLS:
        tool = importlib.import_module(f"{__package__}.{chosen.command}")
        return tool.main(_Parser(prog=f"torchsal {chosen.command}"), rest)
    if chosen.command == "demo":
        return DEMO.run("demo", _Parser(prog="torchsal demo"), rest)
    if chosen.command == "study" and chosen.study:
        own = _Parser(prog=f"torchsal study {chosen.study}")
        return studies.STUDIES[chosen.study].run(chosen.study, own, rest)
    (study if chosen.command else parser).print_help()
    return None
