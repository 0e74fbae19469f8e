"""What a network asks of layers whose W and B carry spikes, and no autograd errors."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from torchsal.rules import DFA
from torchsal.rules.core.claims import rule_of


class LocalPlasticity(torch.optim.Optimizer):
    """An optimizer whose step is its closure, so that rules and trainers can hear of that step."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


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
