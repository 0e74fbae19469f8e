"""B's memory and the time of SAL's first phase on each rank, as FSDP2 shards a perceptron further.

Each rank is a process with one thread. The wall time can fall only while there are free cores, so
the CPU time of the busiest rank is shown too: it is the wall time with a core for each rank. The
spikes that it simulates measure its work without any noise from the machine.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
from common import angles
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.multiprocessing import start_processes

import torchsal


def measure(rank: int, count: int, width: int, depth: int, folder: Path) -> None:
    dist.init_process_group(
        "gloo", (folder / f"store-{count}").as_uri(), world_size=count, rank=rank
    )
    # A forked process starts with cold memory.
    torchsal.SAL(distributed=False).run_once(torchsal.Reciprocal(width, width // 2))
    torch.manual_seed(0)
    model = torchsal.convert(nn.Sequential(*(nn.Linear(width, width) for _ in range(depth))))
    mesh = init_device_mesh("cpu", (count,))
    for module in *model, model:
        fully_shard(module, mesh=mesh)
    rule = torchsal.SAL(skip_unused=False).attach(model)
    model(torch.randn(8, width)).sum().backward()
    dist.barrier()
    wall, cpu = time.perf_counter(), time.process_time()
    rule.step()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    stored = sum(layer.feedback.to_local().untyped_storage().nbytes() for layer in model)
    worst = torch.tensor([stored / 1e6, rule.spikes / 1e6, cpu, wall, max(angles(model))])
    dist.all_reduce(worst, dist.ReduceOp.MAX)
    if not rank:
        torch.save(worst, folder / f"result-{count}")
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--width", type=int, default=1536)
    parser.add_argument("--depth", type=int, default=4)
    options = parser.parse_args()
    print(f"{options.depth} layers of {options.width}², on {os.cpu_count()} cores")
    print("ranks     B on a rank       its spikes     its CPU time        wall time  largest angle")
    torch.set_num_threads(1)
    torchsal.SAL().run_once(torchsal.Reciprocal(options.width, 256))  # compiles
    first = None
    with tempfile.TemporaryDirectory() as name:
        for count in options.ranks:
            arguments = count, options.width, options.depth, Path(name)
            start_processes(measure, arguments, count, start_method="fork")
            result = torch.load(Path(name) / f"result-{count}", weights_only=True)
            first = result if first is None else first
            cells = zip(result, ("MB", "M", "s", "s"), first / result, strict=False)
            shown = "".join(f"{x:7.1f} {unit:<2} ÷{ratio:.2f} " for x, unit, ratio in cells)
            print(f"{count:5} {shown}{result[4]:13.1f}°", flush=True)


if __name__ == "__main__":
    main()
