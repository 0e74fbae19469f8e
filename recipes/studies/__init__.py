"""The table of studies.

A study is a module with a dataclass ``Settings``, whose fields become its options, and a function
``main(run, settings)`` that logs to the run, saves figures in it and returns the summary.
"""

import argparse
import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

from .. import tracking
from ..runs import Run


class Study(NamedTuple):
    module: str
    summary: str

    def run(self, name: str, parser: argparse.ArgumentParser, arguments: Sequence[str]) -> Run:
        """Parse the study's options with ``parser``, and run it in a new run folder."""
        module = importlib.import_module(self.module)
        parser.description = module.__doc__
        parser.add_argument("--out", default="runs", help="where the run folder goes (runs)")
        parser.add_argument("--wandb", choices=tracking.MODES, help="also log to Weights & Biases")
        _add_options(parser, module.Settings)
        options = vars(parser.parse_args(arguments))
        out, wandb = options.pop("out"), options.pop("wandb")
        settings = module.Settings(**options)
        with Run.start(out, name, dataclasses.asdict(settings), wandb) as run:
            run.finish(module.main(run, settings))
        return run


STUDIES = {
    "principle": Study(f"{__name__}.principle", "why SAL works, in two neurons"),
    "psp-shapes": Study(f"{__name__}.psp_shapes", "where SAL settles under other PSP shapes"),
    "dale": Study(f"{__name__}.dale", "SAL with excitatory and inhibitory neurons"),
    "two-layer": Study(f"{__name__}.two_layer", "SAL, RDD and STDWI on one layer"),
    "time-course": Study(f"{__name__}.time_course", "SymmNet's angles at several learning rates"),
    "noisy-plasticity": Study(
        f"{__name__}.noisy_plasticity", "KP and SAL in a deep network with uneven plasticity"
    ),
}


def option(default: Any, help: str) -> Any:
    """A field of ``Settings``: an int, float or str, optional or not, or a Sequence of one."""
    return dataclasses.field(default=default, metadata={"help": help})


def _add_options(parser: argparse.ArgumentParser, settings: Any) -> None:
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        hint = hints[field.name]
        several = get_origin(hint) is Sequence
        shown = " ".join(map(str, field.default)) if several else field.default  # type: ignore[arg-type]
        parser.add_argument(
            "--" + field.name.replace("_", "-"),
            type=(get_args(hint) or (hint,))[0],
            nargs="+" if several else None,
            default=field.default,
            help=field.metadata.get("help", "") + ("" if shown is None else f" ({shown})"),
        )
