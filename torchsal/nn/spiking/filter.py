"""From spikes to postsynaptic potentials."""

import dataclasses
import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsal.kernels import PSP, RectPSP, check_psp, check_tau_ref
from torchsal.nn.spiking.shapes import check_sequence, check_state

# A longer sequence is filtered in blocks of this many steps, so that the cost stays linear.
_BLOCK = 128


class PSPFilter(nn.Module):
    """Spikes ``(time, batch, *)`` → Σ_{d≥1} κ(d)·S(t − d), of that shape.

    Args:
        learn_tau: learn the τ_syn of an alpha or exponential PSP, as the parameter ``log_tau_syn``.

    >>> PSPFilter(tau_ref=3)(torch.tensor([1.0, 0, 0, 0])).tolist()
    [0.0, 1.0, 1.0, 0.0]
    """

    log_tau_syn: Tensor | None

    def __init__(self, psp: PSP = RectPSP(), tau_ref: int = 10, *, learn_tau: bool = False) -> None:
        super().__init__()
        self.psp, self.tau_ref = check_psp(psp), check_tau_ref(tau_ref)
        self.register_parameter("log_tau_syn", None)
        if learn_tau:
            if isinstance(psp, RectPSP):
                raise ValueError(
                    "The rectangular PSP has no time constant to learn. Pass psp=ExpPSP(tau_syn) "
                    "or psp=AlphaPSP(tau_syn)."
                )
            self.log_tau_syn = nn.Parameter(torch.tensor(math.log(psp.tau_syn)))

    def kernel(self) -> Tensor:
        """κ at the lags 1, 2, ..., as far as it matters for the present τ_syn."""
        if self.log_tau_syn is None or isinstance(self.psp, RectPSP):
            return self.psp.kernel(self.tau_ref)
        tau_syn = self.log_tau_syn.exp()
        length = len(dataclasses.replace(self.psp, tau_syn=tau_syn.item()).kernel(self.tau_ref))
        return self.psp.at(
            torch.arange(1, length + 1, device=tau_syn.device), self.tau_ref, tau_syn
        )

    def forward(self, spikes: Tensor) -> Tensor:
        check_sequence(self, spikes, "(time, batch, *)", least_dims=1)
        steps, spikes = len(spikes), _as_float(spikes)
        trains = spikes.reshape(steps, math.prod(spikes.shape[1:]))
        kernel = self.kernel()[: steps - 1].to(trains)
        if steps <= _BLOCK:
            return (_lag_matrix(kernel, steps, 0) @ trains).view(spikes.shape)
        past = len(kernel)
        blocks = F.pad(trains, (0, 0, past, -steps % _BLOCK)).unfold(0, past + _BLOCK, _BLOCK)
        filtered = _lag_matrix(kernel, _BLOCK, past) @ blocks.mT
        return filtered.flatten(0, 1)[:steps].reshape(spikes.shape)

    def step(self, spikes: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One step: ``(batch, *)`` → its PSPs, and the state to pass to the next step.

        The state holds the recent spikes, the latest first. This step's act from the next on.
        """
        spikes = _as_float(spikes)
        kernel = self.kernel().to(spikes)
        if state is None:
            state = spikes.new_zeros(0, *spikes.shape)
        check_state(self, state, (*getattr(state, "shape", ())[:1], *spikes.shape))
        state = state[: len(kernel)]
        filtered = torch.tensordot(kernel[: len(state)], state, dims=1)
        return filtered, torch.cat([spikes[None], state[: len(kernel) - 1]])

    def extra_repr(self) -> str:
        learned = "" if self.log_tau_syn is None else ", learn_tau=True"
        return f"{self.psp}, tau_ref={self.tau_ref}{learned}"


def _as_float(spikes: Tensor) -> Tensor:
    return spikes if spikes.is_floating_point() else spikes.to(torch.get_default_dtype())


def _lag_matrix(kernel: Tensor, steps: int, past: int) -> Tensor:
    """Entry (t, s) is κ(past + t − s): what the input at s adds to the output at t."""
    times = torch.arange(past + steps, device=kernel.device)
    lags = (times[past:, None] - times).clamp(0, len(kernel) + 1)
    return F.pad(kernel, (1, 1))[lags]
