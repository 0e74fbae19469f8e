"""The table of studies.

A study is a module with a dataclass ``Settings``, whose fields become its options, and a function
``main(run, settings)`` that logs to the run, saves figures in it and returns the summary.
"""

import argparse
import dataclasses
import importlib
from collections.abc import Sequence
from typing import NamedTuple

from ..runs import tracking
from ..runs.folder import Run
from .options import add_options


class Study(NamedTuple):
    module: str
    summary: str

    def run(self, name: str, parser: argparse.ArgumentParser, arguments: Sequence[str]) -> Run:
        """Parse the study's options with ``parser``, and run it in a new run folder."""
        module = importlib.import_module(self.module)
        parser.description = module.__doc__
        parser.add_argument("--out", default="runs", help="where the run folder goes (runs)")
        parser.add_argument("--wandb", choices=tracking.MODES, help="also log to Weights & Biases")
        add_options(parser, module.Settings)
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
    "substrate": Study(f"{__name__}.substrate", "a copy of W, KP, FA and SAL on imperfect chips"),
}
