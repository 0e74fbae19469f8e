"""The time of a training step through SymmNet with ``fused=True``, over that without.

It runs at batch 64, on one thread and on all. The two models take turns, and medians are compared.
"""

from collections.abc import Callable

import torch
from common import median_seconds

from torchsal_recipes.data import DATASETS
from torchsal_recipes.models.symmnet import SymmNet
from torchsal_recipes.training.process import keep_freed_memory

BATCH, TURNS = 64, 40


def training_step(image_shape: tuple[int, int, int], fused: bool) -> Callable[[], None]:
    torch.manual_seed(0)
    # A tiny rate, since fitting the one batch would end in slow denormal gradients.
    model = SymmNet(image_shape, lr=1e-7, fused=fused)
    optimizer = model.configure_optimizers()
    images, labels = torch.randn(BATCH, *image_shape), torch.arange(BATCH) % 10

    def step() -> None:
        optimizer.zero_grad()
        model.loss(model(images), labels).backward()
        optimizer.step()

    return step


def main() -> None:
    keep_freed_memory()
    print(f"{'':16}{'threads':>8}{'plain, ms':>12}{'fused, ms':>12}{'ratio':>8}")
    for threads in sorted({1, torch.get_num_threads()}):
        torch.set_num_threads(threads)
        for name in ("fashion-mnist", "cifar10"):
            steps = (training_step(DATASETS[name].image_shape, each) for each in (False, True))
            plain, fused = median_seconds(*steps, turns=TURNS)
            print(f"{name:16}{threads:8}{1e3 * plain:12.1f}{1e3 * fused:12.1f}{fused / plain:8.2f}")


if __name__ == "__main__":
    main()
