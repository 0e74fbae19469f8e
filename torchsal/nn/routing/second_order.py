"""Warn that B is a constant, when a gradient that went through it is differentiated again.

Under backpropagation, δ·W has a gradient with respect to W, and δ·B has none.
"""

import warnings
from functools import partial
from typing import Any

from torch import Tensor
from torch.compiler import is_compiling

from torchsal.compat import base_of

_TOPIC = "torchsal: second derivative"


def warn_once_for(output: Tensor, warned: set[str]) -> None:
    """Tell a product's backward pass which model it belongs to, so that each model warns once.

    Args:
        output: The product's result.
        warned: The topics that its model has warned of.
    """
    node: Any = None if is_compiling() else base_of(output).grad_fn
    if node is not None:
        node.metadata[_TOPIC] = warned


def is_routed_node(node: Any) -> bool:
    """Tell whether an autograd node is that of a routed product's result, by the mark above."""
    return _TOPIC in node.metadata


def watch(node: Any, error: Tensor | None) -> None:
    """Warn if an error is differentiated. A backward pass that builds a graph calls this.

    Args:
        node: The autograd node of a product with a trainable W.
        error: What that node sends back through B.
    """
    if error is not None and not is_compiling() and error.requires_grad:
        error.register_hook(partial(_warn, node.metadata.get(_TOPIC, set())))


def _warn(warned: set[str], _: Tensor) -> None:
    if _TOPIC not in warned:
        warned.add(_TOPIC)
        warnings.warn(
            "A gradient is being differentiated again, as for a gradient penalty. It went through "
            "the feedback weights B, which are constants, so W misses the part of the penalty's "
            "gradient that it has under backpropagation. Only torchsal.BP() gives that part.",
            stacklevel=1,
        )
