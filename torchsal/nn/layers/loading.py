"""Draw, move, save and load what a layer has beside its W: its B, and its substrate.

The module that stores a B calls these functions from its ``_apply``, ``_save_to_state_dict`` and
``_load_from_state_dict``. That is the layer itself, or the module that has a bare weight.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsal.compat import own_parameters
from torchsal.hardware.placement import Placement
from torchsal.nn.layers.sharding import is_sharded, sharded_like
from torchsal.nn.routing.untraced import numbers_of, untraced

#: Follows the key of B, in the key of its substrate.
SUBSTRATE = "_substrate"

# All layers of one load share its list of missing keys. Here is the last that had each warning.
_warned_loads: dict[str, list[str]] = {}


def _refuse_complex(tensor: Tensor) -> None:
    """Raise a ``TypeError`` if a weight is complex, since B is drawn and learned as real."""
    if tensor.is_complex():
        raise TypeError(f"A reciprocal layer needs real weights, but these are {tensor.dtype}.")


def drawn_like(weight: Tensor, bound: float) -> Tensor:
    """Return values from U(−bound, bound), in the shape, dtype and device of ``weight``.

    For a sharded weight they are the first rank's, so one seed gives one B however it is sharded.
    """
    _refuse_complex(weight)
    drawn = torch.empty_like(numbers_of(weight))
    if drawn.is_meta:
        return drawn if is_sharded(drawn) else _undrawn(drawn, bound)
    # A stream of its own: torch's would repeat W if it was seeded alike before W and before B.
    seed = int(torch.randint(2**62, (), device="cpu"))
    generator = torch.Generator().manual_seed(seed)
    values = torch.empty(drawn.shape, dtype=torch.float32, device="cpu")
    values.uniform_(-bound, bound, generator=generator)
    return drawn.copy_(sharded_like(values, drawn) if is_sharded(drawn) else values)


class _Undrawn(Tensor):
    """A B on the meta device. A loader that allocates memory in its likeness gets a drawn one."""

    bound: float

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = untraced(func, args, kwargs or {})
        if args and isinstance(args[0], cls) and result is not args[0]:
            if func in (torch.empty_like, torch.zeros_like):
                return drawn_like(result, args[0].bound)
            if func is Tensor.to and result.is_meta:
                return _undrawn(result, args[0].bound)
        return result

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return torch.empty_like(self)


def _undrawn(empty: Tensor, bound: float) -> Tensor:
    undrawn = empty.as_subclass(_Undrawn)
    undrawn.bound = bound
    return undrawn


def after_move(layer: Any, move: Callable[[Tensor], Tensor], was_meta: bool) -> None:
    """Keep B usable once ``to``, ``to_empty`` or the like has replaced it."""
    _refuse_complex(layer.feedback)
    # After to_empty, a checkpoint without B or a custom initialiser would fill W alone.
    if was_meta and not layer.feedback.is_meta:
        layer.feedback.copy_(drawn_like(layer.feedback, layer.initial_bound))
    if layer.formula:
        layer.formula.move(move)
    leader, weight = layer.leader, own_parameters(layer).get("weight")
    is_led = hasattr(leader, "feedback")  # It may have been reverted.
    if is_led and weight is not None and weight is own_parameters(leader).get("weight"):
        leader.feedback = layer.feedback = leader.feedback.to(layer.feedback)


def after_save(layer: Any, state_dict: dict[str, Any], key: str, keep_vars: bool) -> None:
    """Complete a ``state_dict`` into which torch has just written a layer's B, under ``key``."""
    acting = layer.acting_layer()
    save_placement(acting.placement, state_dict, key)
    if acting is not layer and not keep_vars:  # Some formats refuse shared memory.
        state_dict[key] = layer.feedback.clone()


def is_one_head(weight: Tensor) -> bool:
    """Tell whether a weight has the shape ``(1, 1, n)``, as that of one attention head has."""
    return weight.ndim == 3 and weight.numel() == weight.shape[2] > 1


def before_load(
    layer: Any,
    state_dict: dict[str, Any],
    keys: tuple[str, str],
    metadata: Mapping[str, Any],
    missing_keys: list[str],
) -> None:
    """Make a checkpoint and a layer fit each other, so that torch can copy B from one to the other.

    ``keys`` are those that W and B have in it, or would have. The other arguments are those of
    ``_load_from_state_dict``, and the ``state_dict`` is changed in place.
    """
    weight_key, key = keys
    load_placement(layer, state_dict, key, missing_keys)
    stored, own = state_dict.get(key), layer.feedback
    if stored is None and (weight := _stored_weight(state_dict, weight_key)) is not None:
        if metadata.get("assign_to_params_buffers") and weight.shape == own.shape:
            own = drawn_like(weight, layer.initial_bound) if own.is_meta else own.to(weight)
        state_dict[key] = own
        if is_one_head(own) and not layer.is_synapse:  # Nearly always, it is a token or a gain.
            return
        _warn_once(
            "feedback",
            f"The checkpoint has no feedback weights for some layers (first missing: '{key}'), so "
            "these layers keep their present B, as it was drawn. torchsal.align(model) aligns it "
            "to the loaded W.",
            missing_keys,
        )
    elif isinstance(stored, Tensor) and not stored.is_meta and stored.shape == own.shape:
        if is_sharded(own) and not is_sharded(stored):
            stored = state_dict[key] = sharded_like(stored, own)
        # The leader has been loaded already. A file with a B for each tied layer keeps both.
        if layer.acting_layer() is not layer and not torch.equal(stored.to(own), own):
            layer.feedback, layer.leader = own.clone(), None


def save_placement(placement: Placement | None, state_dict: dict[str, Any], key: str) -> None:
    """Write a substrate into a checkpoint beside the entry ``key``, if there is one."""
    if placement:
        state_dict[key + SUBSTRATE] = placement.to_tensor()


def load_placement(
    layer: Any, state_dict: dict[str, Any], key: str, missing_keys: list[str]
) -> None:
    """Put a layer on the checkpoint's substrate. If that has none, the layer stays where it is."""
    stored = state_dict.pop(key + SUBSTRATE, None)
    if stored is None or stored.is_meta:
        return
    placement = Placement.from_tensor(stored, layer.layout)
    if layer.placement and layer.substrate != placement.substrate:
        _warn_once(
            "substrate",
            f"The checkpoint's {placement.substrate} replaces the model's {layer.substrate}. To "
            "move the model to another substrate, apply that after loading.",
            missing_keys,
        )
    layer.place(placement)


def _warn_once(topic: str, message: str, load: list[str]) -> None:
    if _warned_loads.get(topic) is not load:
        _warned_loads[topic] = load
        warnings.warn(message, stacklevel=2)


def _stored_weight(state_dict: Mapping[str, Any], key: str) -> Tensor | None:
    """Return the weight, or else the parameter in its shape that it is computed from."""
    path, dot, name = key.rpartition(".")
    original = f"{path}{dot}parametrizations.{name}.original"
    keys = key, f"{key}_orig", f"{key}_v", original, f"{original}1", f"{original}0"
    return next((state_dict[k] for k in keys if isinstance(state_dict.get(k), Tensor)), None)
