"""The unsharded trainings in checkpoints.tar.xz, as torch.distributed.checkpoint wrote them.

Run this file with a release installed, in that release's folder of tests/stored. Two ranks share
the writing, which changes the order of the keys.
"""

import contextlib
import tarfile
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.multiprocessing import start_processes

import torchsal

RULES = {
    "kp": lambda: torchsal.KP(decay=0.01, every=4),
    "scfa": torchsal.SCFA,
    "sal": lambda: torchsal.SAL(follow=True, every=100, steps=2000, skip_unused=False),
}


def training(name, seed=0):
    """Four layers of one shape, of which the last has an optimizer of its own."""
    torch.manual_seed(seed)
    model = torchsal.convert(nn.Sequential(*(nn.Linear(3, 3, bias=False) for _ in range(4))))
    optimizers = [torch.optim.SGD(part.parameters(), lr=0.1) for part in (model[:3], model[3])]
    return model, optimizers, RULES[name]().attach(model, optimizers)


def train(model, optimizers, steps):
    for step in steps:
        model.zero_grad()
        model(torch.eye(3)).square().mean().backward()
        for optimizer in optimizers[: 2 - step % 2]:
            optimizer.step()


def write(rank, scratch):
    dist.init_process_group("gloo", Path(scratch, "store").as_uri(), rank=rank, world_size=2)
    for name in RULES:
        model, optimizers, rule = training(name)
        train(model, optimizers, range(3))
        dcp.save({"model": model, "rule": rule}, checkpoint_id=f"checkpoints/{name}")
        train(model, optimizers, range(3, 9))
        if rank == 0:
            torch.save(model.state_dict(), f"checkpoints/{name}-later.pt")
    dist.destroy_process_group()


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    path = Path("checkpoints.tar.xz").resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        start_processes(write, (scratch,), 2, start_method="fork")
        with tarfile.open(path, "x:xz") as packed:
            packed.add("checkpoints", filter=anonymous)
