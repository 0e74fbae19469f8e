"""Run many cases on gloo ranks on loopback, which are forked so that torch is imported only once.

Usage: on_ranks.py FOLDER COUNT:MODULE.CASE,MODULE.CASE ...

Every rank calls each case with the folder, and leaves there what that has raised.
"""

import datetime
import faulthandler
import os
import sys
import traceback
import warnings
from pathlib import Path
from pkgutil import resolve_name

import torch
import torch.distributed as dist
from sharded_models import converted, sgd, train
from torch.multiprocessing import start_processes

import torchsal


def run(rank, count, cases, folder):
    faulthandler.enable()
    store = (folder / f"store-{count}").as_uri()
    dist.init_process_group("gloo", store, datetime.timedelta(minutes=3), count, rank)
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", module=r"(torch|lightning|transformers)\.")
    for name, case in cases.items():
        torch.manual_seed(0)
        failure = ""
        try:
            case(folder)
        except BaseException:  # A failure of pytest.raises is no Exception.
            failure = traceback.format_exc()
        (folder / f"{name}-rank-{rank}-of-{count}.result").write_text(failure)
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    sys.path.append(str(Path(__file__).parents[1] / "support"))
    torch.set_num_threads(1)
    folder, rounds = Path(sys.argv[1]), [each.split(":") for each in sys.argv[2:]]
    # What the first step loads is then loaded for all ranks. Only a long plan needs SAL's kernels.
    for rule in [torchsal.SAL(), torchsal.SAL(local=True)] if len(rounds) > 1 else [torchsal.KP()]:
        rule.attach(model := converted(), optimizer := sgd(model))
        train(model, optimizer, 1)
    for count, names in rounds:
        cases = {name: resolve_name(name) for name in names.split(",")}
        start_processes(run, (int(count), cases, folder), int(count), start_method="fork")
