"""What default SAL adds to a perceptron's training on Fashion-MNIST, and the angles it keeps."""

import argparse
import itertools

import torch
from common import angles, degrees, seconds
from torch import nn

import torchsal
from torchsal_recipes.data import DATASETS, Batches
from torchsal_recipes.data.batches import channel_statistics

OPTIMIZERS = {
    "SGD": lambda parameters: torch.optim.SGD(parameters, lr=0.01, momentum=0.9),
    "Adam": lambda parameters: torch.optim.Adam(parameters, lr=0.001),
}


def measure(batches: Batches, width: int, name: str, follow: bool, steps: int, skip: bool) -> str:
    torch.manual_seed(0)
    layers = nn.Linear(784, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    model = torchsal.convert(nn.Sequential(nn.Flatten(), *layers, nn.Linear(width, 10)))
    optimizer = OPTIMIZERS[name](model.parameters())
    rule = torchsal.SAL(follow=follow, skip_unused=skip).attach(model, optimizer)
    batches.epoch = itertools.count().__next__

    def train() -> None:
        epochs = itertools.chain.from_iterable(itertools.repeat(batches))
        for images, labels in itertools.islice(epochs, steps):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()

    added = (took := seconds(train)) / (took - rule.seconds) - 1
    return f"adds {added:4.0%}, ends at {degrees(angles(model)[1:])}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[256, 1024, 2048])
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--dataset", default="fashion-mnist", choices=["fashion-mnist", "sample"])
    parser.add_argument("--skip-unused", action="store_true", help="leave out the first layer")
    options = parser.parse_args()
    train, _ = DATASETS[options.dataset].load()
    batches = Batches(train, 128, channel_statistics(train.images), training=True)
    torchsal.align(torchsal.Reciprocal(2, 2), 1)  # compiles
    print(f"{options.steps} steps of 128 images")
    for width, name, follow in itertools.product(options.widths, OPTIMIZERS, (False, True)):
        result = measure(batches, width, name, follow, options.steps, options.skip_unused)
        print(
            f"{width:>5} {name:<5} {'SAL(follow=True)' if follow else 'SAL()':<17} {result}",
            flush=True,
        )


if __name__ == "__main__":
    main()
