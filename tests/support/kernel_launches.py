"""Record the launches of the library's Triton kernels, and compile them for cards that are absent.

Triton chooses between its interpreter and its compiler when it is imported. So ``compiled`` hands
the launches to this file as a script, in a process without the interpreter.
"""

import importlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
from torch.utils._pytree import tree_map_only


class Pointer:
    """All that the compiler knows of a tensor: its dtype and its alignment."""

    def __init__(self, tensor):
        self.dtype, self._address = tensor.dtype, tensor.data_ptr() % 16

    def data_ptr(self):
        return self._address


class Launch(NamedTuple):
    module: str
    name: str
    grid: tuple
    args: tuple
    constants: dict


class Binary(NamedTuple):
    """One variant of a kernel, for one architecture. Memory is in bytes."""

    launch: Launch
    architecture: int
    registers: int
    spilled: int
    shared: int
    ptx: str


@contextmanager
def recorded_launches():
    """Yield a list that gains a ``Launch`` whenever a kernel of the library runs."""
    from triton.runtime import KernelInterface

    found, with_grid = [], KernelInterface.__getitem__

    def recording(kernel, grid):
        def run(*args, **constants):
            if kernel.fn.__module__.startswith("torchsal."):
                given = tree_map_only(torch.Tensor, Pointer, (args, constants))
                found.append(Launch(kernel.fn.__module__, kernel.fn.__name__, grid, *given))
            return with_grid(kernel, grid)(*args, **constants)

        return run

    with mock.patch.object(KernelInterface, "__getitem__", recording):
        yield found


def compiled(launches, architectures=(80, 90)):
    """Return a ``Binary`` for each variant that Triton would compile for these launches."""
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "launches")
        file.write_bytes(pickle.dumps((launches, architectures)))
        done = subprocess.run(
            [sys.executable, __file__, file], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-6000:]
        return [Binary(*fields) for fields in pickle.loads(file.read_bytes())]


def _compile(launches, architecture, folder):
    """Take Triton's own path from a launch to a binary, with a driver that only names its card."""
    import triton
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda device: None,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    triton.runtime.driver.set_active(driver)
    variants = {}
    for launch in launches:
        kernel = getattr(importlib.import_module(launch.module), launch.name)
        binary = kernel.run(*launch.args, grid=launch.grid, warmup=True, **launch.constants)
        variants.setdefault(binary.hash, (launch, binary))
    for launch, binary in variants.values():
        (file := folder / "kernel.cubin").write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        used = {name: int(number) for name, number in re.findall(r"([A-Z]+):(\d+)", usage)}
        spilled, shared = used["STACK"] + used["LOCAL"], binary.metadata.shared
        yield launch, architecture, used["REG"], spilled, shared, binary.asm["ptx"]


if __name__ == "__main__":
    file = Path(sys.argv[1])
    launches, architectures = pickle.loads(file.read_bytes())
    binaries = [x for each in architectures for x in _compile(launches, each, file.parent)]
    file.write_bytes(pickle.dumps(binaries))
