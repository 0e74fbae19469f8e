"""Slow, obvious versions of the reciprocal layers, made of stock ones."""

import copy

import torch
from torch import nn

from torchsal.nn import convert
from torchsal.nn.layers.finding import every_layer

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


def pair(kind, device="cpu"):
    """A reciprocal layer with B ≠ W, its reference, and an input."""
    make, shape = KINDS[kind]
    stock = make()
    layer = convert(copy.deepcopy(stock))
    return [x.to(device) for x in (layer, Reference(stock, layer.feedback), torch.randn(shape))]


def gradients(module, x, call=None):
    """The output, and the gradients of the input and of each trainable parameter."""
    x = x.detach().requires_grad_()
    module.zero_grad()
    y = (module if call is None else call)(x)
    y.sin().sum().backward()
    return [y, x.grad, *(p.grad for p in module.parameters() if p.requires_grad)]


def set_feedback_to_weight(model):
    for layer in every_layer(model).values():
        layer.feedback.copy_(layer.present_weight())
    return model


class Calls(nn.Module):
    """A model of the user's own, from its forward function and its parts."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(torch.randn(part)) if type(part) is tuple else part)

    def forward(self, x):
        return self.function(self, x)


def error_without_w(model, x):
    """The input's gradient, with every W turned to NaN between the two passes."""
    x = x.detach().requires_grad_()
    loss = model(x).sin().sum()
    for weight in model.parameters():
        if weight.ndim > 1:
            weight.data.fill_(torch.nan)
    return torch.autograd.grad(loss, x)[0]


def input_gradient(call, x, error=None):
    y = call(x := x.detach().requires_grad_())
    return torch.autograd.grad(y, x, torch.ones_like(y) if error is None else error)[0]
