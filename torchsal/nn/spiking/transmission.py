"""From spikes, through PSPs, delays and synapses, to what the neurons receive."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.computed import hooked_weights
from torchsal.nn.layers.stock import shared_product, weight_and_bias
from torchsal.nn.products.usage import routed_input
from torchsal.nn.spiking import on_chip
from torchsal.nn.spiking.delays import Delays, shares_of
from torchsal.nn.spiking.filter import PSPFilter
from torchsal.nn.spiking.fused.common import Recurrence
from torchsal.nn.spiking.shapes import check_state

# From the second step on, a layer's own spikes need a gradient, whatever its input does.
_OWN_SPIKES = torch.empty(0, device="cpu", requires_grad=True)


class Path(NamedTuple):
    """``(time, batch, in, *size)`` → ``(time, batch, out, *size)``, without any offsets."""

    psp: PSPFilter | None
    synapses: ReciprocalLayer
    delays: Delays | None = None

    @property
    def longest_delay(self) -> int:
        return self.synapses.substrate.delay + (self.delays.longest if self.delays else 0)

    @property
    def has_own_timing(self) -> bool:
        """Whether timing differs between synapses, so that filter and product cannot be split."""
        return self.longest_delay > 0 or self.synapses.substrate.psp > 0

    def filtered(self, spikes: Tensor) -> Tensor:
        placement, spikes = self.synapses.placement, self._as_floats(spikes)
        if self.psp is None:
            return spikes
        if not placement or not placement.substrate.psp:
            return self.psp(spikes)
        psps, kernel_dims = (
            on_chip.own_psps(placement, self.psp.values()),
            self.synapses.feedback.ndim - 2,
        )
        return on_chip.filter_each(spikes, on_chip.along_neurons(psps, spikes, kernel_dims))

    def transmit(self, spikes: Tensor) -> Tensor:
        signal, longest = self.filtered(spikes), self.longest_delay
        if longest:
            padded = torch.cat([signal.new_zeros(longest, *signal.shape[1:]), signal])
            return self._delayed([padded[longest - d :][: len(signal)] for d in range(longest + 1)])
        if self.synapses.feedback.ndim > 2:
            return self.synapses(signal.flatten(0, 1)).unflatten(0, signal.shape[:2])
        return self.synapses(signal)

    def step(self, spikes: Tensor, recent: Tensor | None) -> tuple[Tensor, Tensor]:
        """One step, from the ``recent`` spikes, the latest first. Also returns the new ones."""
        spikes = self._as_floats(spikes)
        if self.psp and not self.has_own_timing:
            filtered, recent = self.psp.step(spikes, recent)
            return self.synapses(filtered), recent
        if recent is not None:
            check_state(self.synapses, recent, (len(recent), *spikes.shape))
        latest = spikes[None] if recent is None else torch.cat([spikes[None], recent])
        signals = self.filtered(latest.flip(0)).flip(0)
        if not self.longest_delay:
            return self.synapses(signals[0]), latest[: self._reach()]
        return self._delayed(signals[: self.longest_delay + 1, None].unbind())[0], latest[
            : self._reach()
        ]

    def _as_floats(self, spikes: Tensor) -> Tensor:
        return spikes if spikes.is_floating_point() else spikes.to(self.synapses.feedback.dtype)

    def _reach(self) -> int:
        """For how many steps a spike has an effect."""
        if self.psp is None:
            return self.longest_delay
        placement, values = self.synapses.placement, self.psp.values()
        return (
            len(on_chip.own_psps(placement, values) if placement else values) + self.longest_delay
        )

    def _delayed(self, signals: Sequence[Tensor]) -> Tensor:
        """``signals[d]`` is the input as it was ``d`` steps before."""
        synapses, delays = self.synapses, self.delays() if self.delays else 0
        if synapses.placement:
            delays = delays + synapses.placement.delays("forward").to(synapses.feedback)
        assert isinstance(delays, Tensor)
        _refresh(synapses)
        pairs = zip(signals, shares_of(delays, self.longest_delay), strict=False)
        first, *others = (shared_product(synapses, x.flatten(0, 1), share) for x, share in pairs)
        total = sum(others, first)
        if synapses.bias is not None:
            total = total + on_chip.along_neurons(synapses.bias, total, synapses.feedback.ndim - 2)
        return total.unflatten(0, signals[0].shape[:2])


def offsets_of(synapses: ReciprocalLayer, like: Tensor) -> Tensor | None:
    placement = synapses.placement
    if not placement or not placement.substrate.offset:
        return None
    return on_chip.along_neurons(placement.offsets, like, synapses.feedback.ndim - 2)


def recurrence_of(synapses: ReciprocalLayer, psp: Tensor | None) -> Recurrence:
    """The weights that act, for a product on every step."""
    _refresh(synapses)
    weight = weight_and_bias(synapses)[0]
    is_routed = routed_input(synapses.acting_layer(), _OWN_SPIKES) is not None
    feedback = synapses.feedback_in_use(weight) if is_routed else None
    return Recurrence(synapses.effective_weight(weight), feedback, psp)


def _refresh(synapses: ReciprocalLayer) -> None:
    """Pruning and the older norms compute W in a hook, and nothing here calls the module."""
    if "weight" not in synapses._parameters:
        for name, compute in hooked_weights(synapses).items():
            setattr(synapses, name, compute())
