"""The time of a training step through reciprocal layers, over that through the stock ones.

A step is zero_grad, forward, cross-entropy, backward and SGD with momentum, at SymmNet's sizes and
batch 64. The two models take turns, and medians are compared. The target is at most 1.1.
"""

import argparse
import copy
import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import nn

from torchsal.nn import convert

BATCH = 64
TARGET = 1.1


def cases() -> dict[str, tuple[nn.Module, tuple[int, ...], bool]]:
    """Each model, the shape of one input, and whether an error is due at that input."""
    convolutions = [nn.Conv2d(n_in, 64, 5, bias=False) for n_in in (3, 64)]
    dense = [nn.Linear(1600, 384), nn.Linear(384, 192), nn.Linear(192, 10)]
    whole = nn.Sequential()
    for convolution in convolutions:
        whole.extend([convolution, nn.ReLU(), nn.BatchNorm2d(64), nn.MaxPool2d(2)])
    whole.append(nn.Flatten())
    for layer in dense[:-1]:
        whole.extend([layer, nn.ReLU(), nn.BatchNorm1d(layer.out_features)])
    whole.append(dense[-1])
    return {
        "conv 3-64": (convolutions[0], (3, 32, 32), False),
        "conv 64-64": (convolutions[1], (64, 14, 14), True),
        **{f"fc {fc.in_features}-{fc.out_features}": (fc, (fc.in_features,), True) for fc in dense},
        "whole net": (whole, (3, 32, 32), False),
    }


def training_step(model: nn.Module, x: torch.Tensor) -> Callable[[], None]:
    # A tiny rate, since fitting the one batch would end in slow denormal gradients.
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-7, momentum=0.9)
    labels = torch.arange(BATCH) % 10

    def step() -> None:
        optimizer.zero_grad()
        x.grad = None
        F.cross_entropy(model(x).flatten(1), labels).backward()
        optimizer.step()

    return step


def median_seconds(steps: list[Callable[[], None]], seconds: float) -> list[float]:
    for step in steps * 3:
        step()
    samples: list[list[float]] = [[] for _ in steps]
    turns = list(zip(steps, samples, strict=True))
    deadline = time.perf_counter() + seconds
    while not samples[0] or time.perf_counter() < deadline:
        for step, times in turns:
            started = time.perf_counter()
            step()
            times.append(time.perf_counter() - started)
    return [statistics.median(times) for times in samples]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5.0, help="timing for each case")
    seconds = parser.parse_args().seconds
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, threads: {torch.get_num_threads()}")
    print(f"{'':12}{'stock, ms':>12}{'reciprocal, ms':>16}{'ratio':>8}")
    for name, (model, shape, needs_error) in cases().items():
        x = torch.randn(BATCH, *shape, requires_grad=needs_error)
        models = copy.deepcopy(model), convert(copy.deepcopy(model))
        stock, reciprocal = median_seconds([training_step(each, x) for each in models], seconds)
        ratio = reciprocal / stock
        verdict = "" if ratio <= TARGET else f"  over {TARGET}"
        print(f"{name:12}{1e3 * stock:12.3f}{1e3 * reciprocal:16.3f}{ratio:8.3f}{verdict}")


if __name__ == "__main__":
    main()
