"""Run many cases on real gloo ranks on loopback, for the price of importing torch once.

A plan lists rounds. Each has a number of ranks, and the names of functions in one module. Every
rank calls each function with a folder that all rounds share, and an assertion fails the case.
"""

import datetime
import faulthandler
import importlib
import json
import os
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path


def run_plan(module, plan, folder):
    """Return, by the number of ranks and the name of the case, what it raised on any rank."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), str(Path(__file__).parents[2])]),
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [sys.executable, __file__, module, json.dumps(plan), folder]
    subprocess.run(command, env=environment, check=True, timeout=1500)
    return {
        (count, name): "".join((folder / f"{name}-{count}-{x}").read_text() for x in range(count))
        for count, names in plan
        for name in names
    }


def _rank(rank, count, cases, store, folder):
    import torch
    import torch.distributed as dist

    faulthandler.enable()
    patience = datetime.timedelta(seconds=float(os.environ.get("RANKS_PATIENCE", 180)))
    dist.init_process_group("gloo", store.as_uri(), patience, count, rank)
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", module=r"(torch|lightning)\.")
    for name, case in cases.items():
        torch.manual_seed(0)
        failure, started = "", time.process_time()
        try:
            case(folder)
        except BaseException:
            failure = f"On rank {rank}: {traceback.format_exc()}"
        (folder / f"{name}-{count}-{rank}").write_text(failure)
        if not rank:
            print(f"{count} ranks, {name}: {time.process_time() - started:.1f} s", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    from torch.multiprocessing import start_processes

    module, folder = importlib.import_module(sys.argv[1]), Path(sys.argv[3])
    for number, (count, names) in enumerate(json.loads(sys.argv[2])):
        cases = {name: getattr(module, name) for name in names}
        arguments = count, cases, folder / f"store-{number}", folder
        start_processes(_rank, arguments, count, start_method="fork")
