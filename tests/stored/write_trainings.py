"""Write models with their optimizers and attached rules, as commit 54d7177 pickled them.

    PYTHONPATH=tests/support python tests/stored/write_trainings.py FILE

Run it once, with that commit installed. Never write the file again.
"""

import lzma
import sys
from io import BytesIO

import torch
from torch import nn

import torchsal
from torchsal import LIF, SAL, Substrate

CHIP = Substrate(gain=0.2, synapse=0.2, sensor=0.2, offset=0.2)


def perceptron():
    return torchsal.convert(nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3)))


def partly_frozen():
    model = perceptron()
    model[2].requires_grad_(False)
    return model


def spiking():
    neuron = LIF(tau_mem=5.0, learn_tau=True, learn_threshold=True)
    first = torchsal.SpikingLinear(6, 8, neuron=neuron, delays=3, recurrent=True)
    return nn.Sequential(first, torchsal.Readout(8, 3))


def trainings():
    cases = {
        "calibrated": (perceptron(), SAL()),
        "frozen": (partly_frozen(), SAL()),
        "following on a chip": (CHIP.apply(perceptron()), SAL(follow=True)),
        "own neuron": (perceptron(), SAL(neuron=LIF(), steps=150_000)),
        "spiking": (spiking(), SAL(follow=True)),
        "kp": (perceptron(), torchsal.KP()),
        "scfa": (perceptron(), torchsal.SCFA()),
        "dfa": (perceptron(), torchsal.DFA()),
        "boltzmann": (CHIP.apply(torchsal.BoltzmannMachine([6, 4])), torchsal.OnlineSAL()),
    }
    for name, (model, rule) in cases.items():
        optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
        rule.attach(model, optimizer)
        x = 3 * torch.rand(12, 2, 6) if name == "spiking" else torch.rand(4, 6)
        if name == "boltzmann":
            model.wake_sleep(x)
        else:
            model(x).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
        output = None if name == "boltzmann" else model(x).detach()
        yield name, (model, optimizer, rule, x, output, rule.state_dict())


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.save(dict(trainings()), pickled := BytesIO())
    with lzma.open(sys.argv[1], "xb") as file:
        file.write(pickled.getvalue())
