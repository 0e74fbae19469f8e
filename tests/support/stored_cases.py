"""Models and data behind the files of tests/stored.

The files name these classes, so leave them be.
"""

import math
from pathlib import Path

import torch
from rule_cases import cheap, sgd, small_model
from torch import nn

import torchsal

#: What scales or rounds the weights, and so shows in any model's output.
CHIP = {"gain": 0.2, "synapse": 0.2, "bits": 6, "seed": 3}
#: The same, with what only spikes and plasticity show.
SPIKING_CHIP = CHIP | {"offset": 0.2, "sensor": 0.1, "update": 0.1}
#: The options of SAL, and the substrate that its model is on.
RULES = {
    "local": ({"steps": 40_000}, SPIKING_CHIP),
    "following": ({"follow": True, "every": 4}, {}),
    "following on a substrate": ({"follow": True, "every": 4, "steps": 40_000}, SPIKING_CHIP),
}


class OwnProducts(nn.Module):
    """Multiplies by a bare weight, by a tied table and by a layer's weight in its own code."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 5), nn.Linear(5, 5)
        self.mixer, self.words = nn.Parameter(torch.randn(5, 5) / 2), nn.Embedding(3, 5)

    def forward(self, x):
        x = (self.first(x).tanh() @ self.second.weight.T).tanh()
        return (x @ self.mixer + self.words(torch.tensor(1))) @ self.words.weight.T


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(4, 5), nn.Linear(5, 2)

    def forward(self, x):
        return self.head(self.gru(x)[0])


def with_rule(name, seed=0):
    """Return a model, its optimizer and an attached rule, as ``RULES`` describes them."""
    options, chip = RULES[name]
    model = torchsal.Substrate(**chip).apply(small_model(seed))
    optimizer = sgd(model)
    return model, optimizer, cheap("sal", **options).attach(model, optimizer)


def write_data():
    """Write a text and some rising tones into the current folder."""
    import soundfile

    Path("text.txt").write_text("The quick brown fox jumps over the lazy dog.\n" * 40, "utf-8")
    Path("sounds").mkdir()
    for digit in range(3):
        for take in range(12):
            t = torch.arange(1600 + 80 * take, dtype=torch.float64) / 8000
            tone = 0.4 * torch.sin(2 * math.pi * (300 + 400 * digit + 500 * t) * t)
            soundfile.write(f"sounds/{digit}_speaker_{take}.wav", tone.numpy(), 8000)
