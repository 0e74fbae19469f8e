"""Forward plus backward through spiking neurons and layers, beside snnTorch and SpikingJelly.

Each gets the same (time, batch, neurons) input and error. All take turns, and medians are compared.
The two libraries come with the extra `bench`.
"""

import argparse
import math
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import snntorch
import torch
from common import median_seconds, peak_megabytes
from spikingjelly.activation_based import neuron
from torch import Tensor, nn

import torchsal

SHAPES = (
    (20, 64, 256),
    (100, 32, 512),
    (50, 96, 700),
    (30, 200, 2000),
    (100, 128, 1024),
    (1000, 8, 128),
)
RECURRENT_SHAPES = ((20, 64, 256), (100, 32, 512), (100, 128, 128), (1000, 8, 128))
BETA = math.exp(-1 / 10)


class Peer(nn.Module):
    """A library's neuron in its fastest form. An input product is made for all steps at once."""

    def __init__(self, width: int | None, compiled: bool) -> None:
        super().__init__()
        self.synapses = nn.Linear(width, width) if width else nn.Identity()
        self.recurrent = nn.Linear(width, width, bias=False) if width else None
        self.advance = torch.compile(self.step) if compiled else self.step

    def step(self, current: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> Tensor:
        potential, train = torch.zeros_like(inputs[0]), []
        for now in self.synapses(inputs).unbind():  # Indexing would be quadratic in time.
            now = now + self.recurrent(train[-1]) if self.recurrent and train else now
            spikes, potential = self.advance(now, potential)
            train.append(spikes)
        return torch.stack(train)


class SnnTorch(Peer):
    def __init__(self, width: int | None, compiled: bool) -> None:
        super().__init__(width, compiled)
        self.cell = snntorch.Leaky(beta=BETA)

    def step(self, current: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
        return self.cell(current, potential)


class SpikingJelly(Peer):
    def __init__(self, width: int | None, compiled: bool) -> None:
        super().__init__(width, compiled)
        mode = "s" if width else "m"
        self.cell = neuron.LIFNode(1 / (1 - BETA), False, detach_reset=True, step_mode=mode)

    def step(self, current: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
        return self.cell(current), potential

    def forward(self, inputs: Tensor) -> Tensor:
        self.cell.reset()
        return super().forward(inputs) if self.recurrent else self.cell(inputs)


NEURONS: dict[str, Callable[[], nn.Module]] = {
    "LIF": torchsal.LIF,
    "GLM(psp)": partial(torchsal.GLM, psp=torchsal.RectPSP()),
    "filter, GLM": lambda: nn.Sequential(torchsal.PSPFilter(), torchsal.GLM()),
    "GLM": torchsal.GLM,
}


def modules(width: int | None, compiled: bool = False) -> dict[str, nn.Module]:
    """With a width, whole recurrent layers."""
    peers = {"snnTorch": SnnTorch(width, compiled), "SpikingJelly": SpikingJelly(width, False)}
    if width is None:
        return peers | {name: make() for name, make in NEURONS.items()}
    layer = partial(torchsal.SpikingLinear, width, width, recurrent=True)
    return peers | {"LIF": layer(neuron=torchsal.LIF()), "GLM": layer()}


def job(module: nn.Module, shape: tuple[int, ...], is_layer: bool) -> Callable[[], object]:
    torch.manual_seed(0)
    inputs = (torch.rand(shape) < 0.2).float() if is_layer else torch.randn(shape)
    sources, error = [inputs.requires_grad_(), *module.parameters()], torch.randn(shape)
    return lambda: torch.autograd.grad(module(inputs), sources, error)


def table(shapes: list[tuple[int, ...]], is_layer: bool, compiled: bool) -> None:
    for number, shape in enumerate(shapes):
        torch.compiler.reset()
        each = modules(shape[-1] if is_layer else None, compiled)
        if not number:
            print(f"{'time, batch, neurons':<20}", *(f"{name:>12}" for name in each), "  speed-ups")
        times = median_seconds(*(job(x, shape, is_layer) for x in each.values()), turns=11)
        gains = ", ".join(f"{min(times[:2]) / ours:.1f}" for ours in times[2:])
        print(f"{shape!s:<20}", *(f"{1e3 * x:12.2f}" for x in times), f"  {gains}")


def print_memory(name: str, steps: int) -> None:
    module = modules(None)[name]
    job(module, (3, 2, 16), False)()
    run = job(module, (steps, 16, 256), False)
    before = peak_megabytes()
    run()
    print(round(peak_megabytes() - before))


def memory() -> None:
    """Call this first: a new process starts with its parent's peak."""
    print("peak MB for 16 × 256 neurons, over 2,500 and 10,000 steps")
    for name in "snnTorch", "SpikingJelly", "LIF", "GLM(psp)":
        command = [sys.executable, __file__, "--memory-of", name]
        peaks = (
            subprocess.check_output([*command, steps], text=True) for steps in ("2500", "10000")
        )
        print(f"  {name}:", *(each.strip() for each in peaks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, action="append", help="time, batch, neurons")
    parser.add_argument("--compile", action="store_true", help="compile snnTorch's step")
    parser.add_argument("--memory-of", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.memory_of:
        print_memory(options.memory_of[0], int(options.memory_of[1]))
        return
    shapes = [tuple(each) for each in options.shape or ()]
    if not shapes:
        memory()
    print(f"threads: {torch.get_num_threads()}; times in ms; speed-ups over the faster library")
    print("neurons (target for LIF: 5)")
    table(shapes or list(SHAPES), False, options.compile)
    print("whole recurrent layers (target: 2)")
    table(shapes or list(RECURRENT_SHAPES), True, options.compile)


if __name__ == "__main__":
    main()
