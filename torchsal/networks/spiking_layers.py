"""What a network asks of layers whose W and B carry spikes, and no autograd errors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsal.checks import as_sequence, whole_number
from torchsal.rules import DFA
from torchsal.rules.core.attachment import rule_of


class LocalPlasticity(torch.optim.Optimizer):
    """An optimizer whose step is its closure, so that rules and trainers can hear of that step."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


def checked_widths(widths: Any, needs: str) -> list[int]:
    """Return the sizes of a network's layers. ``needs`` says what the shortest network has."""
    widths = as_sequence(widths)
    if not isinstance(widths, Sequence) or len(widths) < 2:
        raise ValueError(f"widths needs {needs}, not {widths!r}.")
    return [whole_number("Each width", each, minimum=1) for each in widths]


def stored_feedback(layer: Any) -> Tensor:
    """Return the stored numbers that carry a layer's spikes down.

    Under ``BP()`` those are W itself, also if W was set by hand since the rule last copied it.
    """
    return layer.present_weight() if layer.copies_weight > 1 else layer.ensure_feedback()


def check_layers(layers: Iterable[Any], network: str) -> None:
    """Refuse what would silently have no effect on a network that learns from its own spikes."""
    for number, layer in enumerate(layers):
        if not {"weight", "bias"} <= dict(layer.named_parameters(recurse=False)).keys():
            raise ValueError(
                f"{network} needs plain weights and biases, but those of layers.{number} are "
                "pruned, parametrised or missing. Remove the pruning or parametrisation."
            )
        if isinstance(rule_of(layer), DFA):
            raise ValueError(
                f"{network} sends spikes through B, and has no output error for DFA to send "
                "past it. Use FA() for a fixed B, or another rule."
            )
