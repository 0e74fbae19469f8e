"""Where a module or name of an earlier release lives now.

Programs, configs and pickles that use an old path keep working, with no warning.
"""

import importlib
import pkgutil
import sys
from collections.abc import Callable, Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Old path → present path. A thing that moves again gets a further line, below its first.
MOVES = {
    "torchsal.kernels": "torchsal.neuron",
    "torchsal.nn.layers.placement": "torchsal.hardware.placement",
    "torchsal.nn.attention": "torchsal.nn.layers.attention",
    "torchsal.nn.base": "torchsal.nn.layers.base",
    "torchsal.nn.layers.Reciprocal": "torchsal.nn.layers.linear.Reciprocal",
    "torchsal.nn.layers.ReciprocalConv1d": "torchsal.nn.layers.linear.ReciprocalConv1d",
    "torchsal.nn.layers.ReciprocalConv2d": "torchsal.nn.layers.linear.ReciprocalConv2d",
    "torchsal.nn.layers.ReciprocalConv3d": "torchsal.nn.layers.linear.ReciprocalConv3d",
    "torchsal.nn.layers._convolution": "torchsal.nn.layers.linear._convolution",
    "torchsal.nn.layers._linear": "torchsal.nn.layers.linear._linear",
    "torchsal.rules.base": "torchsal.rules.core.base",
    "torchsal.rules.optimizer_hook": "torchsal.rules.core.optimizer_hook",
    "torchsal.rules.bp": "torchsal.rules.baselines.bp",
    "torchsal.rules.brsf": "torchsal.rules.baselines.brsf",
    "torchsal.rules.dfa": "torchsal.rules.baselines.dfa",
    "torchsal.rules.direct_feedback": "torchsal.rules.baselines.direct_feedback",
    "torchsal.rules.fa": "torchsal.rules.baselines.fa",
    "torchsal.rules.kp": "torchsal.rules.baselines.kp",
    "torchsal.rules.scfa": "torchsal.rules.baselines.scfa",
    "torchsal.rules.usf": "torchsal.rules.baselines.usf",
    "torchsal.rules.weight_mirror": "torchsal.rules.baselines.weight_mirror",
    "torchsal.rules.sal_paper": "torchsal.rules.sal.paper",
    "torchsal.rules.calibration": "torchsal.rules.sal",
    "torchsal.rules.calibration.tiling": "torchsal.hardware.tiling",
    "torchsal.rules.sal.tiling": "torchsal.hardware.tiling",
    "torchsal.rules.sal.calibrated.SAL": "torchsal.rules.sal.rule.SAL",
    "torchsal.rules.sal.calibrated.align": "torchsal.rules.sal.rule.align",
    "torchsal.rules.sal.local.device.Readings": "torchsal.hardware.device.Readings",
    "torchsal.rules.rdd": "torchsal.rules.stimulation.rdd",
    "torchsal.rules.stdwi": "torchsal.rules.stimulation.stdwi",
    "torchsal.rules.baselines.direct_feedback._Pass": (
        "torchsal.rules.baselines.output_errors._Pass"
    ),
    "torchsal_recipes.classifier": "torchsal_recipes.models.classifier",
    "torchsal_recipes.deep": "torchsal_recipes.models.deep",
    "torchsal_recipes.microcircuit": "torchsal_recipes.models.microcircuit",
    "torchsal_recipes.simulation": "torchsal_recipes.models.simulation",
    "torchsal_recipes.spiking": "torchsal_recipes.models.spiking",
    "torchsal_recipes.ssn": "torchsal_recipes.models.ssn",
    "torchsal_recipes.symmnet": "torchsal_recipes.models.symmnet",
    "torchsal_recipes.checkpoints": "torchsal_recipes.training.checkpoints",
    "torchsal_recipes.recording": "torchsal_recipes.training.recording",
}


def present_path(path: str) -> str:
    """
    >>> present_path("torchsal.kernels.RectPSP")
    'torchsal.neuron.RectPSP'
    """
    return _translated(path, MOVES)


def first_path(path: str) -> str:
    """The path under which something was first released, for digests that must not change."""
    return _translated(path, {new: old for old, new in reversed(MOVES.items())})


def _translated(path: str, table: Mapping[str, str]) -> str:
    module, _, name = path.rpartition(".")
    return table.get(path) or (f"{table[module]}.{name}" if module in table else path)


def attribute_finder(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module that still exists, and from which something has moved."""

    def find(name: str) -> Any:
        if f"{module}.{name}" not in MOVES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(MOVES[f"{module}.{name}"])

    return find


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVES[module.__name__])


FINDER = _MovedModules()
# First, or the __pycache__ that an update leaves in an old folder would pass for a package.
sys.meta_path.insert(0, FINDER)
