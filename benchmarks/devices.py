"""SAL and the layers on your GPU, beside your CPU. Without a GPU, both backends run on the CPU."""

import argparse
from collections.abc import Callable

import torch
from common import angles, degrees, fresh_chain, median_seconds
from torch import nn

import torchsal

Job = Callable[[], object]


def jobs(device: torch.device, backend: str) -> tuple[dict[str, Job], list[torchsal.Reciprocal]]:
    def step(model: nn.Module, *shape: int) -> Job:
        model, x = model.to(device), torch.rand(shape, device=device, requires_grad=True)
        return lambda: torch.autograd.grad(model(x).sum(), [x, *model.parameters()])[0].sum().item()

    def perceptron() -> nn.Module:
        return nn.Sequential(*(nn.Linear(1024, 1024) for _ in range(3)))

    chain = [layer.to(device) for layer in fresh_chain()]
    rule = torchsal.SAL(tolerance=89, backend=backend).attach(chain)  # one update a phase
    lif = torchsal.LIF(backend=backend)
    recurrent = torchsal.SpikingLinear(256, 256, neuron=lif, recurrent=True)
    return {
        "a stock perceptron": step(perceptron(), 128, 1024),
        "the same, converted": step(torchsal.convert(perceptron()), 128, 1024),
        "a recurrent LIF layer": step(recurrent, 100, 32, 256),
        "a phase of SAL()": lambda: (rule.step(), chain[-1].feedback.sum().item()),
    }, chain


def main() -> None:
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default=found)
    device = parser.parse_args().device
    (there, chain), (here, own_chain) = jobs(device, "torch"), jobs(torch.device("cpu"), "numba")
    print(f"{'ms':<24}{f'torch on {device}':>16}{'numba on cpu':>16}")
    for name in there:
        times = median_seconds(there[name], here[name], turns=3)
        print(f"{name:<24}", *(f"{1e3 * each:15.1f}" for each in times))
    print(f"angles, which should agree: {degrees(angles(chain))} and {degrees(angles(own_chain))}")


if __name__ == "__main__":
    main()
