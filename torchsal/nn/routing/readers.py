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

from torchsal.nn.routing.classes import ELEMENTWISE, is_converted

_ENTRY_POINTS = ("forward", "__call__", "training_step")
_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.MultiheadAttention)
#: These read their children's weights only where no gradient is due.
_SAFE = (nn.Module, nn.TransformerEncoder, nn.TransformerEncoderLayer)
_ACCESSORS = {"values", "items", "children", "modules", "_modules", "get_submodule"}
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
    chains = {cls: set(_class_chains(cls)) for cls in set(map(type, model.modules()))}
    certain: set[nn.Module] = set()
    suspected = _aliased(model)
    called: set[nn.Module] = set()
    for parent in model.modules():
        if not parent._modules or is_converted(parent) or type(parent) is nn.MultiheadAttention:
            continue
        handled: list[nn.Module] = []  # called, iterated or passed on
        for from_self, names in chains[type(parent)]:
            if not from_self:
                continue
            owner, rest = _follow(parent, names)
            if isinstance(owner, _LAYERS) and owner is not parent and _takes_weight(rest):
                certain.add(owner)
            elif not rest or rest[0] in _ACCESSORS or (owner is not parent and "forward" in rest):
                handled.append(owner)
        for each in handled:
            for start in parent.children() if each is parent else [each]:
                called.update(_unpacked(start))
        # As in `for layer in self.layers: x @ layer.weight.T`, also in a child that is given them.
        helpers = [child for child in parent.children() if not any(_layers_in(child))]
        for module in (parent, *helpers):
            if any(not own and _reads_weight(names) for own, names in chains[type(module)]):
                suspected.update(layer for each in handled for layer in _layers_in(each))
    return {layer: layer in called or layer not in certain for layer in certain | suspected}


def _unpacked(module: nn.Module) -> Iterator[nn.Module]:
    yield module
    if isinstance(module, nn.Sequential | nn.ModuleList | nn.ModuleDict):
        for child in module.children():
            yield from _unpacked(child)


def _takes_weight(names: tuple[str, ...]) -> bool:
    return _reads_weight(names) or names == ("parameters",)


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
    while names:
        children = module._modules
        if isinstance(module, nn.Sequential | nn.ModuleList):
            indices = range(-len(module), len(module))
            children = children | {str(index): module[index] for index in indices}
        if (child := children.get(names[0])) is None:
            break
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
        is_safe = base in _SAFE or base.__module__.startswith("torchsal.")
        member = None if is_safe else vars(base).get(name)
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
