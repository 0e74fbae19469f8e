"""Keep B out of the adapter files that PEFT saves, so that they load into an unconverted model.

PEFT saves all that its adapters hold, and warns of what it does not know when it loads that. It
has no hook for either step, so a converted model gets a ``save_pretrained`` and a ``load_adapter``
of its own. They move the adapters' Bs to a file beside PEFT's, and back.
"""

import shutil
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsal.nn.layers.loading import SUBSTRATE

_FEEDBACK_FILE = "adapter_feedback.safetensors"


def take_over_adapter_files(modules: Iterable[nn.Module]) -> None:
    """Replace the two methods on each of these modules that saves PEFT adapters."""
    for module in modules:
        if hasattr(type(module), "load_adapter") and hasattr(module, "peft_config"):
            vars(module).update({name: partial(own, module) for name, own in _METHODS.items()})


def give_back_adapter_files(modules: Iterable[nn.Module]) -> None:
    """Undo :func:`take_over_adapter_files`."""
    for module in modules:
        for name, own in _METHODS.items():
            if getattr(vars(module).get(name), "func", None) is own:
                del vars(module)[name]


# A pickled PEFT model holds this function's path. Moving or renaming it needs an entry in moves.py.
def _save(model: Any, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
    result = type(model).save_pretrained(model, save_directory, *args, **kwargs)
    if kwargs.get("is_main_process", True):
        # Each adapter but the default one has a folder of its own.
        for folder in "", *getattr(model, "peft_config", ()):
            for file in _adapter_files(Path(save_directory, folder)):
                saved = _read(file)
                own = [key for key in saved if key.removesuffix(SUBSTRATE).endswith("feedback")]
                if own:
                    _write({key: saved.pop(key) for key in own}, file.with_name(_FEEDBACK_FILE))
                    _write(saved, file)
    return result


# The same holds for this function's path.
def _load(model: Any, *args: Any, **kwargs: Any) -> Any:
    source, load = args[0] if args else kwargs.get("model_id"), type(model).load_adapter
    folder = Path(str(source), kwargs.get("subfolder") or "")
    if not (folder / _FEEDBACK_FILE).is_file() or not (files := _adapter_files(folder)):
        return load(model, *args, **kwargs)
    with tempfile.TemporaryDirectory() as whole:
        shutil.copy(folder / "adapter_config.json", whole)
        _write(_read(files[0]) | _read(folder / _FEEDBACK_FILE), Path(whole, files[0].name))
        kwargs = {key: each for key, each in kwargs.items() if key not in ("model_id", "subfolder")}
        return load(model, whole, *args[1:], **kwargs)


_METHODS: dict[str, Any] = {"save_pretrained": _save, "load_adapter": _load}


def _adapter_files(folder: Path) -> list[Path]:
    files = folder / "adapter_model.safetensors", folder / "adapter_model.bin"
    return [each for each in files if each.is_file()]


def _read(file: Path) -> dict[str, Tensor]:
    from safetensors.torch import load

    if file.suffix == ".bin":
        return torch.load(file, map_location="cpu", weights_only=True)
    return load(file.read_bytes())


def _write(tensors: dict[str, Tensor], file: Path) -> None:
    """Write under another name first, so that a failure leaves PEFT's file whole."""
    from safetensors.torch import save_file

    draft = file.with_name(f"{file.name}.part")
    if file.suffix == ".bin":
        torch.save(tensors, draft)
    else:
        tensors = {key: each.contiguous() for key, each in tensors.items()}
        save_file(tensors, draft, metadata={"format": "pt"})
    draft.replace(file)
