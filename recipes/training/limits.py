"""Refusing, by the option's name, values that Lightning or torch would stumble over later."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from torchsal.checks import in_range, whole_number
from torchsal.engine.memory import require_memory

from ..runs.config_files import flattened, is_seed

_LARGEST_SEED = 2**32 - 1  # NumPy takes no larger one.
_LARGEST_INTEGER, _LARGEST_FLOAT = 2**63 - 1, torch.finfo(torch.float32).max
# A process that has imported torch and Lightning takes at least this much.
_BYTES_OF_A_PROCESS = 2**28
#: The least value of each of the trainer's counts. -1 stands for "all" or for "no limit".
_LEAST = {
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
    "log_every_n_steps": 0,
    "max_epochs": -1,
    "max_steps": -1,
    "min_epochs": 0,
    "min_steps": 0,
    "num_nodes": 1,
    "num_sanity_val_steps": -1,
    "reload_dataloaders_every_n_epochs": 0,
}
#: These count batches, or give a share of all batches.
_BATCHES = (
    *(f"limit_{stage}_batches" for stage in ("train", "val", "test", "predict")),
    "overfit_batches",
    "val_check_interval",
)
_DURATION = re.compile(r"\s*\d+:\d\d:\d\d:\d\d\s*")
_ALLOCATION_FAILED = re.compile(r"can't allocate memory|out of memory|size calculation overflowed")


def check_settings(settings: Mapping[str, Any]) -> None:
    """Check the seed and the trainer's options. Models, data and rules check their own."""
    if not isinstance(seed := settings["seed_everything"], bool):
        whole_number("seed_everything (--seed)", seed, 0, _LARGEST_SEED)
    for key, size in _sizes(settings).items():
        if size > _LARGEST_INTEGER:
            raise ValueError(f"{key} is far too large: {size} does not fit into 64 bits.")
    for key, value in flattened(settings).items():
        if isinstance(value, float) and _LARGEST_FLOAT < abs(value) < math.inf:
            raise ValueError(f"{key} is far too large: {value} does not fit into a 32-bit float.")
    trainer = {key: value for key, value in settings["trainer"].items() if value is not None}
    for key, value in trainer.items():
        name = f"trainer.{key}"
        if key in _LEAST:
            whole_number(name, value, _LEAST[key])
        elif key == "gradient_clip_val":
            in_range(name, value, 0)
        elif key in _BATCHES and isinstance(value, int | float):
            _check_batches(name, value)
        elif key == "devices":
            _check_devices(name, value)
        elif key == "max_time" and isinstance(value, str) and not _DURATION.fullmatch(value):
            raise ValueError(f"{name} must have the form DD:HH:MM:SS, but is {value!r}.")
    if trainer.get("val_check_interval") == 0:
        raise ValueError(
            "trainer.val_check_interval must be above 0. To skip validation, set "
            "trainer.limit_val_batches to 0."
        )


def check_nodes(trainer: Trainer) -> None:
    """Refuse to wait for further machines that have no way of finding this one."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    started_by_hand = isinstance(environment, LightningEnvironment)
    if trainer.num_nodes > 1 and started_by_hand and "MASTER_ADDR" not in os.environ:
        raise ValueError(
            f"trainer.num_nodes is {trainer.num_nodes:,}, but nothing starts the other nodes. Use "
            "srun or torchrun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK on each."
        )


@contextmanager
def naming_the_largest_sizes(settings: Mapping[str, Any]) -> Iterator[None]:
    """Turn a failed allocation into a MemoryError that lists the likely options.

    The shipped recipes refuse such sizes beforehand. This serves a user's own model and data.
    """
    try:
        yield
    except (RuntimeError, MemoryError, ValueError) as error:
        # The parser turns whatever a constructor raises into a ValueError.
        if not (_is_failed_allocation(error) or _is_failed_allocation(error.__cause__)):
            raise
        sizes = {k: size for k, size in _sizes(settings).items() if not k.startswith("trainer.")}
        largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:3]
        listed = ", ".join(f"{key} ({sizes[key]:,})" for key in largest)
        raise MemoryError(
            "The run needs more memory than there is. Use a smaller model or batch."
            + f" Its largest settings are {listed}." * bool(listed)
        ) from error


def _is_failed_allocation(error: BaseException | None) -> bool:
    if isinstance(error, MemoryError):
        # A plain one with a message is one of our refusals, which names its option already.
        return type(error) is not MemoryError or not error.args
    return isinstance(error, RuntimeError) and bool(_ALLOCATION_FAILED.search(str(error)))


def _sizes(settings: Mapping[str, Any]) -> dict[str, int]:
    """Map each option that holds whole numbers, other than seeds, to the largest of them."""
    sizes = {}
    for key, value in flattened(settings).items():
        values = value if isinstance(value, list | tuple) else [value]
        if (numbers := [abs(x) for x in values if type(x) is int]) and not is_seed(key):
            sizes[key] = max(numbers)
    return sizes


def _check_batches(name: str, value: float) -> None:
    if not (0 <= value <= 1 or (1 < value < math.inf and value % 1 == 0)):
        raise ValueError(
            f"{name} must be a whole number of batches, or a share from 0.0 to 1.0, but is {value}."
        )


def _check_devices(name: str, value: object) -> None:
    if isinstance(value, str) and re.fullmatch(r"-?\d+", value):
        value = int(value)
    if isinstance(value, int) and value != -1:
        size = whole_number(name, value, minimum=1) * _BYTES_OF_A_PROCESS
        what = f"A process for each of {value:,} devices"
        require_memory(size, torch.device("cpu"), what, f"Lower {name}.")
    elif isinstance(value, str) and not re.fullmatch(r"auto|[\d, ]+", value):
        raise ValueError(f"{name} must be a number, a list of GPUs or auto, but is {value!r}.")
