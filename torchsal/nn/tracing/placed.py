"""Traced weights on a substrate: in a model's own code, their products use the effective W."""

import sys
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from torchsal.nn.products import usage
from torchsal.nn.products.untraced import Traced, plain, tensors_among

#: Code that works on the stored numbers, whoever called it.
OUTSIDERS = ("torch.optim.", "torchsal.rules.", "torchsal.metrics")


def acts_on_a_substrate(args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether this operation must be followed even where no gradient is due."""
    if not usage.any_placed:
        return False
    given = tensors_among([*args, *kwargs.values()])
    is_placed = any(isinstance(each, Traced) and each.lineage.is_placed for each in given)
    return is_placed and _is_in_a_model()


def acting(weight: Traced) -> Tensor:
    """The plain tensor that a product multiplies by."""
    stored, lineage = plain(weight), weight.lineage
    if not usage.any_placed or not lineage.is_placed or not _is_in_a_model():
        return stored
    if lineage.func is None:
        return lineage.holders[0].effective_weight(stored)
    return usage.valued(stored, lineage.effective())


def _is_in_a_model() -> bool:
    if is_dynamo_compiling():
        return True
    frame: Any = sys._getframe(1)
    while frame is not None:
        code, module = frame.f_code, frame.f_globals.get("__name__", "")
        if code.co_name in ("forward", "_call_impl", "training_step"):
            return True
        if module.startswith(OUTSIDERS):
            return False
        is_a_users_method = code.co_varnames[:1] == ("self",) and not module.startswith(
            ("torch.", "torchsal.")
        )
        if is_a_users_method and isinstance(frame.f_locals.get("self"), nn.Module):
            return True
        frame = frame.f_back
    return False


def is_called_by_a_compiled_graph() -> bool:
    """A graph from ``torch.compile`` or ``torch.export`` has the substrate's factors built in."""
    frame: Any = sys._getframe(2)
    if frame.f_globals.get("__name__") == "torch._ops":
        frame = frame.f_back
    if not frame.f_code.co_filename.startswith("<eval_with_key>"):
        return False
    first = next(iter(frame.f_locals["self"].graph.nodes))
    return "val" in first.meta or "example_value" in first.meta
