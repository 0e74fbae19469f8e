"""Getting the trained model of a run back, in Python."""

import os
import pkgutil
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from torchsal.lightning import check_format

from .data.folders.module import FolderData
from .models.deep import deep_network
from .own_rules import constructor_arguments
from .runs.config_files import read_config, with_present_paths
from .runs.folder import CHECKPOINT, SUMMARY, Run
from .training.checkpoints import load_plain_values
from .training.hardware import substrate_of
from .training.parsing import arguments_from_data, build_section, linked_names
from .training.process import find_local_modules

#: The trainer's precisions that change the type of the weights.
_DTYPES = {
    "64": torch.float64,
    "64-true": torch.float64,
    "16-true": torch.float16,
    "bf16-true": torch.bfloat16,
}


def load_run(folder: str | os.PathLike[str]) -> nn.Module:
    """Load the trained model of a run of the command line.

    The model has the run's weights W and B, and is on the run's substrate. It has no rule attached.
    The run's data need not be there, and torch's random generator is left as it was. The model's
    class is imported by the name that the checkpoint gives, so a class of your own must be in the
    working directory or importable.

    Args:
        folder: A run folder of ``torchsal fit``, ``validate`` or ``test``, the folder of one point
            of a sweep, or a checkpoint file. Of the demo's three models, name one by its file,
            such as ``runs/demo-1/sal.ckpt``.

    Returns:
        The model, on the CPU and in evaluation mode. For a recipe it is the LightningModule.

    Raises:
        FileNotFoundError: If there is no such folder or file.
        ValueError: If the folder holds no model or several, if the checkpoint is damaged or of a
            newer format, or if the model's class cannot be imported or has other layers now.

    Example:
        >>> import torchsal
        >>> model = torchsal.load_run("runs/symmnet-sal-1")  # doctest: +SKIP
        >>> print(torchsal.alignment(model))  # doctest: +SKIP
    """
    path = Path(folder).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no run {path}. Give a folder like runs/symmnet-sal-1.")
    if path.is_file():
        return _load_file(path)
    run = Run(path if (path / "run.json").exists() else _only_run_in(path))
    if (run.path / CHECKPOINT).exists():
        return _load_file(run.path / CHECKPOINT)
    if files := sorted(str(file) for file in run.path.rglob("*.ckpt")):
        raise ValueError(f"{run.path} has no {CHECKPOINT}. Give one of: {', '.join(files)}.")
    config = read_config(str(run.path / "config.yaml"))
    if not (run.about["name"].endswith(("/test", "/validate")) and config.get("ckpt_path")):
        raise ValueError(
            f"{run.path} holds no trained model. A study saves none, and a fit saves one after "
            "each epoch unless trainer.enable_checkpointing is false."
        )
    # Such a run has scored another's model, possibly on other hardware.
    if not (scored := Path(config["ckpt_path"])).exists():
        raise FileNotFoundError(f"{path} scored the model in {scored}, which is no longer there.")
    model, substrate = _load_file(scored), substrate_of(config.get("substrate"))
    trained_on = load_plain_values(scored)["torchsal"]["config"].get("substrate")
    return model if substrate == substrate_of(trained_on) else substrate.apply(model)


def _only_run_in(folder: Path) -> Path:
    """Return the latest attempt of a sweep's point, which is the finished one if there is one."""
    runs = sorted(marker.parent for marker in folder.rglob("run.json"))
    is_point = (folder / "log.txt").exists() and all(run.parent == folder for run in runs)
    if len(runs) == 1 or (runs and is_point):
        saved = [run for run in runs if (run / CHECKPOINT).exists()] or runs
        finished = [run for run in saved if (run / SUMMARY).exists()]
        return max(finished or saved, key=lambda run: (run / "run.json").stat().st_mtime_ns)
    hint = f" It holds {len(runs)} runs. Give one of them, such as {runs[0]}." if runs else ""
    raise ValueError(f"{folder} is not a run folder.{hint}")


def _load_file(file: Path) -> nn.Module:
    checkpoint = load_plain_values(file)
    ours = checkpoint.get("torchsal", {}) if isinstance(checkpoint, dict) else {}
    is_demo = bool(ours) and checkpoint.keys() == {"torchsal", "state_dict", "rule"}
    if not is_demo and "config" not in ours:
        raise ValueError(
            f"{file} was not written by `torchsal fit`, and so does not say which model it holds. "
            "Use the load_from_checkpoint of the model's class."
        )
    check_format(checkpoint)
    with _as_in_a_run(ours.get("config", {}).get("seed_everything")):
        model = deep_network() if is_demo else _rebuild(checkpoint)
        try:
            model.load_state_dict(checkpoint["state_dict"], getattr(model, "strict_loading", True))
        except RuntimeError as error:
            raise ValueError(
                f"The weights in {file} do not fit {type(model).__name__} as that class is now. "
                f"Go back to the code that the run was trained with. {error}"
            ) from error
    return model.eval()


def _rebuild(checkpoint: dict[str, Any]) -> LightningModule:
    """Build a checkpoint's model, and take it through the steps that a trainer takes to load it."""
    config = with_present_paths(checkpoint["torchsal"]["config"])
    arguments = config["model"].get("init_args", {}) | _sizes_from_data(checkpoint, config)
    model = build_section(LightningModule, config["model"] | {"init_args": arguments})
    if not (substrate := substrate_of(config.get("substrate"))).is_ideal:
        substrate.apply(model)
    # Most setup hooks need a trainer, so one is called only if it has layers left to build.
    model.configure_model()
    if checkpoint["state_dict"].keys() - model.state_dict().keys():
        try:
            model.setup("fit")
        except RuntimeError as error:
            raise ValueError(
                f"{type(model).__name__}.setup failed without a trainer ({error}). Build the "
                "layers in __init__ or configure_model."
            ) from error
    if dtype := _DTYPES.get(str(config["trainer"].get("precision"))):
        model.to(dtype)
    model.on_load_checkpoint(checkpoint)
    return model


def _sizes_from_data(checkpoint: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, Any]:
    """Recover the model's arguments that the data module gave it, if possible without the data."""
    class_path, data = config["model"]["class_path"], config.get("data") or {}
    try:
        accepted = constructor_arguments(pkgutil.resolve_name(class_path))
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"The run's model, {class_path}, cannot be imported ({error}). Work in the folder "
            "that holds its module, or add that folder to PYTHONPATH."
        ) from error
    names = [name for name in linked_names(data["class_path"]) if name in accepted] if data else []
    known = checkpoint["torchsal"].get("from_data")
    # Earlier releases stored these only for a model that saves its hyperparameters.
    known = checkpoint.get("hyper_parameters") if known is None else known
    if known is None and names:
        module = build_section(LightningDataModule, data)
        # The checkpoint may have read its folder in another way than it is read now.
        if isinstance(module, FolderData) and (state := checkpoint.get(type(module).__qualname__)):
            module.load_state_dict(state)
        known = arguments_from_data(module)
    return {name: known[name] for name in names if name in known}


@contextmanager
def _as_in_a_run(seed: object) -> Iterator[None]:
    """Find modules and draw numbers as the run did, since a model need not store all it draws."""
    search_path = list(sys.path)
    with isolate_rng(include_cuda=False):
        if type(seed) is int:
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
        find_local_modules()
        try:
            yield
        finally:
            sys.path[:] = search_path
