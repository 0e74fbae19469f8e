"""What the recipes know of the files that releases before 0.3 wrote.

The rest of the package knows only the present form. This module is imported with the package, so it
must not load torch.
"""

import copy
import hashlib
import importlib
import json
import pkgutil
import re
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Checkpoints and run.json hold this number as ``config_format``. Earlier ones hold none.
CONFIG_FORMAT = 2

_MODELS_OF_THE_FIRST_RELEASE = "microcircuit", "spiking", "ssn", "symmnet"
#: Patterns of paths, and their spelling in the first release, which all sweeps' hashes kept.
_FIRST_SPELLINGS = {
    rf"^(torchsal_recipes)\.models\.({'|'.join(_MODELS_OF_THE_FIRST_RELEASE)})\.": r"\1.\2.",
    r"^torchsal\.neuron\.(\w+)$": r"torchsal.kernels.\1",
    r"^torchsal\.rules\.(baselines|stimulation)\.": "torchsal.rules.",
}


def upgraded_config(config: dict[str, Any], about: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out the former defaults on which a stored config relied.

    ``about`` is the run's run.json, or the checkpoint's entry ``torchsal``.
    """
    if "config_format" in about:
        return config
    config = copy.deepcopy(config)
    rule = _section(config, "rule")
    if re.fullmatch(r"sal|torchsal\b.*[.:]SAL", str(rule.get("name"))):
        rule["options"] = {"skip_unused": True} | _section(rule, "options")
    data = _section(config, "data")
    arguments = _section(data, "init_args")
    # True was the default, and meant the augmentation that is usual for the data set.
    if str(data.get("class_path")).endswith(".module.Images") and arguments.get("augment") is True:
        arguments["augment"] = None
    return config


def recorded_defaults(settings: Mapping[str, Any], about: Mapping[str, Any]) -> dict[str, Any]:
    """Return the dotted settings that show a run's defaults. A rule's were not recorded."""
    is_present = "config_format" in about
    return {k: x for k, x in settings.items() if is_present or not k.startswith("rule.options.")}


def guessed_keys(checkpoint: Mapping[str, Any]) -> set[str]:
    """Return the keys that may be wrong in a checkpoint: images were named by their shape alone."""
    return set() if "config_format" in checkpoint["torchsal"] else {"data.dataset"}


def is_split_by_position(data_state: Mapping[str, Any]) -> bool:
    """Whether a folder without a test split had every fifth file of each class tested."""
    return data_state.get("split_by_position", True)


def sizes_from_data(checkpoint: Mapping[str, Any]) -> Any:
    """Return the model's arguments that came from the data, or None if they were not stored."""
    return checkpoint["torchsal"].get("from_data", checkpoint.get("hyper_parameters"))


def former_point_hash(name: str, typed: Mapping[str, Any]) -> str:
    """Return the hash that named a sweep's point, from its dotted settings as they were typed."""

    def plain(value: Any) -> Any:
        if isinstance(value, str):
            for pattern, spelling in _FIRST_SPELLINGS.items():
                value = re.sub(pattern, spelling, value)
        return int(value) if isinstance(value, float) and value.is_integer() else value

    identity = json.dumps([name, {key: plain(x) for key, x in typed.items()}], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:10]


def upgraded_symmnet(model: object, state: dict[str, Any]) -> dict[str, Any]:
    """Complete a pickled SymmNet, which lacked ``fused`` or kept it as an attribute of a layer."""
    second = state["_modules"]["conv2"]
    if vars(second).pop("by_winograd", False) and type(second).__name__ == "ReciprocalConv2d":
        second.__class__ = pkgutil.resolve_name(f"{__package__}.models.winograd.WinogradConv2d")
    return {"fused": False} | state


def provide_former_modules() -> None:
    """Let pickle find the models of the first release, which lay directly in this package."""
    sys.meta_path.append(_FormerModels())


class _FormerModels(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = name.partition(".")
        is_former = package == __package__ and module in _MODELS_OF_THE_FIRST_RELEASE
        return ModuleSpec(name, self) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(name.replace(".", ".models."))


def _section(config: Mapping[str, Any], key: str) -> dict[str, Any]:
    """A stored file may hold anything in a section's place. The code that reads it says so."""
    return found if isinstance(found := config.get(key), dict) else {}
