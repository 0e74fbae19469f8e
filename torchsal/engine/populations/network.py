"""What ``simulate`` takes and returns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol, Self, TypeAlias

import torch
from torch import Tensor

from torchsal.checks import whole_number
from torchsal.neuron import PSP, RectPSP, Window, check_psp, check_tau_ref, values_of

#: The populations (post, pre) that a set of synapses leads to and from.
Pair: TypeAlias = tuple[int, int]


class Timing(NamedTuple):
    """What a substrate changes that no weight or bias can stand for.

    Attributes:
        refractory: each neuron's own τ, as ``(batch, neurons)``. It need not be whole.
        psps: the PSP that each neuron sends, as ``(lags, batch, neurons)``.
        delays: in the shape of each set of weights, the steps by which each synapse is late.
        is_lif: whether the neurons integrate and fire, as ``neuron.firing.Membrane`` says.
    """

    refractory: Tensor
    psps: Tensor
    delays: Mapping[Pair, Tensor]
    is_lif: bool

    @property
    def longest_delay(self) -> int:
        return max((int(each.max()) for each in self.delays.values()), default=0)


class Mismatch(Protocol):
    """What hardware does to one batch of networks."""

    @property
    def has_uneven_sensors(self) -> bool: ...

    def realise(self, network: "Network") -> "Network": ...

    def sense(self, pair: Pair, terms: Tensor) -> Tensor: ...


class Hardware(Protocol):
    """What the engine asks of a ``torchsal.Substrate``, of which it knows nothing else."""

    @property
    def is_ideal(self) -> bool: ...

    def mismatch_of(self, network: "Network", pairs: Collection[Pair]) -> Mismatch: ...


@dataclass(frozen=True)
class Network:
    """A batch of independent networks of one layout, made of populations of stochastic neurons.

    With S the spikes, κ the postsynaptic potential and τ the refractory time, each neuron follows::

        u_i(t) = b_i + Σ_k W_ik · Σ_{d≥1} κ(d) · S_k(t − d)
        P(S_i(t) = 1) = σ(u_i(t) − ln τ)  if its last spike is at least τ steps back, else 0

    Args:
        biases: One ``(batch, n)`` tensor for each population.
        weights: Maps the numbers of two populations, ``(post, pre)``, to a tensor of the shape
            ``(batch, n_post, n_pre)``. A population may reach itself.
        tau_ref: τ, in steps. It is at least 2.
        psp: κ.
        substrate: A ``Substrate``, for which the weights and biases are the stored numbers. The
            first network of the batch gets the factors that layers of these sizes get from
            ``substrate.apply``, and each other one another part of the chip.
        age: How many phases this hardware has been through, which its ``drift`` goes by.
        timing: Each neuron's and synapse's own timing. ``simulate`` takes it from the substrate.

    Raises:
        ValueError: If the shapes do not fit together.

    Example:
        >>> Network([torch.zeros(1, 3)], {(0, 0): torch.randn(1, 3, 3)}).sizes
        [3]
    """

    biases: Sequence[Tensor]
    weights: Mapping[Pair, Tensor]
    tau_ref: int = 10
    psp: PSP = RectPSP()
    substrate: Hardware | None = None
    age: int = 0
    timing: Timing | None = None

    def __post_init__(self) -> None:
        if self.substrate is not None and not hasattr(self.substrate, "mismatch_of"):
            raise TypeError(
                f"substrate must be a torchsal.Substrate or None, but is {self.substrate!r}."
            )
        if self.substrate and self.substrate.is_ideal:
            object.__setattr__(self, "substrate", None)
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
        substrate: Hardware | None = None,
    ) -> Self:
        """Build populations in a row: l reaches l + 1 through W, and l + 1 reaches l through B.

        Every tensor may have a leading batch dimension.

        Args:
            weights: Each layer's W, as ``(out, in)``.
            feedbacks: Each layer's B, also as ``(out, in)``.
            biases: Those of each population, as ``(n,)``, from the lowest up.
            tau_ref: The refractory time, in steps.
            psp: The shape of the postsynaptic potential.
            substrate: The hardware to run on. By default it is ideal.

        Returns:
            The network.
        """
        synapses = {}
        for lower, (weight, feedback) in enumerate(zip(weights, feedbacks, strict=True)):
            synapses[lower + 1, lower] = weight.reshape(-1, *weight.shape[-2:])
            synapses[lower, lower + 1] = feedback.reshape(-1, *feedback.shape[-2:]).mT
        return cls([torch.atleast_2d(bias) for bias in biases], synapses, tau_ref, psp, substrate)

    @property
    def batch(self) -> int:
        """The number of networks."""
        return self.biases[0].shape[0]

    @property
    def sizes(self) -> list[int]:
        """The number of neurons in each population."""
        return [bias.shape[1] for bias in self.biases]

    @property
    def device(self) -> torch.device:
        """The device that the network is simulated on."""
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
        """Check that both populations of a pair exist.

        Args:
            pair: The numbers of the populations, ``(post, pre)``.

        Raises:
            ValueError: If one does not.
        """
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
    apart: bool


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
