"""Tell a model's own constants from its inputs. Neither takes a gradient, and neither is traced.

``constant @ w`` is a new weight, while ``input @ w`` is an activity. So ``convert`` notes which
modules hold constant tensors, as buffers or as attributes.
"""

from typing import Any
from weakref import WeakSet

from torch import Tensor, nn
from torch.compiler import is_compiling

from torchsal.compat import base_of, own_buffers

_ATTRIBUTE = "_torchsal_constants"


class _Constants:
    """The sizes of a module's constants, by name. It lives on the module, and so on its copies."""

    def __init__(self, module: nn.Module, sizes: dict[str, int]) -> None:
        self.module, self.sizes = module, sizes
        _ALL.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Constants, (self.module, self.sizes)


_ALL: WeakSet[_Constants] = WeakSet()


def note_constants(module: nn.Module) -> None:
    """Note the floating-point tensors that a module holds itself, other than its Bs."""
    forget_constants(module)
    held = {**vars(module), **own_buffers(module)}.items()
    floats = {name: x for name, x in held if type(x) is Tensor and x.is_floating_point()}
    if sizes := {name: x.numel() for name, x in floats.items() if not name.endswith("feedback")}:
        vars(module)[_ATTRIBUTE] = _Constants(module, sizes)


def forget_constants(module: nn.Module) -> None:
    """Undo :func:`note_constants`."""
    vars(module).pop(_ATTRIBUTE, None)


def is_held(tensor: Tensor) -> bool:
    """Tell whether a tensor is one of the noted constants, or a view of one."""
    if is_compiling() or not _ALL or tensor.is_nested:
        return False
    base = base_of(tensor)
    sizes = tensor.numel(), base.numel()
    for each in list(_ALL):
        for name, size in each.sizes.items():
            held = getattr(each.module, name, None) if size in sizes else None
            if held is tensor or held is base:
                return True
    return False
