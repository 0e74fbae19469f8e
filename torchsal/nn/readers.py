"""Find parents that compute with a child's ``weight`` themselves, by reading their bytecode.

Such a product never enters the child's ``forward``, so its error returns through W. Bytecode,
unlike source, is also there for a class that was typed into a console.
"""

import dis
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

from torch import nn

from torchsal.nn.classes import ELEMENTWISE, is_converted

_ENTRY_POINTS = ("forward", "__call__", "training_step")
_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.MultiheadAttention)
#: These read their children's weights only where no gradient is due.
_SAFE = (nn.Module, nn.TransformerEncoder, nn.TransformerEncoderLayer)
_WEIGHTS = {"weight", "in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight"}
#: What can be asked of a weight without sending an error through it.
_HARMLESS = {"shape", "size", "dtype", "device", "ndim", "dim", "numel", "is_cuda", "grad"}
_HARMLESS |= {"requires_grad", "new_zeros", "new_ones", "new_empty", "new_full", "new_tensor"}


class Chain(NamedTuple):
    """``self.qkv.weight`` is ``Chain(True, ("qkv", "weight"))``."""

    from_self: bool
    names: tuple[str, ...]


def directly_read(model: nn.Module) -> dict[nn.Module, bool]:
    """Map each layer whose weight a parent may use itself to whether it may be called as well."""
    chains: dict[type, set[Chain]] = {}
    read: set[nn.Module] = set()
    only_read: set[nn.Module] = set()
    used: set[nn.Module] = set()
    for parent in model.modules():
        if not parent._modules or is_converted(parent) or type(parent) is nn.MultiheadAttention:
            continue
        if type(parent) not in chains:
            chains[type(parent)] = set(_class_chains(type(parent)))
        anonymous = False
        handled: list[nn.Module] = []
        for from_self, names in chains[type(parent)]:
            owner, rest = _follow(parent, names) if from_self else (None, names)
            if owner is None:
                anonymous |= _reads_weight(rest)
            elif isinstance(owner, _LAYERS) and (_reads_weight(rest) or "parameters" in rest):
                read.add(owner)
                only_read.add(owner)
            elif owner is parent:
                if rest[:1] in [("children",), ("modules",), ("_modules",), ("get_submodule",)]:
                    handled.append(parent)
            elif not rest or rest[0] in ("forward", "values", "items", "children"):
                handled.append(owner)
        reachable = {layer for module in handled for layer in _layers_in(module)}
        used |= reachable
        if anonymous:  # as in `for layer in self.layers: x @ layer.weight.T`
            read |= reachable or set(_layers_in(parent))
    read |= _aliased(model)
    return {layer: layer in used or layer not in only_read for layer in read}


def _layers_in(module: nn.Module) -> Iterator[nn.Module]:
    return (layer for layer in module.modules() if isinstance(layer, _LAYERS))


def _aliased(model: nn.Module) -> set[nn.Module]:
    """Layers whose weight some other kind of module also holds: ``self.w = self.fc.weight``."""
    held = {
        id(parameter)
        for module in model.modules()
        if not isinstance(module, _LAYERS + ELEMENTWISE)
        for parameter in module.parameters(recurse=False)
    }
    return {
        layer
        for layer in _layers_in(model)
        if any(name in _WEIGHTS and id(p) in held for name, p in layer._parameters.items())
    }


def _follow(module: nn.Module, names: tuple[str, ...]) -> tuple[nn.Module, tuple[str, ...]]:
    while names and (child := module._modules.get(names[0])) is not None:
        module, names = child, names[1:]
    return module, names


def _reads_weight(names: tuple[str, ...]) -> bool:
    return any(
        name in _WEIGHTS and _HARMLESS.isdisjoint(names[at + 1 :]) for at, name in enumerate(names)
    )


def _class_chains(cls: type) -> Iterator[Chain]:
    """The chains in a class's forward pass, and in the methods and functions that it names."""
    pending = [(method, True) for name in _ENTRY_POINTS for method in _methods(cls, name)]
    seen = set()
    while pending:
        function, is_method = pending.pop()
        if function in seen:
            continue
        seen.add(function)
        code = function.__code__
        own_name = code.co_varnames[0] if is_method and code.co_argcount else None
        for root, names in _code_chains(code):
            yield Chain(root is not None and root == own_name, names)
            if names and root == own_name:
                pending += [(method, True) for method in _methods(cls, names[0])]
            helper = function.__globals__.get(root or "")
            for name in names:
                helper = vars(helper).get(name) if isinstance(helper, ModuleType) else helper
            is_own = isinstance(helper, FunctionType) and _package(helper) != "torch"
            if is_own and _package(helper) in (_package(function), _package(cls)):
                pending.append((inspect.unwrap(helper), False))  # type: ignore[arg-type]


def _package(thing: object) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


def _methods(cls: type, name: str) -> Iterator[FunctionType]:
    """Every definition of a method or property, since ``super()`` may reach any of them."""
    for base in cls.__mro__:
        member = None if base in _SAFE else vars(base).get(name)
        member = member.fget if isinstance(member, property) else member
        if isinstance(member, FunctionType | staticmethod):
            member = inspect.unwrap(member)
        if isinstance(member, FunctionType):
            yield member


def _code_chains(code: CodeType) -> Iterator[tuple[str | None, tuple[str, ...]]]:
    """Each run of attribute look-ups, with the variable that it starts from, if any."""
    root: str | None = None
    names: tuple[str, ...] = ()
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for at, step in enumerate(steps):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            names += (step.argval,)
            continue
        if step.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and isinstance(step.argval, int | str):
            # `self.layers[0]` and `getattr(self.fc, "weight")` are look-ups too.
            if _is_subscript(steps[at + 1]) or step.argval in _WEIGHTS:
                names += (str(step.argval),)
                continue
        elif _is_subscript(step) and steps[at - 1].opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            continue
        if root or names:
            yield root, names
        root, names = None, ()
        if any(kind in step.opname for kind in ("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL")):
            root = step.argval[-1] if isinstance(step.argval, tuple) else step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_chains(constant)


def _is_subscript(step: dis.Instruction) -> bool:
    return step.opname == "BINARY_SUBSCR" or (step.opname, step.argrepr) == ("BINARY_OP", "[]")
