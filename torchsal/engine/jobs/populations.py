"""Populations that fire from their own noise: what ``simulate`` takes and returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from torchsal.checks import whole_number
from torchsal.hardware.substrate import Substrate, check_substrate
from torchsal.neuron import PSP, RectPSP, Window, check_psp, check_tau_ref, values_of

#: The populations (post, pre) that a set of synapses leads to and from.
Pair: TypeAlias = tuple[int, int]


class Timing(NamedTuple):
    """What a substrate changes that no weight or bias can stand for.

    Attributes:
        refractory: each neuron's own τ, as ``(batch, neurons)``. It need not be whole.
        psps: the PSP that each neuron sends, as ``(lags, batch, neurons)``.
        delays: in the shape of each set of weights, the steps by which each synapse is late.
        is_lif: whether the neurons integrate and fire, as ``Membrane`` says.
    """

    refractory: Tensor
    psps: Tensor
    delays: Mapping[Pair, Tensor]
    is_lif: bool

    @property
    def longest_delay(self) -> int:
        return max((int(each.max()) for each in self.delays.values()), default=0)


@dataclass(frozen=True)
class Network:
    """A batch of independent networks of one layout.

    Each neuron follows::

        u_i(t) = b_i + Σ_k W_ik · Σ_{d≥1} κ(d) · S_k(t − d)
        P(S_i(t) = 1) = σ(u_i(t) − ln τ)  if its last spike is at least τ steps back, else 0

    Attributes:
        biases: one ``(batch, n)`` tensor for each population.
        weights: maps ``(post, pre)`` to a ``(batch, n_post, n_pre)`` tensor. A population may
            reach itself.
        substrate: the hardware, for which the weights and biases are the stored numbers. Each
            network of the batch is another part of it.
        age: the phases that this hardware has been through, which its ``drift`` goes by.
        timing: what ``simulate`` makes of a substrate's timing. It may also be given outright.
    """

    biases: Sequence[Tensor]
    weights: Mapping[Pair, Tensor]
    tau_ref: int = 10
    psp: PSP = RectPSP()
    substrate: Substrate | None = None
    age: int = 0
    timing: Timing | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "substrate", check_substrate(self.substrate))
        object.__setattr__(self, "age", whole_number("age", self.age, minimum=0))
        object.__setattr__(self, "tau_ref", check_tau_ref(self.tau_ref))
        check_psp(self.psp)
        shapes = [tuple(bias.shape) for bias in self.biases]
        if not shapes or any(len(s) != 2 or s[0] != shapes[0][0] or 0 in s for s in shapes):
            raise ValueError(
                f"Each population needs biases of shape (batch, n), with one batch size and "
                f"nothing empty, but the shapes are {shapes}."
            )
        for (post, pre), weight in self.weights.items():
            self.check_pair((post, pre))
            expected = (self.batch, self.sizes[post], self.sizes[pre])
            if weight.shape != expected:
                raise ValueError(
                    f"The weights to population {post} from {pre} need the shape {expected}, "
                    f"but have {tuple(weight.shape)}."
                )

    @classmethod
    def chain(
        cls,
        weights: Sequence[Tensor],
        feedbacks: Sequence[Tensor],
        biases: Sequence[Tensor],
        tau_ref: int = 10,
        psp: PSP = RectPSP(),
        substrate: Substrate | None = None,
    ) -> Self:
        """Populations in a row: l reaches l + 1 through W, and l + 1 reaches l through B.

        W and B are both ``(out, in)`` and biases ``(n,)``, with or without a leading batch.
        """
        synapses = {}
        for lower, (weight, feedback) in enumerate(zip(weights, feedbacks, strict=True)):
            synapses[lower + 1, lower] = weight.reshape(-1, *weight.shape[-2:])
            synapses[lower, lower + 1] = feedback.reshape(-1, *feedback.shape[-2:]).mT
        return cls([torch.atleast_2d(bias) for bias in biases], synapses, tau_ref, psp, substrate)

    @property
    def batch(self) -> int:
        return self.biases[0].shape[0]

    @property
    def sizes(self) -> list[int]:
        return [bias.shape[1] for bias in self.biases]

    @property
    def device(self) -> torch.device:
        return self.biases[0].device

    @property
    def populations(self) -> list[slice]:
        """Where each population lies among all neurons."""
        return [slice(a, b) for a, b in pairwise(accumulate(self.sizes, initial=0))]

    @property
    def memory(self) -> int:
        """For how many steps a spike has an effect."""
        if self.timing is None:
            return max(self.tau_ref, len(values_of(self.psp, self.tau_ref)))
        refractory = int(self.timing.refractory.max().ceil())
        return max(self.tau_ref, refractory, len(self.timing.psps) + self.timing.longest_delay)

    def check_pair(self, pair: Pair) -> None:
        if not all(0 <= index < len(self.biases) for index in pair):
            raise ValueError(
                f"{pair} names a population that does not exist. "
                f"Use 0 to {len(self.biases) - 1}, or add biases for it."
            )


class Plan(NamedTuple):
    """One checked request, as a backend receives it. See :func:`simulate` for the fields."""

    network: Network
    steps: Tensor
    warmup: int
    history: Tensor
    window: Window
    pairs: Sequence[Pair]
    splits: int
    seed: int
    record: bool
    #: Whether to return the two terms of each G, along a first dimension.
    apart: bool = False


class Activity(NamedTuple):
    """The outcome of a simulation. Neurons are numbered through all populations in order.

    Attributes:
        g: for each requested ``(post, pre)``, G in the shape ``(batch, splits, n_post, n_pre)``.
        rates: spikes per step, ``(batch, neurons)``.
        state: the most recent spikes, ``(batch, replicas, steps, neurons)``, to continue from.
        spikes: if recorded, booleans of shape ``(steps, batch, replicas, neurons)``.
    """

    g: dict[Pair, Tensor]
    rates: Tensor
    state: Tensor
    spikes: Tensor | None
