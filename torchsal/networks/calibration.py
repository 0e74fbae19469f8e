"""The sensors' factors that a network has measured, as a part of its state."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchsal.hardware.simulated import MutedChip
from torchsal.rules.sal.sensors import calibrated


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
        self._factors = calibrated(chips, self._factors)
        return [self._factors[chip.identity] for chip in chips]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({f"{prefix}{chip}": each for chip, each in self._factors.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {
            key.removeprefix(prefix): x for key, x in state_dict.items() if key.startswith(prefix)
        }
        self._factors = {int(chip): each.cpu().float().clone() for chip, each in own.items()}
