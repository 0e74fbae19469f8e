"""One phase of the paper's SAL, over the dense products alone that a matrix simulator would need.

The chain is 1600-384-192-10 and the phase 320,000 steps. The products are x·Wᵀ and y·B for each
layer, in float32 at batch 32, 10,000 times. The two take turns, and medians are compared.
"""

import torch
from common import angles, degrees, fresh_chain, median_seconds

import torchsal

TARGET = 0.35


@torch.no_grad()
def dense_products(layers: list[torchsal.Reciprocal]) -> None:
    spikes = [
        (torch.rand(32, each.in_features), torch.rand(32, each.out_features)) for each in layers
    ]
    for _ in range(10_000):
        for layer, (x, y) in zip(layers, spikes, strict=True):
            x @ layer.weight.T
            y @ layer.feedback


def main() -> None:
    layers = fresh_chain()
    rule = torchsal.SAL.paper().attach(layers)
    phase, dense = median_seconds(rule.step, lambda: dense_products(layers), turns=3)
    print(f"threads: {torch.get_num_threads()}; phase {phase:.2f} s, dense products {dense:.2f} s")
    print(f"ratio {phase / dense:.3f} (target: at most {TARGET})")
    print(f"angles after {rule.phases} phases: {degrees(angles(layers))}")


if __name__ == "__main__":
    main()
