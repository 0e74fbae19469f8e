"""What the rules ``SAL`` and ``SAL.paper`` share."""

from typing import Any

import torch
from torch import Tensor

from torchsal.checks import in_range
from torchsal.hardware.simulated import SimulationSettings
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Rule
from torchsal.rules.core.weights import varied


class SpikeTimingRule(Rule):
    """A rule that lets neurons fire from their own noise, and learns B from their spike times."""

    draws_noise = takes_small_steps = True
    cannot_honour = ()

    def __init__(self, settings: SimulationSettings, variation: float, **options: Any) -> None:
        """``options`` are those of every ``Rule``."""
        self.tau_ref, self.psp, self.window, self.backend = settings
        self.variation = in_range("variation", variation, 0)
        super().__init__(**options)

    @property
    def settings(self) -> SimulationSettings:
        """The present options, which a user may have changed since the rule was made."""
        return SimulationSettings(self.tau_ref, self.psp, self.window, self.backend)

    def variation_of(self, layer: ReciprocalLayer, position: int) -> Tensor:
        """Return the fixed factor that ``variation`` puts on the updates of each synapse.

        Args:
            layer: One of the rule's layers, or this rank's shard of it.
            position: Its index in ``layers``.
        """
        ones = torch.ones_like(layer.feedback, dtype=torch.float32)
        return varied(ones, self.variation, self.seed_of(position), position)
