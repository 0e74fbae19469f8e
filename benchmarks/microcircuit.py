"""A step of the 1-1-1 microcircuit, over the time that NumPy takes for 15 uniform numbers.

The numbers are drawn as one long array. The circuit has the teacher's weights, and its inputs.
"""

import numpy as np
import torch
from common import median_seconds

import torchsal

TARGET = 1.0


def main() -> None:
    torch.manual_seed(0)
    circuit = torchsal.Microcircuit([1, 1, 1])
    for layer in circuit.layers:
        layer.weight.fill_(2)
    inputs = torch.tensor([-3, -2.5, -2, -0.8, 0.8, 2, 2.5, 3])[:, None]
    targets, steps = circuit(inputs), len(inputs) * circuit.steps
    generator, numbers = np.random.default_rng(0), np.empty(15 * steps)
    *modes, draws = median_seconds(
        lambda: circuit.learn(inputs, targets),
        lambda: circuit.align(inputs),
        lambda: circuit(inputs),
        lambda: generator.random(out=numbers),
        turns=51,
    )
    print(f"15 uniform numbers: {1e9 * draws / steps:.1f} ns")
    for name, seconds in zip(("learning W", "learning B", "reading out"), modes, strict=True):
        print(
            f"{name}: {1e9 * seconds / steps:.1f} ns a step; "
            f"ratio {seconds / draws:.2f} (target: at most {TARGET:g})"
        )


if __name__ == "__main__":
    main()
