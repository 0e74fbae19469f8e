"""How much of the accuracy that FA loses against BP does SAL() win back on a residual network?

A ResNet of 14 layers with batch norm is trained on CIFAR-10 for three epochs of one-cycle SGD with
a peak rate of 0.2. Stand-in rules, which read W, each have one of the flaws of a learned B:

    lag:25      an exact copy of W, every 25 steps
    noise:12    W plus 12° of fresh noise, on every step
    shrunk:0.9  0.9 times W, on every step

``following`` is ``SAL(follow=True)``.
The scales of the batch norms show the harm that lag does: they grow beyond those under BP.

With ``--pool 2`` the images are 16 × 16, and a run takes a quarter of the time.
"""

import argparse
import math
import statistics
import time

import torch
from architectures import Block, normed_convolution
from torch import Tensor, nn

import torchsal
from torchsal_recipes.data import find_dataset

Data = tuple[Tensor, Tensor]


class StandIn(torchsal.Rule):
    def __init__(self, lag: float = 1, noise: float = 0, shrunk: float = 1) -> None:
        super().__init__(every=int(lag))
        self.spread, self.factor = math.tan(math.radians(noise)), shrunk

    def feedback(self, layers):
        weights = {name: layer.present_weight() for name, layer in layers.items()}
        if self.spread:
            weights = {
                k: w + self.spread * w.std() * torch.randn_like(w) for k, w in weights.items()
            }
        return {name: self.factor * weight for name, weight in weights.items()}


def make_rule(name: str) -> torchsal.Rule:
    if name == "following":
        return torchsal.SAL(follow=True)
    kind, _, size = name.partition(":")
    return StandIn(**{kind: float(size)}) if size else torchsal.rules.create(name)


def resnet14() -> nn.Module:
    widths = [(16, 16, 1), (16, 16, 1), (16, 32, 2), (32, 32, 1), (32, 64, 2), (64, 64, 1)]
    return nn.Sequential(
        *normed_convolution(3, 16, 3, 1),
        nn.ReLU(),
        *(Block(*each) for each in widths),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, 10),
    ).to(memory_format=torch.channels_last)


def load(root: str | None, pool: int) -> list[Data]:
    """Return the training and the test set, pooled and standardised."""
    splits = find_dataset("cifar10").load(root, download=None)
    images = [nn.functional.avg_pool2d(split.images.float(), pool) for split in splits]
    deviation, mean = torch.std_mean(images[0], (0, 2, 3), keepdim=True)
    return [
        (x.sub_(mean).div_(deviation).contiguous(memory_format=torch.channels_last), split.labels)
        for x, split in zip(images, splits, strict=True)
    ]


def train(rule: torchsal.Rule, data: list[Data], options: argparse.Namespace) -> float:
    """Print what a training comes to, and return its test accuracy in percent."""
    (images, labels), (test_images, test_labels) = data
    epochs, batch, seed = options.epochs, options.batch, options.seed
    torch.manual_seed(seed)
    model, steps = torchsal.convert(resnet14()), int(epochs * len(labels) / batch)
    generator = torch.Generator().manual_seed(seed)
    order = [torch.randperm(len(labels), generator=generator) for _ in range(math.ceil(epochs))]
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2, momentum=0.9, weight_decay=5e-4)
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.2, total_steps=steps)
    rule.attach(model, optimizer)
    losses, angles, started = [], [], time.perf_counter()
    for step, chosen in enumerate(torch.cat(order).split(batch)[:steps]):
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=options.bfloat16):
            loss = nn.functional.cross_entropy(model(images[chosen]), labels[chosen])
        loss.backward()
        optimizer.step()
        cycle.step()
        losses.append(loss.item())
        if step % 37 == 36:  # No rule's interval is a multiple of this.
            _, *used = torchsal.alignment(model).values()
            angles.append(statistics.mean(entry.angle for entry in used))
    share = rule.seconds / (time.perf_counter() - started - rule.seconds)
    with torch.no_grad():
        guesses = torch.cat([model.eval()(x).argmax(1) for x in test_images.split(250)])
    accuracy = 100 * (guesses == test_labels).float().mean().item()
    scales = torch.cat([x.weight for x in model.modules() if isinstance(x, nn.BatchNorm2d)])
    print(
        f"{accuracy:.2f}%, last training loss {statistics.mean(losses[-steps // 10 :]):.3f}, "
        f"mean angle {statistics.mean(angles):.1f}° (at most {max(angles):.1f}°), "
        f"rms scale {scales.detach().square().mean().sqrt():.2f}, adds {share:.0%}",
        flush=True,
    )
    return accuracy


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--root", help="the folder with CIFAR-10")
    parser.add_argument("--rules", nargs="+", default=["bp", "fa", "sal"])
    parser.add_argument("--pool", type=int, default=1)
    parser.add_argument("--epochs", type=float, default=3)
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bfloat16", action="store_true", help="train under autocast")
    options = parser.parse_args()
    data, accuracies = load(options.root, options.pool), {}
    for name in options.rules:
        print(f"{name:<11}", end="")
        rule = make_rule(name)
        accuracies[name] = train(rule, data, options)
    if {"bp", "fa"} <= accuracies.keys():
        bp, fa = accuracies.pop("bp"), accuracies.pop("fa")
        for name, accuracy in accuracies.items():
            print(f"{name} wins back {(accuracy - fa) / (bp - fa):.0%}")


if __name__ == "__main__":
    main()
