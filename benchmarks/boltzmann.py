"""A spiking Boltzmann machine against block Gibbs sampling in torch, and what a substrate costs."""

import tracemalloc
from collections.abc import Callable

import torch
from common import median_seconds

import torchsal

WIDTHS, BATCH, TAU = [834, 500], 32, 5
# A cycle settles for 2 τ, and then counts pairs for 2 τ awake and 4 τ asleep.
SWEEPS = 8
# Trained on MNIST, about this share of the visible neurons is on, and a quarter of the hidden ones.
DATA = (torch.rand(BATCH, WIDTHS[0]) < 0.13).float()


def machine(**options: object) -> torchsal.BoltzmannMachine:
    torch.manual_seed(0)
    built = torchsal.BoltzmannMachine(WIDTHS, TAU, **options)
    with torch.no_grad():
        built.visible_bias.fill_(-1.9)
        built.layers[0].bias.fill_(-1.1)
    return built


def gibbs(source: torchsal.BoltzmannMachine) -> Callable[[], object]:
    """Return one sweep of block Gibbs sampling, with its statistics."""
    layer, visible_bias = source.layers[0], source.visible_bias.detach()
    weight, bias = layer.present_weight(), layer.bias.detach()

    def sweep() -> object:
        hidden = torch.addmm(bias, DATA, weight.T).sigmoid_().bernoulli()
        visible = torch.addmm(visible_bias, hidden, weight).sigmoid_().bernoulli()
        return hidden.T @ visible, hidden.sum(0), visible.sum(0)

    return sweep


def speed() -> None:
    ideal, chip = machine(), machine(substrate=torchsal.Substrate.preset("brainscales-2"))
    sweep = gibbs(ideal)
    for threads in sorted({1, torch.get_num_threads()}):
        torch.set_num_threads(threads)
        sweeps, cycle, on_chip = median_seconds(
            lambda: [sweep() for _ in range(SWEEPS)],
            lambda: ideal.wake_sleep(DATA),
            lambda: chip.wake_sleep(DATA),
            turns=40,
        )
        print(f"{threads} thread(s): a cycle of {SWEEPS} τ takes {1000 * cycle:.1f} ms")
        print(f"  over as many Gibbs sweeps: {cycle / sweeps:.2f} (target: 1.2)")
        print(f"  on brainscales-2, over ideal hardware: {on_chip / cycle:.2f} (target: 3)")


def memory() -> None:
    """The kernels' scratch is in NumPy, whose allocations can be traced."""
    for steps in 200, 2000:
        tracemalloc.start()
        machine(sleep_steps=steps).wake_sleep(DATA)
        print(f"a sleep of {steps} steps: {tracemalloc.get_traced_memory()[1] / 2**20:.1f} MiB")
        tracemalloc.stop()


if __name__ == "__main__":
    speed()
    memory()
