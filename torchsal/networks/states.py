"""Distributions over binary states, given or sampled. Bit i of a state's index is neuron i."""

import numpy as np
import torch
from torch import Tensor

from torchsal.networks.common import finite_array

MOST_LISTED = 24


def check_listable(count: int, remedy: str) -> None:
    if count > MOST_LISTED:
        raise ValueError(
            f"The 2^{count} states of {count} neurons cannot be listed; the limit is "
            f"{MOST_LISTED} neurons. {remedy}"
        )


def states_of(indices: np.ndarray, count: int) -> np.ndarray:
    """Return the ``(*, count)`` zeros and ones that the indices stand for."""
    return (indices[..., None] >> np.arange(count) & 1).astype(np.float64)


def boltzmann(weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Return p(z) ∝ exp(½·zᵀWz + bᵀz), for a W with a zero diagonal."""
    coupling, energies = (weight + weight.T) / 2, np.zeros(1)
    for i, own in enumerate(bias):
        field = np.full(1, own)
        for j in range(i):
            field = np.concatenate([field, field + coupling[i, j]])
        energies = np.concatenate([energies, energies + field])
    p = np.exp(energies - energies.max())
    return p / p.sum()


def marginal(p: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Sum out all neurons but the listed ones, whose order then gives the bits."""
    indices = np.arange(len(p))
    reduced = np.zeros_like(indices)
    for place, neuron in enumerate(listed):
        reduced |= (indices >> neuron & 1) << place
    return np.bincount(reduced, p, 1 << len(listed))


def coactivity(p: np.ndarray) -> np.ndarray:
    """Return ⟨z_i z_j⟩, with ⟨z_i⟩ on the diagonal."""
    count = len(p).bit_length() - 1
    total = np.zeros((count, count))
    for indices in np.array_split(np.arange(len(p)), 1 + len(p) // 2**16):
        states = states_of(indices, count)
        total += states.T @ (p[indices, None] * states)
    return total


def kl_divergence(p: Tensor, q: Tensor) -> float:
    """Compute the Kullback-Leibler divergence D(p ‖ q), in nats.

    Args:
        p: Probabilities of shape ``(states,)``. A state whose probability is 0 adds nothing.
        q: Probabilities of the same shape and order.

    Returns:
        The divergence. It is infinite if ``q`` is zero for a state where ``p`` is not.

    Raises:
        ValueError: If the shapes differ.

    Example:
        >>> round(kl_divergence(torch.tensor([1.0, 0.0]), torch.tensor([0.5, 0.5])), 3)
        0.693
    """
    if p.shape != q.shape:
        raise ValueError(
            f"Both distributions need one shape, but have {tuple(p.shape)} and {tuple(q.shape)}."
        )
    p, q = p.cpu().double(), q.cpu().double()
    return float((torch.xlogy(p, p) - torch.xlogy(p, q)).sum())


class Target:
    """A distribution that a sampling network is taught, over its visible neurons."""

    def __init__(self, probabilities: Tensor, visible: int) -> None:
        check_listable(visible, "Teach the network with data= instead.")
        p = finite_array("target", probabilities)
        if p.shape != (2**visible,):
            raise ValueError(
                f"target needs one probability for each of the {2**visible} states of the "
                f"{visible} visible neurons, but has the shape {p.shape}. Patterns go in data=."
            )
        if p.min() < 0 or abs(p.sum() - 1) > 1e-3:
            raise ValueError(
                f"target must hold probabilities that sum to 1, but its least is {p.min():g} and "
                f"its sum {p.sum():g}."
            )
        self.p, self.visible = p / p.sum(), visible
        self.coactivity = coactivity(self.p)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return states_of(generator.choice(len(self.p), count, p=self.p), self.visible)


class Patterns:
    """Data that a sampling network is taught, with the interface of :class:`Target`."""

    def __init__(self, data: Tensor, visible: int) -> None:
        self.patterns = patterns = finite_array("data", data)
        if patterns.ndim != 2 or patterns.shape[1] != visible or not len(patterns):
            raise ValueError(
                f"data needs the shape (patterns, {visible}), with a column for each visible "
                f"neuron, but has {patterns.shape}."
            )
        if not np.isin(patterns, (0, 1)).all():
            raise ValueError("data must hold only zeros and ones. Threshold it, as in data > 0.5.")
        self.coactivity = patterns.T @ patterns / len(patterns)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        if count >= len(self.patterns):
            return self.patterns
        return self.patterns[generator.choice(len(self.patterns), count, replace=False)]
