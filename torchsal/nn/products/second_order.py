"""B is a constant, so δ·B has no gradient with respect to W. Say so when one is asked for."""

import warnings

import torch
from torch import Tensor
from torch.compiler import is_compiling

_said = False


def say_again() -> None:
    global _said
    _said = False


def watch(error: Tensor | None) -> None:
    """For a backward pass that builds a graph. ``error`` went through the B of a trainable W."""
    if error is not None and not is_compiling() and error.requires_grad:
        error.register_hook(_say)


def refuse(remedy: str) -> None:
    """For a backward formula that builds no graph, where one may be asked of it.

    ``once_differentiable`` would let ``torch.autograd.grad`` drop the second derivative silently.
    """
    if torch.is_grad_enabled():
        raise RuntimeError(f"This step has no second derivative for create_graph=True. {remedy}")


def _say(_: Tensor) -> None:
    global _said
    if not _said:
        _said = True
        warnings.warn(
            "A gradient is being differentiated again, as for a gradient penalty. It went through "
            "the feedback weights B, which are constants, so W misses the part of the penalty's "
            "gradient that it has under backpropagation. Only torchsal.BP() gives that part.",
            stacklevel=1,
        )
