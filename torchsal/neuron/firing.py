"""The firing law, for tensors of potentials u::

P(S(t) = 1) = σ(u(t) − ln τ)   if the last spike is at least τ steps back, else 0
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.checks import whole_number


def check_tau_ref(tau_ref: object) -> int:
    """A refractory time under 2 would leave the rectangular PSP no step to act on."""
    return whole_number("tau_ref", tau_ref, minimum=2)


def _logit(u: Tensor, tau_ref: int) -> Tensor:
    return u - math.log(tau_ref)


def probability(u: Tensor, tau_ref: int) -> Tensor:
    """The chance that a neuron which is ready fires, in at least float32."""
    return _logit(u.to(torch.promote_types(u.dtype, torch.float32)), tau_ref).sigmoid()


def log_probability(fired: Tensor, u: Tensor, tau_ref: int) -> Tensor:
    """ln P of what each neuron did on each step of a boolean train, with time first."""
    before = fired.cumsum(0) - fired.long()
    refractory = before > 0
    refractory[tau_ref - 1 :] = before[tau_ref - 1 :] > before[: 1 - tau_ref]
    logit = _logit(u, tau_ref)
    free = F.logsigmoid(torch.where(fired, logit, -logit))
    return free.masked_fill(refractory, 0).masked_fill(refractory & fired, -math.inf)
