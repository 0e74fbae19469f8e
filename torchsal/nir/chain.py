"""Find the order of a model's layers, by watching an example pass through it."""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsal.compat import version_of


class Link(NamedTuple):
    """One layer of a chain.

    Attributes:
        name: Its path in the model.
        module: The layer.
        before: The shape of its input, for one step of one sample.
        after: The same for its output.
    """

    name: str
    module: nn.Module
    before: tuple[int, ...]
    after: tuple[int, ...]


def chain_of(
    model: nn.Module, example: Tensor, kinds: tuple[type, ...]
) -> tuple[list[Link], tuple[int, ...]]:
    """List a model's layers in the order in which an example passes through them.

    Hooks note each call. A layer's input must be the very memory that the last layer returned, with
    no write since, so that nothing but flattening can have happened in between.

    Args:
        model: The model. Its training modes and torch's CPU generator stay as they were.
        example: An input, ``(time, batch, *)``.
        kinds: The classes that count as layers. Their insides are not looked at.

    Returns:
        One link for each call of a layer, and the output's shape for one step of one sample.

    Raises:
        ValueError: If ``example`` has no such shape.
        NotImplementedError: If the model is not such a chain, or uses a layer's weights twice.
    """
    if not isinstance(example, Tensor) or example.ndim < 3:
        raise ValueError(
            "The example must be one tensor of shape (time, batch, *), as the model takes it."
        )
    links, example = list[Link](), example.contiguous()
    latest, version, others = example, version_of(example), list[str]()

    def check(name: str, given: Any) -> None:
        if not _is_same_or_flattened(given, latest) or version_of(latest) != version:
            cause = others[-1] if others else "an operation in forward(), or a branch,"
            raise NotImplementedError(
                f"NIR export cannot express {cause} before {name}. It takes a chain of spiking, "
                "linear and read-out layers, with only flattening in between. Average or sum "
                "pooling goes into torchsal.nir.EachStep."
            )

    def note(name: str, module: nn.Module, args: Any, output: Any) -> None:
        nonlocal latest, version
        if not isinstance(module, kinds):
            others.append(f"the {type(module).__name__} {name!r}")
            return
        check(repr(name), given := args and args[0])
        if any(module is each.module and list(module.parameters()) for each in links):
            raise NotImplementedError(f"NIR cannot express that {name!r} is used twice. Copy it.")
        links.append(Link(name, module, tuple(given.shape[2:]), tuple(output.shape[2:])))
        latest, version = output, version_of(output)
        others.clear()

    modes = {module: module.training for module in model.modules()}
    hooks = [
        # Ahead of a user's hooks, so that one which changes the output is noticed.
        module.register_forward_hook(partial(note, name), prepend=True)
        for name, module in _parts("", model, kinds)
    ]
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A spiking layer")  # An example may be any numbers.
            check("the output", output := model.eval()(example))
    finally:
        for hook in hooks:
            hook.remove()
        for module, mode in modes.items():
            module.training = mode
    return links, tuple(output.shape[2:])


def _is_same_or_flattened(given: Any, earlier: Tensor) -> bool:
    """Tell whether a tensor shows the same memory in the same order, as a transpose does not."""
    if not isinstance(given, Tensor) or given.data_ptr() != earlier.data_ptr():
        return False
    if given.shape == earlier.shape and given.stride() == earlier.stride():
        return True
    flat = *earlier.shape[:2], math.prod(earlier.shape[2:])
    is_in_order = given.is_contiguous() and earlier.is_contiguous()
    return is_in_order and given.shape in (earlier.shape, flat)


def _parts(path: str, module: nn.Module, kinds: tuple[type, ...]) -> list[tuple[str, nn.Module]]:
    children = dict(module.named_children())
    if isinstance(module, kinds) or not children:
        return [(path or "layer", module)]
    nested = (_parts(f"{path}.{name}".lstrip("."), x, kinds) for name, x in children.items())
    return [part for parts in nested for part in parts]
