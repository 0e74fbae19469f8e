"""What the networks share, whose W and B carry spikes and no autograd errors."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.checks import as_sequence, whole_number
from torchsal.hardware.simulated import MutedChip
from torchsal.rules import DFA
from torchsal.rules.core.claims import rule_of
from torchsal.rules.sal.sensors import sensor_factors

# A few values may touch the limit by chance.
_SHARE_AT_LIMIT = 0.05
# One such weight holds its neuron on or off, whatever else the neuron receives.
_RUNAWAY = 100.0


class LocalPlasticity(torch.optim.Optimizer):
    """An optimizer whose step is its closure, so that rules and trainers can hear of that step."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class SensorCalibration(nn.Module):
    """Measures a chip's sensors when they are first needed, and again on another chip.

    The ``state_dict`` has an entry for each weight that has been calibrated. A state without any
    loads too, and the next step then calibrates.
    """

    def __init__(self) -> None:
        super().__init__()
        self._factors: dict[int, Tensor] = {}

    def factors_of(self, chips: Sequence[MutedChip]) -> list[Tensor]:
        """Return the factors of each chip's acausal and causal sensors, as ``(2, out, in)``."""
        self._factors = sensor_factors(chips, self._factors)
        return [self._factors[chip.identity] for chip in chips]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({f"{prefix}{chip}": each for chip, each in self._factors.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {
            key.removeprefix(prefix): x for key, x in state_dict.items() if key.startswith(prefix)
        }
        self._factors = {int(chip): each.cpu().float().clone() for chip, each in own.items()}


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


def finite_array(name: str, values: object) -> np.ndarray:
    """A float64 copy on the CPU."""
    if isinstance(values, Tensor):
        # In two steps, since on Apple's MPS a single call for both is reported to copy nothing.
        values = values.detach().cpu().double().numpy()
    array = np.array(values, np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"There are NaN or infinite values in {name}. Use finite ones.")
    return array


def write(target: Tensor, values: np.ndarray) -> None:
    target.detach().copy_(torch.from_numpy(values))


def limit_warning(arrays: Sequence[np.ndarray], limit: float | None) -> str:
    """Describe weights that sit at their limit or have run away. The text is empty if none do."""
    largest = max(abs(each).max(initial=0) for each in arrays)
    edge = math.inf if limit is None else 0.99 * limit  # Values that have just left it count too.
    if largest >= edge and (share := _share_beyond(arrays, edge)) >= _SHARE_AT_LIMIT:
        return (
            f"{share:.0%} of the weights sit at their limit of ±{limit:g}, where they cannot learn "
            "on. Raise limit if the task needs larger weights. Otherwise they are running away: "
            "lower the learning rates, and keep calibrate=True on uneven sensors."
        )
    if largest > _RUNAWAY:
        return (
            f"The weights have run away, to ±{largest:.3g}. Lower the learning rates or set "
            "limit, and keep calibrate=True on uneven sensors."
        )
    return ""


def _share_beyond(arrays: Sequence[np.ndarray], edge: float) -> float:
    return sum((abs(x) >= edge).sum() for x in arrays) / sum(x.size for x in arrays)
