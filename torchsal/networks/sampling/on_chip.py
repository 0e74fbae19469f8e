"""A sampling network on a substrate: the weights that act, its spikes, and what it senses."""

import numpy as np
import torch

from torchsal.engine import Network, simulate
from torchsal.engine.backend import load_backend
from torchsal.engine.hardware import timing_of
from torchsal.engine.jobs.sampling import ON, SPIKE, Tally, state_places
from torchsal.hardware.placement import Placement
from torchsal.hardware.substrate import TIMING
from torchsal.neuron import RectPSP, TriangularWindow
from torchsal.seeds import derive_seed

_NEURON_STEPS_PER_BLOCK = 2**20
# The general engine takes no infinite bias.
_HELD = 1e4
_ALL = 0, 0


def acting(chip: Placement, weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return chip.effective(torch.from_numpy(weight), "forward").numpy(), bias + chip.offsets.numpy()


def sensed(chip: Placement, tally: Tally) -> Tally:
    """Each order of a pair has its sensor. Two spikes on one step count half for each."""
    if not chip.substrate.sensor:
        return tally
    causal, acausal = chip.sensors().numpy()
    causal, acausal = (
        causal * (tally.overlap - tally.timing),
        acausal * (tally.overlap + tally.timing),
    )
    overlap = (acausal + causal) / 2
    np.fill_diagonal(overlap, tally.overlap.diagonal())  # A neuron knows its own rate.
    return tally._replace(overlap=overlap, timing=(acausal - causal) / 2)


def sample(
    chip: Placement | None,
    backend: str | None,
    weight: np.ndarray,
    bias: np.ndarray,
    tau_ref: int,
    ages: np.ndarray,
    steps: int,
    seed: int,
    *,
    settle: int = 0,
    listed: np.ndarray | None = None,
    recording: np.ndarray | None = None,
) -> Tally:
    """As a backend's ``sample``, from the stored numbers."""
    if chip:
        weight, bias = acting(chip, weight, bias)
    if chip is None or not chip.substrate.has(TIMING):
        return load_backend(backend).sample(
            weight,
            bias,
            tau_ref,
            ages,
            steps,
            seed,
            settle=settle,
            listed=listed,
            recording=recording,
        )

    n, network = len(bias), _uneven_network(chip, weight, bias, tau_ref)
    places, block = state_places(n, listed), max(_NEURON_STEPS_PER_BLOCK // n, 1)
    tally = Tally(np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros(places.sum() + 1))
    past = np.arange(network.memory, 0, -1)[:, None]
    state = torch.from_numpy((past == ages) & (ages < tau_ref))[None, None]
    now = -settle
    while now < steps:
        length = min(block, -now if now < 0 else steps - now)
        activity = simulate(
            network,
            length,
            pairs=[_ALL],
            window=TriangularWindow(),
            state=state,
            record=True,
            seed=derive_seed(seed, now),
            backend=backend,
        )
        assert activity.spikes is not None
        fired = activity.spikes[:, 0, 0]
        counts = torch.cat([state[0, 0, -tau_ref:], fired]).cumsum(0)
        on = (counts[tau_ref:] > counts[:-tau_ref]).numpy() | np.isposinf(bias)
        if now >= 0:
            z = torch.from_numpy(on).float()
            tally.spikes[:] += fired.sum(0).numpy()
            tally.overlap[:] += (z.T @ z).numpy()
            tally.timing[:] += tau_ref * length * activity.g[_ALL][0, 0].numpy()
            np.add.at(tally.dwell, on @ places, 1)
            if recording is not None:
                recording[now : now + length] = np.where(fired.numpy(), SPIKE, ON * on)
        state, now = activity.state, now + length
    ages[:] = np.where(state[0, 0].numpy(), past, tau_ref).min(0).clip(max=tau_ref)
    return tally


def _uneven_network(chip: Placement, weight: np.ndarray, bias: np.ndarray, tau_ref: int) -> Network:
    refractory, psps = (chip.neurons(field, "rows")[None] for field in ("tau_ref", "psp"))
    delays = {_ALL: chip.delays("forward")[None]}
    return Network(
        [torch.from_numpy(bias.clip(-_HELD, _HELD))[None]],
        {_ALL: torch.from_numpy(weight)[None]},
        tau_ref,
        timing=timing_of(tau_ref, RectPSP(), refractory, psps, delays, chip.substrate),
    )
