"""The keys of B in a ``state_dict``, and what PEFT's wrappers make of them."""

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from torchsal.nn.conversion.survey import few_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.layers.loading import SUBSTRATE

# PEFT moves a layer that it adapts, or of which it trains a copy, to one of these attributes.
_WRAPPERS = re.compile(r"\.(base_layer|original_module|modules_to_save)(?=\.)")


def feedback_by_key(
    model: nn.Module, layers: Iterable[ReciprocalLayer] | None = None
) -> dict[str, Tensor]:
    """Return the entries of a model's ``state_dict`` that are the B of these layers, or of any."""
    state = model.state_dict(keep_vars=True)
    wanted = {id(x.feedback) for x in (every_layer(model).values() if layers is None else layers)}
    return {key: value for key, value in state.items() if id(value) in wanted}


def split_adapter(model: Any, key: str) -> tuple[str | None, str]:
    """Return the adapter that an entry belongs to, if any, and its key without that name.

    A module of the base model may have an adapter's name too. So the name counts only as a key of
    a container that holds nothing but adapters.
    """
    adapters, parts, module = set(getattr(model, "peft_config", ())), key.split("."), model
    for at, part in enumerate(parts):
        if isinstance(module, nn.ModuleDict | nn.ParameterDict) and set(module.keys()) <= adapters:
            if part in module:
                return part, ".".join(parts[:at] + parts[at + 1 :])
            return part.removesuffix("_feedback"), ".".join([*parts[:at], "feedback"])
        if at < len(parts) - 1:
            module = getattr(module, part, None)
    return None, key


def without_wrappers(key: str) -> str:
    """Return the key that an entry had before PEFT wrapped its layer."""
    return _WRAPPERS.sub("", key)


def load_entries(
    model: nn.Module, own: Mapping[str, Tensor], saved: Mapping[str, Tensor], source: object
) -> None:
    """Load the ``saved`` entries, and name each B of ``own`` for which they have none that fits."""
    lost = [key for key in own if key not in saved or saved[key].shape != own[key].shape]
    entries = {key: each for key, each in saved.items() if key.removesuffix(SUBSTRATE) not in lost}
    model.load_state_dict(entries, strict=False)
    if lost:
        warnings.warn(
            f"{source} has feedback weights, but none that fit {few_of(lost)}. "
            "torchsal.align(model) aligns those to the loaded W.",
            stacklevel=2,
        )
