"""Slow, obvious versions of the reciprocal layers, made of stock ones."""

import copy

import torch
from torch import nn

from torchsal.nn import convert
from torchsal.nn.layers.base import named_layers

KINDS = {
    "linear": (lambda: nn.Linear(4, 3), (2, 5, 4)),
    "conv1d": (lambda: nn.Conv1d(2, 3, 2), (2, 2, 5)),
    "conv2d": (lambda: nn.Conv2d(2, 3, 2), (2, 2, 4, 4)),
    "conv3d": (lambda: nn.Conv3d(2, 3, 2), (2, 2, 3, 3, 3)),
}


class Reference(nn.Module):
    """The value and W's gradient come from a stock layer, the input's from one that holds B."""

    def __init__(self, stock, feedback):
        super().__init__()
        self.ahead, self.back = stock, copy.deepcopy(stock).requires_grad_(False)
        self.back.weight.copy_(feedback)

    def forward(self, x):
        detour = self.back(x)
        return self.ahead(x.detach()) + (detour - detour.detach())


def pair(kind):
    """A reciprocal layer with B ≠ W, its reference, and an input."""
    make, shape = KINDS[kind]
    stock = make()
    layer = convert(copy.deepcopy(stock))
    return layer, Reference(stock, layer.feedback), torch.randn(shape)


def gradients(module, x, call=None):
    """The output, and the gradients of the input and of each trainable parameter."""
    x = x.detach().requires_grad_()
    module.zero_grad()
    y = (module if call is None else call)(x)
    y.sin().sum().backward()
    return [y, x.grad, *(p.grad for p in module.parameters() if p.requires_grad)]


def set_feedback_to_weight(model):
    for layer in named_layers(model).values():
        layer.feedback.copy_(layer.weight.detach())
    return model
