"""How much of the accuracy that FA loses against BP does plain SAL() recover?

A small residual network and a small transformer are written with stock layers, converted, and
trained on the full Fashion-MNIST with cosine decay. The target is three quarters.
"""

import argparse
import statistics

import torch
from torch import Tensor, nn

import torchsal
from torchsal_recipes.data import Batches, Split, find_dataset
from torchsal_recipes.data.batches import channel_statistics


def normed_convolution(n_in: int, n_out: int, size: int, stride: int) -> list[nn.Module]:
    return [nn.Conv2d(n_in, n_out, size, stride, size // 2, bias=False), nn.BatchNorm2d(n_out)]


class Block(nn.Module):
    def __init__(self, n_in: int, n_out: int, stride: int) -> None:
        super().__init__()
        first, second = (n_in, n_out, 3, stride), (n_out, n_out, 3, 1)
        self.body = nn.Sequential(
            *normed_convolution(*first), nn.ReLU(), *normed_convolution(*second)
        )
        self.skip = nn.Sequential(*normed_convolution(n_in, n_out, 1, stride) if stride > 1 else [])

    def forward(self, x: Tensor) -> Tensor:
        return (self.body(x) + self.skip(x)).relu()


def residual_network() -> tuple[nn.Module, torch.optim.Optimizer]:
    model = nn.Sequential(
        *normed_convolution(1, 16, 3, 2),
        nn.ReLU(),
        Block(16, 16, 1),
        Block(16, 32, 2),
        Block(32, 64, 2),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, 10),
    ).to(memory_format=torch.channels_last)
    return model, torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)


class Transformer(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 7, 7)
        self.positions = nn.Parameter(0.1 * torch.randn(16, width))
        options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        self.blocks = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, 4, 2 * width, **options) for _ in range(3))
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images).flatten(2).mT + self.positions
        return self.head(self.blocks(tokens).mean(1))


def transformer() -> tuple[nn.Module, torch.optim.Optimizer]:
    model = Transformer()
    return model, torch.optim.AdamW(model.parameters(), lr=1e-3)


MODELS = {"residual": residual_network, "transformer": transformer}


def accuracy(name: str, rule: str, data: tuple[Split, Split], epochs: int, seed: int) -> float:
    torch.manual_seed(seed)
    model, optimizer = MODELS[name]()
    torchsal.rules.create(rule).attach(torchsal.convert(model), optimizer)
    scaling = channel_statistics(data[0].images)
    schedule = [
        Batches(data[0], 64, scaling, training=True, seed=1000 * seed + n) for n in range(epochs)
    ]
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, sum(map(len, schedule)))
    for batches in schedule:
        for images, labels in batches:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
            decay.step()
    with torch.no_grad():
        hits = [model.eval()(x).argmax(1) == labels for x, labels in Batches(data[1], 250, scaling)]
    result = 100 * torch.cat(hits).float().mean().item()
    used = [layer for layer in model.modules() if getattr(layer, "sends_errors", False)]
    worst = max(entry.angle for entry in torchsal.alignment(used).values())
    print(f"{name}, seed {seed}, {rule}: {result:.2f}%, largest angle {worst:.1f}°", flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", help="the folder with Fashion-MNIST")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    data = find_dataset("fashion-mnist").load(options.root, download=None)
    for name in options.models:
        bp, fa, sal = (
            statistics.mean(
                accuracy(name, rule, data, options.epochs, s) for s in range(options.seeds)
            )
            for rule in ("bp", "fa", "sal")
        )
        print(
            f"{name}: BP {bp:.2f}%, FA {fa:.2f}%, SAL {sal:.2f}%; "
            f"recovered {(sal - fa) / (bp - fa):.2f} (target: at least 0.75)"
        )


if __name__ == "__main__":
    main()
