"""Count what a later phase of SAL() asks of a GPU. This needs none.

The model is on the tests' stand-in for a GPU, and `rule.step()` is counted from its call until B is
written. A later phase of one update takes the same path whatever its spikes are. So its launches
are counted but not carried out, and the rule is told that each layer has ended at a usual gap.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchsal
from torchsal.rules.sal.jobs import Result
from torchsal.rules.sal.layers import run_phase

USUAL_GAP = 0.24
# Results up to this size may be read, so they are zeros. Larger ones are never touched.
SMALL = 2**17


class Meter(TorchDispatchMode):
    """Lies under the stand-in, and adds up the bytes of each launch's arguments and results."""

    def __init__(self) -> None:
        super().__init__()
        self.card: Any = None
        self.bytes, self.launched, self.skips = 0, 0, False

    def add(self, *values: Any) -> None:
        self.launched = self.card.launched
        for each in tree_leaves(values):
            if isinstance(each, torch.Tensor):
                self.bytes += min(each.nbytes, each.untyped_storage().nbytes())

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        if self.card is None or self.card.launched == self.launched:
            return operation(*args, **kwargs)
        result = without_work(operation, args, kwargs) if self.skips else operation(*args, **kwargs)
        only_writes = name.startswith("new_") or name.endswith("_like")
        self.add(() if only_writes else args, result)
        return result


def without_work(operation: Any, args: tuple, kwargs: dict) -> Any:
    """Return what an operation would, but for its values."""

    def like(tensor: torch.Tensor, device: str) -> torch.Tensor:
        made = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=device)
        return made.zero_() if device == "cpu" and made.numel() <= SMALL else made

    if operation._schema.is_mutable:
        return kwargs.get("out", args[0])
    kwargs = kwargs | {"device": "meta"} if "device" in kwargs else kwargs
    shapes = operation(*tree_map_only(torch.Tensor, lambda x: like(x, "meta"), args), **kwargs)
    return tree_map_only(torch.Tensor, lambda x: like(x, "cpu"), shapes)


@contextmanager
def counting() -> Iterator[Meter]:
    """Yield a meter, whose ``card`` is a stand-in. Phases leave B as it is."""
    from stand_in import stand_in

    def kernel(executor: Any, *args: Any, **constants: Any) -> None:
        meter.add(args, constants)

    def phase(jobs: dict, *args: Any) -> dict[str, Result]:
        if all(job.goal.tolerance is None for job in jobs.values()):
            meter.skips = True
            results = run_phase(jobs, *args)
            meter.skips = False
            assert all(results[name].steps == job.goal.steps for name, job in jobs.items())
        return {
            name: Result(x.layer.feedback, 1.0, USUAL_GAP, 0, 0, {}) for name, x in jobs.items()
        }

    with (
        mock.patch("triton.runtime.interpreter.GridExecutor.__call__", kernel),
        mock.patch("torchsal.rules.sal.rule.run_phase", phase),
        Meter() as meter,
        stand_in() as meter.card,
    ):
        yield meter


def resnet() -> torch.nn.Module:
    from torchvision.models import resnet18

    return resnet18()


def gpt2() -> torch.nn.Module:
    from transformers import GPT2Config, GPT2LMHeadModel

    return GPT2LMHeadModel(GPT2Config())


def count(model: torch.nn.Module, backend: str, meter: Meter) -> dict[str, float]:
    """Count one later phase of a model that is on the meter's card."""
    card, rule = meter.card, torchsal.SAL(backend=backend).attach(model)
    rule.step()
    card.reset()
    meter.bytes, before = 0, card.bytes
    rule.step()
    rule.remove()
    return {
        "launches": card.launches,
        "uploads": card.uploads,
        "reads": card.reads + card.late_reads,
        "blocking": card.blocking_uploads,
        "GB moved": round(meter.bytes / 1e9, 1),
        "GB held": round((card.peak - before) / 1e9, 1),
    }


def report(label: str, model: torch.nn.Module, is_verbose: bool) -> None:
    with counting() as meter:
        torchsal.convert(model).to(meter.card.device)
        count(model, "triton", meter)  # This fills the tiling's cache, as a first phase does.
        for backend in "triton", "torch":
            counts = ", ".join(f"{n:,} {name}" for name, n in count(model, backend, meter).items())
            print(f"{label}, {backend}: {counts}")
            if is_verbose:
                log = Counter(meter.card.log).most_common()
                print("   ", ", ".join(f"{n} {name}" for (_, name), n in log))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--gpt2", action="store_true", help="also GPT-2 small, which takes a minute"
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="list all by name")
    options = parser.parse_args()
    os.environ.update(TRITON_INTERPRET="1", TORCHSAL_PROGRESS="0")
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    print("One later phase on all layers, counted on a stand-in for a GPU and not carried out.")
    print("Uploads do not wait, unless blocking. Bytes are each launch's arguments and results.")
    report("ResNet-18", resnet(), options.verbose)
    if options.gpt2:
        report("GPT-2 small", gpt2(), options.verbose)
    print("Target for ResNet-18 under triton: 500 launches and 2 reads.")


if __name__ == "__main__":
    main()
