"""Loading's share of a SymmNet epoch, with augmentation. Target: under 10%.

Times the batches of a whole epoch, and a fraction of its training steps. The images are random,
at the sizes of the real data sets, since the time does not depend on what they show.
"""

import itertools
import time

import torch

from torchsal_recipes.data import DATASETS, Batches, Split
from torchsal_recipes.data.batches import channel_statistics
from torchsal_recipes.models.symmnet import SymmNet
from torchsal_recipes.training.process import keep_freed_memory

TARGET = 0.10
WARM_UP, STEPS = 5, 40


def seconds_per_batch(name: str, count: int) -> tuple[float, float]:
    """Return the time to load a batch and the time to train on one."""
    dataset = DATASETS[name]
    images = torch.randint(256, (count, *dataset.image_shape), dtype=torch.uint8)
    batches = Batches(
        Split(images, torch.randint(10, (count,))),
        64,
        channel_statistics(images[:1000]),
        training=True,
        flip=dataset.flip,
        crop_padding=dataset.crop_padding,
    )
    started = time.perf_counter()
    loaded = sum(1 for _ in batches)
    loading = (time.perf_counter() - started) / loaded

    model = SymmNet(dataset.image_shape)
    optimizer = model.configure_optimizers()
    durations = []
    for inputs, labels in itertools.islice(batches, WARM_UP + STEPS):
        started = time.perf_counter()
        optimizer.zero_grad()
        model.loss(model(inputs), labels).backward()
        optimizer.step()
        durations.append(time.perf_counter() - started)
    return loading, sum(durations[WARM_UP:]) / STEPS


def main() -> None:
    keep_freed_memory()
    print(f"{torch.get_num_threads()} threads, batches of 64")
    for name, count in (("fashion-mnist", 60_000), ("cifar10", 50_000)):
        loading, training = seconds_per_batch(name, count)
        share = loading / (loading + training)
        print(
            f"{name:<14} load {1e3 * loading:.2f} ms, train {1e3 * training:.1f} ms: "
            f"loading is {share:.1%} of an epoch (target: under {TARGET:.0%})"
        )


if __name__ == "__main__":
    main()
