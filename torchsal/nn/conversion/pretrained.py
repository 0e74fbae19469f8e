"""The Bs in the files that a stock Hugging Face model was loaded from.

``from_pretrained`` drops them, as keys that the stock class does not know.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsal.hardware.placement import Placement
from torchsal.nn.conversion.survey import few_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.loading import SUBSTRATE

#: The file that holds each key of one saved model.
Index = Mapping[str, Path]

_SHARD = re.compile(r"-\d+-of-\d+")


def restore_saved_feedback(model: nn.Module, fresh: Collection[ReciprocalLayer]) -> None:
    """Give the ``fresh`` layers the B and the substrate that were saved beside their Ws, if any."""
    pending = {id(layer.feedback): layer.acting_layer() for layer in fresh}
    whole = [each for each in model.modules() if {"name_or_path", "config"} <= set(vars(each))]
    # A part of such a model has no source of its own, but its modules have the config.
    configs: list[Any] = [vars(each).get("config") for each in model.modules()]
    for module, config in [(each, each.config) for each in whole] or [(model, c) for c in configs]:
        source = getattr(config, "name_or_path", None)
        if pending and source and hasattr(config, "save_pretrained"):
            _restore(module, _saved_models(str(source)), pending, str(source))


def _restore(
    model: nn.Module, saved: list[Index], pending: dict[int, ReciprocalLayer], source: str
) -> None:
    buffers = {key: each for key, each in model.named_buffers() if id(each) in pending}
    layers = {key: pending.pop(id(each)) for key, each in buffers.items()}
    if not any(key.endswith("feedback") for index in saved for key in index):
        return
    if len(saved) > 1:  # variants or subfolders, which only their weights tell apart
        saved = [index for index in saved if _has_the_weights(model, index)]
    if saved and not any(key.endswith("feedback") for key in saved[0]):
        return
    lost = []
    for key, buffer in buffers.items():
        value = _read(model, saved[0], key) if saved else None
        if value is None or value.shape != buffer.shape:
            lost.append(key)
        else:
            buffer.copy_(value)
            if (stored := _read(model, saved[0], key, SUBSTRATE)) is not None:
                layers[key].place(Placement.from_tensor(stored, layers[key].layout))
    if lost:
        warnings.warn(
            f"{source} has feedback weights, but none that fit {few_of(lost)}, so those are drawn. "
            "torchsal.align(model) aligns them to the loaded W.",
            stacklevel=4,
        )


def _has_the_weights(model: nn.Module, index: Index) -> bool:
    for key, parameter in reversed(list(model.named_parameters())):
        value = _read(model, index, key) if parameter.ndim > 1 and not parameter.is_meta else None
        if value is not None and value.shape == parameter.shape:
            return torch.equal(value.to(parameter.detach()), parameter.detach())
    return False


def _read(model: nn.Module, index: Index, key: str, ending: str = "") -> Tensor | None:
    """The saved tensor for a key, with or without the prefix of a parent or of a task's head."""
    from safetensors import safe_open

    own = {key + ending, _key_on_disk(model, key) + ending}
    own |= {each.removeprefix(getattr(model, "base_model_prefix", "") + ".") for each in own}
    endings = tuple(f".{each}" for each in own)
    found = [each for each in own if each in index] or [x for x in index if x.endswith(endings)]
    if len(found) != 1:
        return None
    with safe_open(index[found[0]], framework="pt") as stored:
        return stored.get_tensor(found[0])


def _key_on_disk(model: nn.Module, key: str) -> str:
    """Some models, such as Mixtral, are saved under the names of an earlier layout."""
    try:
        from transformers.core_model_loading import revert_weight_conversion
    except ImportError:  # a version that renames nothing
        return key
    if not key.endswith("feedback") or "name_or_path" not in vars(model):
        return key
    return next(iter(revert_weight_conversion(model, {key: model.get_buffer(key)})))


def _saved_models(source: str) -> list[Index]:
    from safetensors import safe_open

    folder = _folder(source)
    files = (
        [*folder.glob("model*.safetensors"), *folder.glob("*/model*.safetensors")] if folder else []
    )
    models: dict[str, dict[str, Path]] = defaultdict(dict)
    for file in files:
        with safe_open(file, framework="pt") as stored:
            models[_SHARD.sub("", str(file))] |= dict.fromkeys(stored.keys(), file)
    return list(models.values())


def _folder(source: str) -> Path | None:
    if Path(source).is_dir():
        return Path(source)
    from huggingface_hub import try_to_load_from_cache

    try:
        config = try_to_load_from_cache(source, "config.json")
    except ValueError:  # not the name of a repository either
        return None
    return Path(config).parent if isinstance(config, str) else None
