"""Find the order of a model's layers, by watching an example pass through it."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Link(NamedTuple):
    """A layer, and the shapes of one step of one sample before and after it."""

    name: str
    module: nn.Module
    before: tuple[int, ...]
    after: tuple[int, ...]


def chain_of(model: nn.Module, example: Tensor, kinds: tuple[type, ...]) -> list[Link]:
    """The modules of these ``kinds``, if each takes the last one's output, at most flattened."""
    if not isinstance(example, Tensor) or example.ndim < 3:
        raise ValueError(
            "The example must be one tensor of shape (time, batch, *), as the model takes it."
        )
    links: list[Link] = []
    latest, version, others = example, example._version, list[str]()

    def check(name: str, given: Any) -> None:
        is_same = isinstance(given, Tensor) and given.numel() == latest.numel()
        is_same = is_same and given.data_ptr() == latest.data_ptr() and latest._version == version
        if not is_same or given.shape not in (latest.shape, (*latest.shape[:2], given.shape[-1])):
            cause = others[-1] if others else "an operation in forward(), or a branch,"
            raise NotImplementedError(
                f"NIR export cannot express {cause} before {name}. It takes a chain of spiking, "
                "linear and read-out layers, with only flattening in between."
            )

    def note(name: str, module: nn.Module, given: Any, output: Any) -> None:
        nonlocal latest, version
        if not isinstance(module, kinds):
            others.append(f"the {type(module).__name__} {name!r}")
            return
        check(repr(name), given)
        if any(module is each.module and list(module.parameters()) for each in links):
            raise NotImplementedError(f"NIR cannot express that {name!r} is used twice. Copy it.")
        links.append(Link(name, module, tuple(given.shape[2:]), tuple(output.shape[2:])))
        latest, version = output, output._version
        others.clear()

    modes = {module: module.training for module in model.modules()}
    hooks = [
        module.register_forward_hook(
            lambda m, args, out, name=name: note(name, m, args and args[0], out)
        )
        for name, module in _parts("", model, kinds)
    ]
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A spiking layer")  # An example may be any numbers.
            check("the output", model.eval()(example))
    finally:
        for hook in hooks:
            hook.remove()
        for module, mode in modes.items():
            module.training = mode
    return links


def _parts(path: str, module: nn.Module, kinds: tuple[type, ...]) -> list[tuple[str, nn.Module]]:
    children = dict(module.named_children())
    if isinstance(module, kinds) or not children:
        return [(path or "layer", module)]
    return [
        part
        for name, x in children.items()
        for part in _parts(f"{path}.{name}".lstrip("."), x, kinds)
    ]
