"""What every reciprocal layer has, and how to find such layers in a model."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor, nn


class ReciprocalLayer(nn.Module):
    """A layer that computes with ``weight`` (W) and sends errors back through ``feedback`` (B).

    B is a buffer in W's shape, ``(out, in / groups, *kernel)``, so aligned means equal.
    """

    weight: Tensor
    feedback: Tensor
    bias: Tensor | None

    #: Whether an error has been due through B. ``None`` until a forward pass with gradients on
    #: has been seen, ``False`` while no such pass had an input that required a gradient.
    sends_errors: bool | None = None

    @property
    def initial_bound(self) -> float:
        """The stock layer draws its first W from U(−bound, bound)."""
        return max(math.prod(self.weight.shape[1:]), 1) ** -0.5

    def reset_feedback(self) -> None:
        """Draw a new B by the law of the stock layer's first W."""
        feedback = _drawn_like(self.weight, self.initial_bound)
        if "feedback" in self._buffers:
            self.feedback.copy_(feedback)
        else:
            self.register_buffer("feedback", feedback)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = self.feedback.is_meta
        super()._apply(fn, recurse)
        _refuse_complex(self.feedback)
        # After to_empty, a stock checkpoint or a custom initialiser would fill W alone.
        if was_meta and not self.feedback.is_meta:
            self.feedback.copy_(_drawn_like(self.feedback, self.initial_bound))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        metadata, _, missing_keys = args[:3]
        weight = state_dict.get(prefix + "weight")
        keep_feedback(self, weight, state_dict, prefix, metadata, missing_keys)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).pop("sends_errors", None)  # a copy has seen no pass yet


def _refuse_complex(tensor: Tensor) -> None:
    if tensor.is_complex():
        raise TypeError(f"A reciprocal layer needs real weights, but these are {tensor.dtype}.")


def _drawn_like(weight: Tensor, bound: float) -> Tensor:
    _refuse_complex(weight)
    drawn = torch.empty_like(weight, requires_grad=False)
    if weight.is_meta:
        return drawn
    # A stream of its own: torch's would repeat W if it was seeded alike before W and before B.
    seed = int(torch.randint(2**62, (), device="cpu"))
    generator = torch.Generator().manual_seed(seed)
    values = torch.empty(weight.shape, dtype=torch.float32, device="cpu")
    return drawn.copy_(values.uniform_(-bound, bound, generator=generator))


_warned_load: list[str] | None = None


def keep_feedback(
    layer: ReciprocalLayer,
    weight: object,
    state_dict: dict[str, Any],
    prefix: str,
    metadata: Mapping[str, Any],
    missing_keys: list[str],
) -> None:
    """Complete a checkpoint that has the layer's ``weight`` but no B with the layer's own B."""
    global _warned_load
    if not isinstance(weight, Tensor) or prefix + "feedback" in state_dict:
        return
    feedback = layer.feedback
    if metadata.get("assign_to_params_buffers") and weight.shape == feedback.shape:
        bound = layer.initial_bound
        feedback = _drawn_like(weight, bound) if feedback.is_meta else feedback.to(weight)
    state_dict[prefix + "feedback"] = feedback
    if missing_keys is not _warned_load:  # all layers of one load share this list
        _warned_load = missing_keys
        warnings.warn(
            f"The checkpoint has no feedback weights (first missing: '{prefix}feedback'), so "
            "these layers keep their present B. torchsal.align(model) aligns it to the loaded W.",
            stacklevel=2,
        )


Target: TypeAlias = nn.Module | Iterable[nn.Module] | Mapping[str, nn.Module]


def named_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Return each reciprocal layer of a model, a layer, or a list or dict of them, once.

    Names are those of ``named_modules``. List items are named by position, a bare layer "layer".
    """
    if isinstance(target, nn.Module):
        roots: Iterable[tuple[str, object]] = [("", target)]
    elif isinstance(target, Mapping):
        roots = target.items()
    elif isinstance(target, Iterable) and not isinstance(target, str | Tensor):
        roots = ((str(index), item) for index, item in enumerate(target))
    else:
        roots = [("", target)]

    names: dict[ReciprocalLayer, str] = {}
    for prefix, root in roots:
        if not isinstance(root, nn.Module):
            raise TypeError(
                f"Expected a model, a layer or a list of layers, but found {type(root).__name__}. "
                "Pass the modules themselves, not their parameters or names."
            )
        for name, module in root.named_modules(prefix=prefix):
            if isinstance(module, ReciprocalLayer):
                names.setdefault(module, name or "layer")
    return {name: layer for layer, name in names.items()}


def require_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Like :func:`named_layers`, but finding none is an error."""
    layers = named_layers(target)
    if not layers:
        raise ValueError(
            "The target has no reciprocal layer, so it has no feedback weights. Call "
            "torchsal.convert(model) first, or use torchsal.Reciprocal in place of nn.Linear."
        )
    return layers
