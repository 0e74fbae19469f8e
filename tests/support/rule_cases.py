"""Small models and cheap rules, shared by the rules' tests."""

import torch
from torch import nn

import torchsal
from torchsal.nn.layers.finding import named_layers
from torchsal.rules import create

#: Options that make a phase short. Any other rule runs with its defaults.
CHEAP = {
    "sal": {"steps": 3000},
    "sal_paper": {"steps": 3000},
    "rdd": {"steps": 3000},
    "stdwi": {"steps": 40_000},
    "weight_mirror": {"samples": 64},
}


def cheap(name, **options):
    return create(name, **{"every": 1, **CHEAP.get(name, {}), **options})


def small_model(seed=0):
    torch.manual_seed(seed)
    layers = nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 7), nn.Tanh(), nn.Linear(7, 3)
    return torchsal.convert(nn.Sequential(*layers))


def sgd(model):
    return torch.optim.SGD(model.parameters(), lr=0.1)


class ByHand:
    """Gradient descent that is no torch optimizer."""

    def __init__(self, model):
        self.model, self.zero_grad = model, model.zero_grad

    def step(self):
        for parameter in self.model.parameters():
            parameter.data -= 0.1 * parameter.grad


def loss_of(model, step=0):
    weight = next(model.parameters())
    batch = torch.randn(5, 6, generator=torch.Generator().manual_seed(step)).to(weight)
    return (model(batch) - 1).square().mean()


def train(model, optimizer, steps):
    for step in range(steps) if isinstance(steps, int) else steps:
        optimizer.zero_grad()
        loss_of(model, step).backward()
        optimizer.step()


def feedbacks(target):
    return torch.cat([layer.feedback.flatten() for layer in named_layers(target).values()])


def layer_with(weight, bias=None):
    layer = torchsal.Reciprocal(*weight.shape[::-1], bias=bias is not None)
    with torch.no_grad():
        layer.weight.copy_(weight)
        if bias is not None:
            layer.bias.copy_(bias)
    return layer


def rng_states(device):
    """The states of the host's global generator and of the device's."""
    return [
        torch.get_rng_state(),
        *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else []),
    ]


def angles(target):
    return [entry.angle for entry in torchsal.alignment(target).values()]
