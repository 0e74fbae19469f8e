"""The firing law, for tensors of potentials u::

P(S(t) = 1) = σ(u(t) − ln τ)   if the last spike is at least τ steps back, else 0
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.checks import LONGEST_TIME, whole_number


def check_tau_ref(tau_ref: object) -> int:
    """Check a refractory time. One under 2 would leave the rectangular PSP no step to act on.

    Args:
        tau_ref: What the user has given, in steps.

    Returns:
        It as an int.

    Raises:
        ValueError: If it is no whole number from 2 to a million.
    """
    return whole_number("tau_ref", tau_ref, 2, LONGEST_TIME)


def _logit(u: Tensor, tau_ref: int) -> Tensor:
    return u - math.log(tau_ref)


def probability(u: Tensor, tau_ref: int) -> Tensor:
    """Return the chance that a neuron fires if it is not refractory, in at least float32."""
    return _logit(u.to(torch.promote_types(u.dtype, torch.float32)), tau_ref).sigmoid()


def potential_for(chance: Tensor, tau_ref: int) -> Tensor:
    """Invert :func:`probability`, keeping the result finite. This overwrites ``chance``."""
    return chance.logit_(eps=1e-12).add_(math.log(tau_ref))


def log_probability(fired: Tensor, u: Tensor, tau_ref: int) -> Tensor:
    """Return ln P of what each neuron did on each step of a boolean train, with time first."""
    before = fired.cumsum(0) - fired.long()
    refractory = before > 0
    refractory[tau_ref - 1 :] = before[tau_ref - 1 :] > before[: 1 - tau_ref]
    logit = _logit(u, tau_ref)
    free = F.logsigmoid(torch.where(fired, logit, -logit))
    return free.masked_fill(refractory, 0).masked_fill(refractory & fired, -math.inf)


def readiness(rest: Tensor) -> Tensor:
    """Return the share of this step that lies past a refractory time that need not be whole."""
    return (1 - rest).clamp(min=0)


def rested_unevenly(rest: Tensor, spikes: Tensor, refractory: Tensor) -> Tensor:
    """Return the rest that each neuron has left after a step, given its own refractory time."""
    return torch.where(spikes, refractory - 1, (rest - 1).clamp(min=0))


class Membrane(NamedTuple):
    """The leaky integrate-and-fire neuron of ``Substrate(neuron="lif")``, with ξ ~ N(0, 1)::

        v(t) = decay · v(t − 1) + (1 − decay) · u(t) + noise · ξ

    If it is ready, it fires where v > threshold, and v is then set to ``reset``.
    """

    decay: float
    noise: float
    threshold: float
    reset: float


def membrane_of(tau_ref: int) -> Membrane:
    """Return a neuron with the time constant τ / 2, and the noise of the firing law's sigmoid."""
    decay, threshold = math.exp(-2 / tau_ref), math.log(tau_ref)
    spread = math.pi / math.sqrt(3)
    return Membrane(decay, spread * math.sqrt(1 - decay**2), threshold, threshold - spread)
