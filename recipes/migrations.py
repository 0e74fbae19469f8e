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
from pathlib import Path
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
_IMAGE_SUFFIXES = ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"
_SOUND_SUFFIXES = ".wav", ".wave", ".flac", ".ogg", ".aif", ".aiff", ".mp3"
_TRAIN, _TEST = ("train", "training"), ("test", "testing", "val", "valid", "validation")
_DIGITS = list("0123456789")

#: The classes' names, and the files and labels of the training and of the test split.
Found = tuple[list[str], list[tuple[Path, int]], list[tuple[Path, int]]]


def upgraded_config(config: dict[str, Any], about: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out the former defaults on which a stored config relied.

    ``about`` is the run's run.json, or the checkpoint's entry ``torchsal``.
    """
    if "config_format" in about:
        return config
    config = copy.deepcopy(config)
    if rule := _section(config, "rule"):
        rule.setdefault("gradient_alignment", False)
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


def was_lenient(checkpoint: Mapping[str, Any]) -> bool:
    """Whether a run began while ``convert`` only warned by default of an error that crosses W."""
    ours = checkpoint.get("torchsal", {})
    return bool(ours.get("is_lenient", "config_format" not in ours))


def guessed_keys(checkpoint: Mapping[str, Any]) -> set[str]:
    """Return the keys that may be wrong in a checkpoint: images were named by their shape alone."""
    return set() if "config_format" in checkpoint["torchsal"] else {"data.dataset"}


def working_directory(run: Path, settings: Mapping[str, Any]) -> Path:
    """Find where a run was started that noted no absolute paths, by its relative output folder."""
    out, parent = Path(settings.get("trainer.default_root_dir") or "/"), run.resolve().parent
    if not out.is_absolute() and parent.parts[len(parent.parts) - len(out.parts) :] == out.parts:
        return run.resolve().parents[len(out.parts)]
    return Path()


def has_former_layout(data_state: Mapping[str, Any]) -> bool:
    """Whether a checkpoint's files were found by the readers below, which recorded none of them."""
    return data_state.get("former_layout", True)


def is_split_by_position(data_state: Mapping[str, Any]) -> bool:
    """Whether a folder without a test split had every fifth file of each class tested."""
    return data_state.get("split_by_position", True)


def sizes_from_data(checkpoint: Mapping[str, Any]) -> Any:
    """Return the model's arguments that came from the data, or None if they were not stored."""
    return checkpoint["torchsal"].get("from_data", checkpoint.get("hyper_parameters"))


def former_point_hash(name: str, typed: Mapping[str, Any], used: Mapping[str, Any]) -> str | None:
    """Return the hash that named a sweep's point, from its dotted settings as they were typed.

    There is none if the point's rule then inherited the layers or the schedule of another.
    """
    kept = [f"{key}." for key in used]
    if any(x.startswith("rule.") and not any(y.startswith(f"{x}.") for y in kept) for x in typed):
        return None

    def plain(value: Any) -> Any:
        if isinstance(value, str):
            for pattern, spelling in _FIRST_SPELLINGS.items():
                value = re.sub(pattern, spelling, value)
        return int(value) if isinstance(value, float) and value.is_integer() else value

    identity = json.dumps([name, {key: plain(x) for key, x in typed.items()}], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:10]


# Version 0.1 misread some folders, and its models fit only what it found. Do not improve these.


def former_images(root: Path) -> Found | None:
    """Return the images that version 0.1 found in ``root``, or None if it refused the folder."""
    folders = {each.name.lower(): each for each in _folders_in(root)}
    train, test = (
        next((folders[x] for x in names if x in folders), None) for names in (_TRAIN, _TEST)
    )
    if train is None and len(folders) == 1:
        return former_images(*folders.values())
    classes = _classes_in(train or root)
    names, tests = sorted(classes), _classes_in(test) if train and test else {}
    if len(classes) < 2 or tests.keys() - classes.keys():
        return None
    if not tests:
        tests = {name: files[4::5] for name, files in classes.items()}
        classes = {name: sorted({*files} - {*tests[name]}) for name, files in classes.items()}
    trained, tested = (
        [(file, label) for label, name in enumerate(names) for file in split.get(name, ())]
        for split in (classes, tests)
    )
    return (names, trained, tested) if tested else None


def former_recordings(root: Path) -> Found | None:
    """Return the spoken digits that version 0.1 found in ``root``, if it found any."""
    files = [file for file in _files_in(root, _SOUND_SUFFIXES) if not file.is_dir()]
    if not all(re.fullmatch(r"\d_.+_\d+", file.stem) for file in files):
        return None
    train: list[tuple[Path, int]] = []
    test: list[tuple[Path, int]] = []
    for file in sorted(files, key=lambda x: (x.stem.lower(), x)):
        take = int(file.stem.rpartition("_")[2])
        (test if take < 5 else train).append((file, int(file.name[0])))
    return (_DIGITS, train, test) if train and test else None


def former_events(root: Path) -> Found | None:
    """Return the recordings of N-MNIST that version 0.1 found in ``root``, if it found any."""
    train, test = (
        [
            (file, int(file.parent.name[-1]))
            for file in sorted((root / part).rglob("[!.]*bin"))
            if file.parent.name[-1].isdecimal()
        ]
        for part in ("Train", "Test")
    )
    return (_DIGITS, train, test) if train and test else None


def _folders_in(folder: Path) -> list[Path]:
    found = folder.iterdir() if folder.is_dir() else ()
    return [each for each in found if each.is_dir() and not each.name.startswith((".", "__MACOSX"))]


def _files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return sorted(
        file
        for file in folder.rglob("*")
        if file.suffix.lower() in suffixes
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    )


def _classes_in(folder: Path) -> dict[str, list[Path]]:
    classes = {each.name: _files_in(each, _IMAGE_SUFFIXES) for each in _folders_in(folder)}
    return {name: files for name, files in classes.items() if files}


def upgraded_symmnet(model: object, state: dict[str, Any]) -> dict[str, Any]:
    """Complete a pickled SymmNet, which lacked ``fused`` or kept it as an attribute of a layer."""
    return {"fused": vars(state["_modules"]["conv2"]).pop("by_winograd", False)} | state


def provide_former_modules() -> None:
    """Let pickle find the first release's models, and the convolution that a fused SymmNet had."""
    sys.meta_path.append(_FormerModels())


class _FormerModels(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = name.partition(".")
        is_former = package == __package__ and module in _MODELS_OF_THE_FIRST_RELEASE
        return ModuleSpec(name, self) if is_former or module == "models.winograd" else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name.endswith(".winograd"):
            vars(module)["WinogradConv2d"] = pkgutil.resolve_name("torchsal.ReciprocalConv2d")
        else:
            sys.modules[name] = importlib.import_module(name.replace(".", ".models."))


def _section(config: Mapping[str, Any], key: str) -> dict[str, Any]:
    """A stored file may hold anything in a section's place. The code that reads it says so."""
    return found if isinstance(found := config.get(key), dict) else {}
