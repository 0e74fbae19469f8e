"""How DFA collects the errors at a model's outputs."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.utils.module_tracker import ModuleTracker

from torchsal.nn.conversion.survey import few_of
from torchsal.nn.layers.rule_hooks import RuleHook
from torchsal.nn.structures import tensors_in, with_tensors
from torchsal.seeds import seeded_generator


class _Pass:
    """One forward pass. Its outputs' errors arrive, by number, when the backward pass starts."""

    def __init__(self, is_open: bool = False) -> None:
        self.errors: dict[int, Tensor] = {}
        #: Until the pass has its output: each layer's path, its input and its leading sizes.
        self.inputs: list[tuple[Any, Tensor, torch.Size]] | None = [] if is_open else None
        self.is_probed = False

    def keep(self, error: Tensor) -> None:
        self.errors[0] = error.detach()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pass, ()


class OutputTap(RuleHook):
    """The two forward hooks on the model itself, which record each pass's output errors."""

    #: Each layer's name, the layer, and its direct path if it can have one.
    layers: Sequence[tuple[str, Any, Any]] = ()
    has_warned = False

    def __init__(self) -> None:
        self.current = _Pass()

    def begin_pass(self, *_: Any) -> None:
        self.current = _Pass(is_open=True)

    def pass_under_way(self) -> _Pass:
        """Return the forward pass that a layer which is called now belongs to.

        Activation checkpointing calls a layer again during the backward pass, and that call needs
        the errors of its own pass. Any other call after those errors have arrived has bypassed
        the model's ``forward``, and must not use them.
        """
        if self.current.errors and not ModuleTracker().is_bw:
            self.current = _Pass()
        return self.current

    def watch_output(self, _model: nn.Module, _inputs: Any, output: Any) -> Any:
        """Arrange for the errors of the model's outputs to be recorded in the backward pass.

        An output with dimensions is a *head*, and a scalar is a loss that the model has computed
        itself. One head only needs a tensor hook. Several outputs pass through one autograd node,
        so that all of their errors are known before the first layer asks for them.
        """
        this_pass = self.current
        inputs, this_pass.inputs = this_pass.inputs or [], None
        unreached = {name: x for name, x, path in self.layers if not (path and path.ran)}
        # In a copy of the model, some of the layers may have been reverted.
        self.warn_of([name for name, x in unreached.items() if getattr(x, "sends_errors", None)])
        first = output.get("logits") if isinstance(output, Mapping) else None
        found = [each for each in dict.fromkeys(tensors_in((first, output))) if each.requires_grad]
        heads, losses = [x for x in found if x.ndim], [x for x in found if not x.ndim]
        for number, head in enumerate(heads):
            _find_layouts(this_pass, number, head, inputs)
        # A loss that the model computes itself is recorded where its error reaches the first head.
        if heads and (losses or len(heads) == 1):
            heads[0].register_hook(this_pass.keep)
        if len(found) < 2 or not heads:
            return None
        ends = {each.grad_fn for _, each, _ in inputs}
        bypasses_head = [_leads_to(loss.grad_fn, ends, heads[0].grad_fn) for loss in losses]
        joined = _Together.apply(this_pass, bypasses_head, *heads, *losses)
        copies = dict(zip([*heads, *losses], joined, strict=True))
        return with_tensors(lambda each: copies.get(each, each), output)

    def warn_of(self, names: list[str]) -> None:
        if names and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"DFA cannot send the output error directly to {few_of(names)}, whose products "
                "have no input of their own with a row for each sample. Their errors return "
                "through their fixed B, as under FA.",
                stacklevel=1,
            )


class _Together(Function):
    """An identity on all outputs, whose backward pass gets all of their errors at once."""

    @staticmethod
    def forward(ctx: Any, this_pass: _Pass, bypasses_head: list[bool], *outputs: Tensor) -> Any:
        ctx.this_pass, ctx.bypasses_head = this_pass, bypasses_head
        ctx.set_materialize_grads(False)
        return tuple(each.clone() for each in outputs)

    @staticmethod
    def backward(ctx: Any, *errors: Tensor | None) -> Any:
        heads = len(errors) - len(ctx.bypasses_head)
        if any(each is not None for each in compress(errors[heads:], ctx.bypasses_head)):
            raise RuntimeError(
                "The loss that the model returns depends on its layers other than through its "
                "first output, so DFA would not hear all of it. Return the tensors that the loss "
                "is made of, and compute it outside the model."
            )
        given = enumerate(errors[:heads])
        ctx.this_pass.errors = {at: each.detach() for at, each in given if each is not None}
        return None, None, *errors


def _leads_to(start: Any, ends: set[Any], stop: Any) -> bool:
    """Return whether the autograd graph leads from ``start`` to an end, not passing ``stop``."""
    pending, seen = [start], {stop, None}
    while pending:
        if (node := pending.pop()) not in seen:
            if node in ends:
                return True
            seen.add(node)
            pending += [source for source, _ in node.next_functions]
    return False


def is_square(output: Tensor) -> bool:
    """Whether its shape cannot tell samples from tokens or time steps."""
    return output.ndim > 2 and output.shape[0] == output.shape[1] > 1


def _find_layouts(this_pass: _Pass, number: int, output: Tensor, inputs: Sequence[Any]) -> None:
    """Find where the batch lies in a square output and in each layer's input.

    If an output's first two dimensions have the same size, either may be the batch. So an error is
    sent back from the last row alone, and then from the last column alone. Samples are independent,
    so along the batch all of that error arrives at the input's last index. The pair of dimensions
    for which the largest fraction does so is stored in each path's ``layouts``.
    """
    inputs = [each for each in inputs if number not in each[0].layouts] if is_square(output) else []
    if not inputs:
        return
    noise = torch.rand(output.shape, generator=seeded_generator("cpu", "probe"), device="cpu")
    tensors, arrived = [tensor for _, tensor, _ in inputs], []
    try:
        this_pass.is_probed = True
        for dim in 0, 1:
            error = torch.zeros_like(output)
            error.select(dim, -1).copy_(noise.select(dim, -1))
            arrived.append(torch.autograd.grad(output, tensors, error, True, allow_unused=True))
    except RuntimeError:  # a reentrant checkpoint or a compiled graph allows no such pass
        return
    finally:
        this_pass.is_probed = False
    for (path, _, lead), *gradients in zip(inputs, *arrived, strict=True):
        shares = {
            (dim, own): round(float(x.select(own, -1).abs().sum() / x.abs().sum().clamp(1e-30)), 3)
            for dim, gradient in enumerate(gradients)
            for x in ([] if gradient is None else [gradient.float()])
            for own, size in enumerate(lead[:2])
            if size == len(output)
        }
        best = max(shares, key=shares.__getitem__, default=None)
        path.layouts = {**path.layouts, number: best if best and shares[best] else (0, None)}
