"""One wake-sleep cycle, over the time that NumPy takes to draw 350,000 uniform numbers.

The network has 7 neurons and sleeps for 50,000 steps; both updates, wake-sleep and SAL, count.
"""

import numpy as np
import torch
from common import median_seconds

import torchsal

TARGET = 0.5
CYCLES = 50


def main() -> None:
    torch.manual_seed(0)
    target = torchsal.SamplingNetwork(7, spread=0.6).boltzmann()
    learner = torchsal.WakeSleep(torchsal.SamplingNetwork(7, synaptic_noise=0.8), target=target)
    generator = np.random.default_rng(0)
    batched, single, draws = median_seconds(
        lambda: learner.step(CYCLES),
        lambda: [learner.step() for _ in range(CYCLES)],
        lambda: [generator.random(350_000).size for _ in range(CYCLES)],
        turns=21,
    )
    print(f"350,000 uniform numbers: {1e3 * draws / CYCLES:.3f} ms")
    for name, seconds in (f"{CYCLES} cycles a call", batched), ("one cycle a call", single):
        print(
            f"{name}: {1e3 * seconds / CYCLES:.3f} ms a cycle; "
            f"ratio {seconds / draws:.2f} (target: at most {TARGET})"
        )


if __name__ == "__main__":
    main()
