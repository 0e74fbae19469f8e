"""The firing law of the stochastic neuron, for tensors of potentials u::

    P(S(t) = 1) = σ(u(t) − ln τ)   if the last spike is at least τ steps back, else 0

A neuron's *rest* counts the steps for which it still cannot fire.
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


def probability(u: Tensor, tau_ref: int) -> Tensor:
    """Return the chance that a neuron fires if it is not refractory, in at least float32."""
    return (u.to(torch.promote_types(u.dtype, torch.float32)) - math.log(tau_ref)).sigmoid()


def uniform_like(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw a uniform number for each neuron."""
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def glm_step(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor]:
    """Return who fires on this step, given uniform noise, and the rest that is left after it."""
    spikes = (noise < probability(u, tau_ref)) & (rest < 1)
    return spikes, torch.where(spikes, tau_ref - 1, (rest - 1).clamp(min=0))


def log_probability(fired: Tensor, u: Tensor, tau_ref: int) -> Tensor:
    """Return ln P of what each neuron did on each step of a boolean train, with time first."""
    before = fired.cumsum(0) - fired.long()
    refractory = before > 0
    refractory[tau_ref - 1 :] = before[tau_ref - 1 :] > before[: 1 - tau_ref]
    logit = u - math.log(tau_ref)
    free = F.logsigmoid(torch.where(fired, logit, -logit))
    return free.masked_fill(refractory, 0).masked_fill(refractory & fired, -math.inf)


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


def readiness(rest: Tensor) -> Tensor:
    """Return the share of this step that lies past a refractory time that need not be whole."""
    return (1 - rest).clamp(min=0)


class UnevenLaw(NamedTuple):
    """How neurons fire on a substrate that changes their timing.

    A step is :meth:`integrate`, :meth:`draw` and :meth:`settle`. They are apart because a caller
    may put spikes of its own in the place of the drawn ones. The state is each neuron's voltage v
    and its rest.

    Attributes:
        tau_ref: The nominal τ.
        refractory: Each neuron's own τ, which need not be whole.
        is_lif: Whether the neurons are a :class:`Membrane`. Otherwise v is the potential u.
    """

    tau_ref: int
    refractory: Tensor
    is_lif: bool

    def integrate(self, u: Tensor, v: Tensor) -> Tensor:
        """Return v after this step's input, without noise."""
        return torch.lerp(u, v, membrane_of(self.tau_ref).decay) if self.is_lif else u

    def draw(
        self, v: Tensor, rest: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Return who fires, and v with its noise."""
        if self.is_lif:
            cell = membrane_of(self.tau_ref)
            noise = torch.randn(v.shape, generator=generator, dtype=v.dtype, device=v.device)
            v = v + cell.noise * noise
            chance = (v > cell.threshold) * readiness(rest)
        else:
            chance = probability(v, self.tau_ref) * readiness(rest)
        return uniform_like(chance, generator) < chance, v

    def settle(self, spikes: Tensor, v: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """Return v and the rest after these spikes."""
        v = v.masked_fill(spikes, membrane_of(self.tau_ref).reset) if self.is_lif else v
        return v, torch.where(spikes, self.refractory - 1, (rest - 1).clamp(min=0))
