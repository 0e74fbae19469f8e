"""Whether a product needs B, and the record of a weight's use on the layer that holds B."""

import warnings
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import constant_when_compiled, own_parameters
from torchsal.nn.routing import second_order
from torchsal.nn.routing.untraced import Traced

# What a pass leaves on a layer. A copy starts without.
_TRANSIENT = ("sends_errors", "auditor", "latest_outputs")
#: Ends a message that would otherwise be a warning.
STRICT = " This is an error since convert was given strict=True."


class Holder:
    """The record that products, rules and audits keep on a layer that holds a B."""

    #: Whether an error has been due through B. ``None`` until a forward pass with gradients on
    #: has been seen, ``False`` while no such pass had an input that required a gradient.
    sends_errors: bool | None = None
    #: ``False`` while W seems to be data, such as an embedding, and ``None`` while that is open.
    is_synapse: bool | None = True
    #: Whether W's name or module suggests data.
    looks_like_data = False
    #: How often W has been changed, by which a copy of it is known to be outdated.
    changes = 0
    #: The size of the latest routed product's result, by which SAL judges what training costs.
    latest_outputs = 0
    #: The claim of the layer's rule, and the audit that is under way, if there is one.
    watcher: Any = None
    auditor: Any = None
    #: Set by a rule under which B is W: 1 after its latest phase, 2 at all times.
    copies_weight = 0
    #: Set for the pass that ``gradient_alignment`` compares with, whose errors return through W.
    backpropagates = False
    #: The layer's name when it was converted, and whether that was done with ``strict=True``.
    converted_as = ""
    is_strict = False
    #: Whether the user has been warned that errors cross W itself.
    is_known_bypassed = False

    # What else the products and the tracer use of a ``ReciprocalLayer``, which describes these.
    feedback: Tensor
    placement: Any
    label: Any
    sources: Callable[..., Any]
    stands_for: Callable[..., bool]
    is_transported: Callable[..., bool]
    feedback_in_use: Callable[..., Tensor]
    effective_weight: Callable[..., Tensor]

    @property
    def warned(self) -> set[str]:
        """The topics that have been warned of. The layers of one model share this set."""
        return vars(self).setdefault("_warned", set())

    @property
    def was_compiled(self) -> bool:
        """Whether the compiler has traced a product, which may leave ``sends_errors`` unset."""
        return hasattr(self.feedback, "was_compiled")

    def note_product(self) -> None:
        """Record that W has been multiplied by, so that it is no data, and tell the rule."""
        if not self.is_synapse:
            self.is_synapse = True
            if self.watcher:
                self.watcher.changed(self)

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {key: each for key, each in state.items() if key not in _TRANSIENT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {key: each for key, each in state.items() if key not in _TRANSIENT}
        if "said" in state:  # its name in version 0.1.0
            state["_warned"] = state.pop("said")
        super().__setstate__(state)  # type: ignore[misc]


def share_warnings(layers: Iterable[Any]) -> None:
    """Let these layers give each warning once among them, from now on.

    Args:
        layers: The layers of one model or rule.
    """
    warned: set[str] = set()
    for layer in layers:
        vars(layer)["_warned"] = warned


def report_bypass(finding: str, layers: Iterable[Holder], strict: bool) -> None:
    """Warn that errors cross weights and not their Bs.

    Args:
        finding: Sentences that name the weights and the cause.
        layers: The layers of those weights, which need no second warning.
        strict: Whether to raise an error in place of the warning.

    Raises:
        ValueError: If ``strict``.
    """
    message = (
        f"{finding} Multiply by the weight with matmul or F.linear, or pass its module to convert "
        "as exclude= to accept that. torchsal.audit(model, example) lists all such weights."
    )
    if strict:
        raise ValueError(message + STRICT)
    for layer in layers:
        layer.is_known_bypassed = True
    warnings.warn(message, stacklevel=1)


def is_quantised(weight: Tensor) -> bool:
    """Tell whether a weight holds integers, 8-bit floats, or another package's packed form."""
    is_packed = hasattr(type(weight), "__tensor_flatten__")
    if is_packed and type(weight).__module__.partition(".")[0] != "torch":
        return True
    return weight.dtype.itemsize == 1 or not (
        weight.dtype.is_floating_point or weight.dtype.is_complex
    )


def refuse_quantised(layer: Holder, weight: Tensor | None, name: str = "") -> None:
    """Refuse a weight that has been quantised since it was given a B.

    Args:
        layer: The layer that holds B.
        weight: Its parameter, if it has one.
        name: The layer's name. By default, the one that it had when it was converted.

    Raises:
        ValueError: If the weight is quantised.
    """
    if weight is not None and is_quantised(weight):
        raise ValueError(
            f"The weight of layer {name or layer.converted_as or layer.label!r} was quantised "
            "after convert, so it can be neither trained nor aligned. Call torchsal.revert(model) "
            "before you quantise it. To train, add quantisation-aware layers, and then convert."
        )


def valued(weight: Tensor, values: Tensor) -> Tensor:
    """Give a weight other values, and leave its gradient as it is.

    Args:
        weight: The tensor that gets the gradient.
        values: The values, in its shape and without autograd history.

    Returns:
        Exactly ``values``.
    """
    return values + (weight - weight.detach()) if torch.is_grad_enabled() else values


def routed_input(layer: Holder, input: Tensor) -> Tensor | None:
    """Decide whether a product needs B, and record that on the layer.

    Args:
        layer: The layer that holds B.
        input: The signal that W is about to multiply.

    Returns:
        The signal to multiply if its error must pass through B, or ``None`` if torch's own product
        will do.
    """
    if not torch.is_grad_enabled():
        return None
    if is_compiling():
        if is_dynamo_compiling():
            _note_compilation(layer.feedback)
            # A checkpointed graph may not set attributes, so only a wrong False is put right.
            if (layer.sends_errors is False or layer.is_synapse is False) and input.requires_grad:
                _register(layer)
                input = _wake(input, id(layer))
        return None if layer.copies_weight and layer.is_transported() else input
    weight = own_parameters(layer).get("weight")  # type: ignore[arg-type]
    if weight is not None and type(weight) is not nn.Parameter and not isinstance(weight, Traced):
        refuse_quantised(layer, weight)
    if not layer.is_synapse:
        layer.note_product()
    if needs_error(input):
        if not layer.sends_errors:
            layer.sends_errors = True
        is_transported = layer.backpropagates or (layer.copies_weight and layer.is_transported())
        return None if is_transported else input
    if layer.sends_errors is None:
        layer.sends_errors = False
    return None


def announce(layer: Holder, output: Tensor) -> Tensor:
    """Record that the error at a product's result returns through a layer's B.

    Args:
        layer: The layer that holds B. It tells the audit, if one is under way.
        output: The product's result.

    Returns:
        ``output``.
    """
    if not is_compiling():
        second_order.warn_once_for(output, layer.warned)
        vars(layer)["latest_outputs"] = output.numel()  # Module.__setattr__ would be slower.
        if layer.auditor is not None:
            layer.auditor.routed(layer, output)
    return output


def needs_error(input: Tensor) -> bool:
    """Return whether an error may be sent back to this signal."""
    return input.requires_grad or is_transformed(input)


def is_transformed(input: Tensor) -> bool:
    """Return whether ``torch.func`` has wrapped a tensor, which hides its ``requires_grad``."""
    if input.layout != torch.strided:
        return False
    try:
        input.untyped_storage()
    except RuntimeError:
        return True
    return False


# An operator takes only tensors and numbers, so a compiled graph finds its layer by id.
_LAYERS_BY_ID: "weakref.WeakValueDictionary[int, Holder]" = weakref.WeakValueDictionary()


@constant_when_compiled
def _register(layer: Holder) -> None:
    _LAYERS_BY_ID[id(layer)] = layer


@constant_when_compiled
def _note_compilation(feedback: Tensor) -> None:
    """Mark B and not its layer, for which the compiler would make a graph that no other shares."""
    vars(feedback)["was_compiled"] = True


@torch.library.custom_op("torchsal::wake", mutates_args=())
def _wake(input: Tensor, layer_id: int) -> Tensor:
    """Set ``sends_errors`` from inside a graph. The next call compiles a graph without this."""
    if (layer := _LAYERS_BY_ID.get(layer_id)) is not None:
        layer.sends_errors = True
        layer.note_product()
    return input.clone()


_wake.register_fake(lambda input, layer_id: torch.empty_like(input))
_wake.register_autograd(lambda ctx, error: (error, None))
