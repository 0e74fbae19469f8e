"""What a substrate costs, and the angles that the local rule reaches on it.

With the argument "following", it times the training of a transformer on a chip instead.
"""

import io
import sys
import time
from functools import partial

import torch
from common import angles, degrees, median_seconds

import torchsal
from torchsal import Substrate
from torchsal.engine import Network, simulate
from torchsal_recipes.data.text import Text
from torchsal_recipes.models.chip_language import CONTEXT, EPOCH_BATCHES, LanguageTrial

UNEVEN = {"gain": 0.3, "synapse": 0.3, "sensor": 0.3, "offset": 0.5}
STEPS = 1_000_000


def placed(shape: tuple[int, int], **fields: float) -> torchsal.Reciprocal:
    torch.manual_seed(0)
    return Substrate(**fields).apply(torchsal.Reciprocal(*shape[::-1]))


def simulation(substrate: Substrate | None) -> partial:
    w, b = 0.2 * torch.randn(2, 8, 32, 64)
    biases = [torch.zeros(8, 64), torch.zeros(8, 32)]
    network = Network.chain([w], [b], biases, tau_ref=2, substrate=substrate)
    return partial(simulate, network, 50_000, pairs=[(0, 1)], window=torchsal.TriangularWindow())


def training(substrate: Substrate | None) -> partial:
    layers = [torchsal.Reciprocal(512, 512) for _ in range(4)]
    model, x = torch.nn.Sequential(*layers), torch.randn(128, 512)
    if substrate:
        substrate.apply(model)
    return partial(lambda: model(x).sum().backward())


def cost() -> None:
    print("time over that with no substrate (targets: 1.05 and 2)")
    chips = None, Substrate(), Substrate(**UNEVEN)
    jobs = {
        "simulate": [simulation(each) for each in chips],
        "a training step": [training(each) for each in chips],
        "align": [partial(torchsal.align, placed((32, 64), **x), STEPS) for x in ({}, {}, UNEVEN)],
    }
    for name, functions in jobs.items():
        none, ideal, uneven = median_seconds(*functions, turns=15)
        print(f"  {name}: ideal {ideal / none:.2f}, mismatched {uneven / none:.2f}")
    none, timed = median_seconds(simulation(None), simulation(Substrate(delay=2)), turns=3)
    print(f"  simulate, with delays: {timed / none:.1f} (no target)")


def memory() -> None:
    """Print the size of what the local rule keeps between phases."""
    layer = placed((256, 256), **UNEVEN)
    (rule := torchsal.SAL(steps=500_000).attach(layer)).step()
    torch.save(rule.state_dict(), stream := io.BytesIO())
    print(f"the local rule's state: {stream.tell() / layer.weight.numel():.0f} B a synapse")


def reached() -> None:
    for shape in (32, 64), (10, 192), (192, 10), (64, 128):
        for sensor in 0.3, 0.6:
            layer = placed(shape, **UNEVEN | {"sensor": sensor})
            torchsal.align(layer, STEPS)
            sal = degrees(angles(layer))
            torchsal.BP().run_once(layer)
            print(
                f"{shape}, sensor {sensor}: SAL {sal} (target: 10), a copy {degrees(angles(layer))}"
            )


def following(spread: float = 0.6, epochs: int = 8) -> None:
    """The two trainings take their steps in turn, so that any other load slows both alike."""
    torch.set_num_threads(1)
    torchsal.align(placed((32, 64), **UNEVEN), STEPS)  # This compiles the kernels.
    chip = Substrate(gain=spread, synapse=spread, sensor=spread, offset=spread)
    trials = [LanguageTrial(Text(context=CONTEXT), 0, chip, epochs) for _ in range(2)]
    for trial, rule in zip(trials, (torchsal.BP(), torchsal.SAL(follow=True)), strict=True):
        rule.attach(trial.model, trial.optimizer)
    spent = [0.0, 0.0]
    for _ in range(epochs * EPOCH_BATCHES):
        for at, trial in enumerate(trials):
            started = time.process_time()
            trial.step()
            spent[at] += time.process_time() - started
    print(f"CPU time of following over that of a copy: {spent[1] / spent[0]:.2f} (target: 1.5)")


if __name__ == "__main__":
    for part in [following] if sys.argv[1:] == ["following"] else [reached, cost, memory]:
        part()
