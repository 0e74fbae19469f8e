"""The demo alone and beside another training job, with its own thread settings and with torch's."""

import os
import subprocess
import sys
import tempfile

from common import seconds

OTHER_JOB = """
import torch
from torch import nn
model = nn.Sequential(nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU())
optimizer, x = torch.optim.SGD(model.parameters(), lr=1e-3), torch.randn(128, 784)
print(flush=True)
while True:
    optimizer.zero_grad()
    model(x).square().mean().backward()
    optimizer.step()
"""
SETTINGS = {"ours": {}, "torch's": {"GOMP_SPINCOUNT": "300000", "KMP_BLOCKTIME": "200"}}


def demo(settings: dict[str, str], *arguments: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchsal_recipes", "demo", "--out", out, *arguments]
        environment = os.environ | settings
        return seconds(
            lambda: subprocess.run(command, env=environment, capture_output=True, check=True)
        )


def main() -> None:
    demo({}, "--epochs", "1")  # compiles
    turns = [{name: demo(each) for name, each in SETTINGS.items()} for _ in range(3)]
    alone = {name: min(turn[name] for turn in turns) for name in SETTINGS}
    with subprocess.Popen([sys.executable, "-c", OTHER_JOB], stdout=subprocess.PIPE) as other:
        try:
            other.stdout.readline()
            for name, each in SETTINGS.items():
                ratio = demo(each) / alone[name]
                print(f"{name}: {alone[name]:.1f} s alone, {ratio:.1f} times shared (target: 2.5)")
        finally:
            other.kill()


if __name__ == "__main__":
    main()
