"""The Markov chain of two neurons, whose state is the steps since each last fired.

Between spikes both ages just grow, so those states are summed out. What remains is a sparse chain
from spike to spike, with one state for each neuron that fired and each age of the other.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from torchsal.checks import finite
from torchsal.engine.memory import require_memory
from torchsal.neuron import PSP, check_psp, check_tau_ref, values_of

# Beyond this, a neuron is so sure to fire or not that the chain falls apart in float64.
_LARGEST_POTENTIAL = 25.0
_BYTES_PER_STATE = 400


class _Layout(NamedTuple):
    """State s has neuron 1 firing if s ≤ 0, neuron 2 if s ≥ 0, and the other at the age |s|."""

    psp: np.ndarray  # (oldest + 1,) by age
    ages: np.ndarray  # (2, states, oldest) of both neurons on each step after the spike
    sources: np.ndarray  # of the transitions: neuron 1 fires next, neuron 2 does, both do
    targets: np.ndarray


@lru_cache(maxsize=4)
def _layout(tau_ref: int, psp: tuple[float, ...]) -> _Layout:
    oldest = max(len(psp) + 1, tau_ref)  # from this age on, nothing changes
    require_memory(
        2 * oldest**2 * _BYTES_PER_STATE,
        torch.device("cpu"),
        f"A chain with ages up to {oldest:,}",
        "Use a shorter tau_ref or PSP.",
    )
    by_age = np.zeros(oldest + 1)
    by_age[1 : len(psp) + 1] = psp
    states, waits = np.arange(-oldest, oldest + 1)[:, None], np.arange(1, oldest + 1)
    ages = np.minimum(np.stack([states, -states]).clip(min=0) + waits, oldest)
    targets = oldest + np.stack([-ages[1], ages[0], np.zeros_like(ages[0])])
    sources = np.broadcast_to(states + oldest, targets.shape)
    return _Layout(by_age, ages, sources.ravel(), targets.ravel())


def lag_masses(
    w12: float,
    w21: float,
    b1: float,
    b2: float,
    tau_ref: int,
    psp: PSP,
    lags: int,
    tie: float = 1.0,
) -> tuple[np.ndarray, float]:
    """How often a spike of one neuron is followed, after silence, by one of the other.

    Returns the masses of t₁ − t₂ = d and of t₁ − t₂ = −d for d = 1 … ``lags``, as ``(2, lags)``,
    and the total mass of all lags but 0. A step on which both fire ends one wait and starts the
    next, for either neuron, with the weight ``tie``.
    """
    w12, w21 = finite("w12", w12), finite("w21", w21)
    b1, b2 = finite("b1", b1), finite("b2", b2)
    tau_ref = check_tau_ref(tau_ref)
    layout = _layout(tau_ref, tuple(values_of(check_psp(psp), tau_ref).tolist()))
    oldest = len(layout.psp) - 1
    potentials = np.array([b1 + w12 * layout.psp, b2 + w21 * layout.psp]) - math.log(tau_ref)
    rates = expit(potentials.clip(-_LARGEST_POTENTIAL, _LARGEST_POTENTIAL))
    first = rates[0][layout.ages[1]] * (layout.ages[0] >= tau_ref)
    second = rates[1][layout.ages[0]] * (layout.ages[1] >= tau_ref)

    reached = np.ones_like(first)
    np.cumprod(((1 - first) * (1 - second))[:, :-1], axis=1, out=reached[:, 1:])
    # The last step stands for all later ones, on which any spike has the same chance.
    chance = rates[0, -1] + rates[1, -1] - rates[0, -1] * rates[1, -1]
    reached[:, -1] /= chance
    moves = reached * np.stack([first * (1 - second), (1 - first) * second, first * second])
    share = _stationary(moves.ravel(), layout, 2 * oldest + 1)

    share[oldest] *= tie
    after_second = share[oldest:] @ (moves[0] + tie * moves[2])[oldest:]
    after_first = share[: oldest + 1] @ (moves[1] + tie * moves[2])[: oldest + 1]
    masses = np.stack([after_second, after_first])
    tail = masses[:, -1:] * chance * (1 - chance) ** np.arange(max(lags - oldest + 1, 0))
    return np.concatenate([masses[:, :-1], tail], axis=1)[:, :lags], float(masses.sum())


def _stationary(moves: np.ndarray, layout: _Layout, count: int) -> np.ndarray:
    """Solve π = Pᵀπ, with Σπ = 1 added to the last equation to make the system regular."""
    every, possible = np.arange(count), moves > 0
    values = np.concatenate([moves[possible], -np.ones(count), np.ones(count)])
    rows = np.concatenate([layout.targets[possible], every, np.full(count, count - 1)])
    columns = np.concatenate([layout.sources[possible], every, every])
    system = sparse.csc_array((values, (rows, columns)), shape=(count, count))
    return spsolve(system, (every == count - 1).astype(float), permc_spec="NATURAL").clip(min=0)
