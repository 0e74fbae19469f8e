"""How well a sampler fits a distribution on uneven sensors, with and without calibration."""

import warnings
from dataclasses import replace
from statistics import median

import torch

import torchsal
from torchsal import SamplingNetwork, Substrate, WakeSleep

CHIPS = {
    "uneven": Substrate(gain=0.3, synapse=0.3, sensor=0.3, offset=0.5),
    "brainscales-2": Substrate.preset("brainscales-2"),
}


def divergence(substrate: Substrate, seed: int, rule: str, calibrate: bool) -> float:
    """Train 7 neurons at two rates in turn, and return D_KL(sampled ‖ target)."""
    torch.manual_seed(seed)
    target = SamplingNetwork(7, spread=0.8).boltzmann()
    network = SamplingNetwork(7, 10, substrate=replace(substrate, seed=seed))
    learner = WakeSleep(
        network, target=target, rule=rule, steps=10_000, limit=4, calibrate=calibrate
    )
    for rate in 0.2, 0.05:
        learner.lr = learner.sal_lr = rate
        learner.step(2000)
    return torchsal.kl_divergence(network.distribution(10_000_000), target)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*sit at their limit")  # Raw readings drive them there.
    print("D_KL on five chips (target for calibrated SAL on uneven ones: a median of 0.001)")
    for chip, substrate in CHIPS.items():
        raw = [("sal", False)] if chip == "uneven" else []
        for rule, calibrate in [("sal", True), ("none", True), *raw]:
            found = [divergence(substrate, seed, rule, calibrate) for seed in range(5)]
            each = " ".join(f"{x:.4f}" for x in found)
            print(f"  {chip}, {rule}, calibrate={calibrate}: median {median(found):.4f} ({each})")
