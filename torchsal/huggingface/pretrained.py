"""Read B from the files that ``from_pretrained`` loaded an unconverted model from.

``save_pretrained`` writes B beside W. Loading drops it, as a key that the model's class does not
know, but records the folder or repository in the model's config.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsal.huggingface.keys import feedback_by_key, load_entries, split_adapter, without_wrappers
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.loading import SUBSTRATE

#: One saved model: the file that holds each of its keys.
Index = Mapping[str, Path]

_SHARD = re.compile(r"-\d+-of-\d+")


def load_feedback(model: nn.Module, layers: Collection[ReciprocalLayer]) -> None:
    """Give these layers of a model the B and the substrate that were saved beside their W."""
    pending = [layer for layer in layers if not layer.feedback.is_meta]
    for module, source in _sources(model).items():
        own = feedback_by_key(module, pending) if pending else {}
        if own:
            taken = set(map(id, own.values()))
            pending = [layer for layer in pending if id(layer.feedback) not in taken]
            _load_from(source, module, own)


def _sources(model: nn.Module) -> dict[nn.Module, str]:
    """Return the models in here that were loaded, outermost first, with where they came from."""
    configs: dict[nn.Module, Any] = {each: vars(each).get("config") for each in model.modules()}
    sources = {
        module: str(config.name_or_path)
        for module, config in configs.items()
        if hasattr(config, "save_pretrained") and getattr(config, "name_or_path", None)
    }
    whole = {module: source for module, source in sources.items() if _is_whole(module)}
    if whole or not sources:
        return whole
    # A part of such a model has no source of its own, but some of its modules have the config.
    return {model: next(iter(sources.values()))}


def _is_whole(module: nn.Module) -> bool:
    return "name_or_path" in vars(module)


def _load_from(source: str, model: nn.Module, own: dict[str, Tensor]) -> None:
    candidates = _saved_models(source)
    if not any(map(_has_feedback, candidates)):
        return
    if len(candidates) > 1:  # Variants, subfolders and revisions differ only in their weights.
        candidates = [index for index in candidates if _has_the_weights(model, index)]
        if candidates and not any(map(_has_feedback, candidates)):
            return
    index = next(filter(_has_feedback, candidates), {})
    saved, expected = {}, {}
    for key, feedback in own.items():
        adapter, unnamed = split_adapter(model, key)
        on_disk = _keys_on_disk(model, without_wrappers(unnamed), feedback)
        for ending in "", SUBSTRATE:
            if (value := _read(index, {each + ending for each in on_disk})) is not None:
                saved[key + ending] = value
        if adapter is None or key in saved:  # An adapter is in these files only as a layer's copy.
            expected[key] = feedback
    load_entries(model, expected, saved, source)


def _has_feedback(index: Index) -> bool:
    return any(key.endswith("feedback") for key in index)


def _has_the_weights(model: nn.Module, index: Index) -> bool:
    """Tell whether a saved model has some of this one's matrices, and all with equal values."""
    found_one = False
    for key, weight in model.state_dict().items():
        if weight.ndim > 1 and not weight.is_meta and not key.endswith("feedback"):
            value = _read(index, _with_and_without_prefix(model, without_wrappers(key)))
            if value is not None and value.shape == weight.shape:
                if not torch.equal(value.to(weight), weight):
                    return False
                found_one = True
    return found_one


def _keys_on_disk(model: nn.Module, key: str, value: Tensor) -> set[str]:
    """Return the keys under which an entry may have been saved."""
    from transformers.core_model_loading import revert_weight_conversion

    # Some models, such as Mixtral, are saved under the names of an earlier layout.
    renamed = revert_weight_conversion(model, {key: value}) if _is_whole(model) else {}
    return {each for name in (key, *renamed) for each in _with_and_without_prefix(model, name)}


def _with_and_without_prefix(model: nn.Module, key: str) -> set[str]:
    """A model with a task's head may have been loaded from one without."""
    return {key, key.removeprefix(getattr(model, "base_model_prefix", "") + ".")}


def _read(index: Index, keys: set[str]) -> Tensor | None:
    """Return the one tensor that is saved under any of these keys, or else below a parent."""
    from safetensors import safe_open

    endings = tuple(f".{key}" for key in keys)
    found = [key for key in keys if key in index] or [key for key in index if key.endswith(endings)]
    if len(found) != 1:
        return None
    with safe_open(index[found[0]], framework="pt") as stored:
        return stored.get_tensor(found[0])


def _saved_models(source: str) -> list[Index]:
    """Return every model in a folder and its subfolders, or in the hub's cache of a repository."""
    from huggingface_hub.constants import HF_HUB_CACHE
    from safetensors import safe_open

    revisions = Path(HF_HUB_CACHE, f"models--{source.replace('/', '--')}", "snapshots")
    models: dict[str, dict[str, Path]] = defaultdict(dict)
    for folder in [Path(source)] if Path(source).is_dir() else sorted(revisions.glob("*")):
        for file in *folder.glob("model*.safetensors"), *folder.glob("*/model*.safetensors"):
            with safe_open(file, framework="pt") as stored:
                models[_SHARD.sub("", str(file))] |= dict.fromkeys(stored.keys(), file)
    return list(models.values())
