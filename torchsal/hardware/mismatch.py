"""The numbers that a substrate's spreads stand for, drawn from its seed on the CPU."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsal.engine.memory import require_memory
from torchsal.hardware.substrate import Substrate
from torchsal.seeds import log_normal, seeded_generator

Key = int | str


@dataclass(frozen=True)
class Site:
    """One set of neurons or synapses on a substrate. Sites with other keys are independent."""

    substrate: Substrate
    keys: tuple[Key, ...] = ()

    def at(self, *keys: Key) -> "Site":
        """Return the part of this site that these further keys name."""
        return Site(self.substrate, (*self.keys, *keys))

    def factors(self, field: str, shape: Sequence[int]) -> Tensor:
        """Draw the factors for the substrate's field of this name.

        Ideal ones take no memory, and must not be written to.
        """
        if spread := getattr(self.substrate, field):
            return log_normal(self._normal(shape, field), spread)
        return torch.ones((), dtype=torch.float32, device="cpu").expand(tuple(shape))

    def offsets(self, shape: Sequence[int]) -> Tensor:
        """Draw what each neuron adds to its potential."""
        return self.substrate.offset * self._normal(shape, "offset")

    def delays(self, shape: Sequence[int]) -> Tensor:
        """Draw each synapse's delay, in steps."""
        if not self.substrate.delay:
            return torch.zeros((), dtype=torch.uint8, device="cpu").expand(tuple(shape))
        end, generator = self.substrate.delay + 1, self.generator("delay")
        return torch.randint(end, tuple(shape), generator=generator, device="cpu").byte()

    def synapses(self, shape: Sequence[int], age: int) -> Tensor:
        """Draw the factors on the weights, after ``age`` phases of drift."""
        fixed, drift = self.factors("synapse", shape), self.substrate.drift
        if not drift or not age:
            return fixed
        # Drift follows a smooth path through independent draws, one for every drift_phases. Any age
        # can then be drawn without the ones before it, and the spread stays the same on the way.
        leg, along = divmod(age, self.substrate.drift_phases)
        turn = math.pi / 2 * along / self.substrate.drift_phases
        ahead = self._normal(shape, "drift", leg + 1)
        if not leg:
            return fixed * log_normal(ahead, drift * math.sin(turn))
        normal = self._normal(shape, "drift", leg) * math.cos(turn) + ahead * math.sin(turn)
        return fixed * log_normal(normal, drift)

    def generator(self, *keys: Key) -> torch.Generator:
        """Return a new generator, whose draws depend on the seed and all keys alone."""
        return seeded_generator("cpu", self.substrate.seed, "substrate", *self.keys, *keys)

    def _normal(self, shape: Sequence[int], *keys: Key) -> Tensor:
        generator = self.generator(*keys)
        return torch.randn(tuple(shape), generator=generator, dtype=torch.float32, device="cpu")


def on_grid(weights: Tensor, bits: int | None, generator: torch.Generator | None = None) -> Tensor:
    """Round to 2^bits − 1 levels between ± the largest weight.

    With a generator, round up or down at random, so that a small update holds on average.

    >>> on_grid(torch.tensor([-0.9, 0.2, 0.7]), bits=3)
    tensor([-0.9000,  0.3000,  0.6000])
    """
    if bits is None or not weights.numel():
        return weights
    wide = weights.to(torch.promote_types(weights.dtype, torch.float32))
    top = 2 ** (bits - 1) - 1
    step = (wide.abs().amax() / top).clamp(min=torch.finfo(wide.dtype).tiny)
    if generator is None:
        return ((wide / step).round() * step).to(weights.dtype)
    draws = torch.rand(wide.shape, generator=generator, dtype=torch.float32, device="cpu")
    levels = (wide / step + draws.to(wide.device)).floor().clamp(-top, top)
    return (levels * step).to(weights.dtype)


def stretched(psp: Tensor, factors: Tensor) -> Tensor:
    """Stretch a PSP in time by each neuron's factor, into ``(lags, *factors.shape)``.

    Each step gets the area that the stretched curve has within it, so the height stays the same.

    >>> stretched(torch.ones(2), torch.tensor([0.75, 1.25])).T
    tensor([[1.0000, 0.5000, 0.0000],
            [1.0000, 1.0000, 0.5000]])
    """
    psp = psp.to(factors)
    lags = torch.arange(math.ceil(len(psp) * float(factors.max())) + 1, device=factors.device)
    size, what = 24 * len(lags) * factors.numel(), "A PSP of its own length for each neuron"
    require_memory(size, factors.device, what, "Use a shorter tau_ref or psp.")
    times = (lags.view(-1, *[1] * factors.ndim) / factors).clamp(max=len(psp))
    whole = times.long().clamp(max=len(psp) - 1)
    areas = (psp.cumsum(0) - psp)[whole] + psp[whole] * (times - whole)
    return areas.diff(dim=0) * factors


def refractory_times(tau_ref: int, factors: Tensor) -> Tensor:
    """Return each neuron's refractory time.

    It need not be whole: on its last step of rest, a neuron fires with a share of its usual chance.
    """
    return (tau_ref * factors).clamp(min=1)
