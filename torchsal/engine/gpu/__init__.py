"""What the ``gpu`` backends are built from: the launch of a Triton kernel, and ``noise``."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchsal.engine.backend import require_triton


def launch(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
    """Run a kernel on the device of its tensors. Triton itself would take the current device.

    The grid has one dimension, because a second or third one would end at 65,535.
    """
    devices = {x.device for x in (*args, *constants.values()) if isinstance(x, Tensor)}
    if len(devices) != 1:
        names = " and ".join(sorted(map(str, devices)))
        raise RuntimeError(f"A kernel got tensors on {names}. Move them all to one device.")
    (device,) = devices
    require_triton(device)
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(programs,)](*args, **constants)
