"""Forward plus backward through a layer of neurons, beside snnTorch and SpikingJelly.

Each gets the same (time, batch, neurons) input and error, in eager mode with its own defaults.
A LIF neuron also filters its input, so ours is timed with its PSP filter too. All take turns, and
medians are compared. The two libraries come with the extra `bench`.
"""

from collections.abc import Callable
from functools import partial

import snntorch
import torch
from common import median_seconds
from spikingjelly.activation_based import neuron
from torch import Tensor, nn

import torchsal

TARGET = 2.0
SHAPES = ((20, 64, 256), (100, 32, 512), (100, 128, 1024), (1000, 8, 128))
Layer = Callable[[Tensor], Tensor]


def snntorch_layer() -> Layer:
    cell = snntorch.Leaky(beta=0.9)

    def run(inputs: Tensor) -> Tensor:
        potential, spikes = torch.zeros_like(inputs[0]), []
        for now in inputs.unbind():  # Indexing would make the backward pass quadratic in time.
            fired, potential = cell(now, potential)
            spikes.append(fired)
        return torch.stack(spikes)

    return run


def spikingjelly_layer() -> Layer:
    cell = neuron.LIFNode(step_mode="m")

    def run(inputs: Tensor) -> Tensor:
        cell.reset()
        return cell(inputs)

    return run


def there_and_back(layer: Layer, inputs: Tensor, error: Tensor) -> None:
    torch.autograd.grad(layer(inputs), inputs, error)


def main() -> None:
    torch.manual_seed(0)
    layers = {
        "snnTorch": snntorch_layer(),
        "SpikingJelly": spikingjelly_layer(),
        "GLM": torchsal.GLM(),
        "filter + GLM": nn.Sequential(torchsal.PSPFilter(), torchsal.GLM()),
    }
    print(f"threads: {torch.get_num_threads()}; times in ms")
    print(f"{'time, batch, neurons':<22}", *(f"{name:>13}" for name in layers), "  speed-ups")
    for shape in SHAPES:
        inputs, error = torch.randn(shape, requires_grad=True), torch.randn(shape)
        passes = (partial(there_and_back, layer, inputs, error) for layer in layers.values())
        times = median_seconds(*passes, turns=11)
        gains = ", ".join(f"{min(times[:2]) / ours:.1f}" for ours in times[2:])
        print(f"{shape!s:<22}", *(f"{1e3 * each:13.2f}" for each in times), f"  {gains}")
    print(f"The speed-ups are over the faster library (target for GLM: at least {TARGET:g}).")


if __name__ == "__main__":
    main()
