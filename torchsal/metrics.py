"""How well each layer's B matches its W."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target, every_layer, require_layers
from torchsal.nn.report import LayerReport


@dataclass(frozen=True)
class LayerAlignment:
    """One layer's B against its W. All three are NaN if either holds a NaN or an infinity.

    Attributes:
        angle: The angle between the flattened W and B, in degrees. It is 90 if just one of them is
            zero, and 0 if both are.
        sign_agreement: The fraction of synapses with sign(B) = sign(W), from 0 to 1.
        norm_ratio: ‖B‖ / ‖W‖. It is infinite if only W is zero, and 1 if both are.
    """

    angle: float
    sign_agreement: float
    norm_ratio: float


class Alignment(LayerReport[LayerAlignment]):
    """A mapping from layer name to :class:`LayerAlignment`, which prints as a table."""

    columns = ("angle", "signs", "|B|/|W|")
    justify = ">"

    def cells(self, entry: LayerAlignment) -> tuple[str, ...]:
        return f"{entry.angle:.1f}°", f"{entry.sign_agreement:.1%}", f"{entry.norm_ratio:#.3g}"


def alignment(target: Target) -> Alignment:
    """Compare the feedback weights B with the forward weights W, layer by layer.

    On a substrate, these are the effective weights: the stored numbers as the simulated hardware
    scales and rounds them.

    Args:
        target: A model, a layer, or a list or dict of them.

    Returns:
        A mapping from each layer's name to its ``angle`` in degrees, its ``sign_agreement`` from 0
        to 1, and its ``norm_ratio`` ‖B‖ / ‖W‖. It prints as a table.

    Raises:
        ValueError: If ``target`` has no reciprocal layer, or has one on the meta device.

    Example:
        >>> from torchsal.nn import Reciprocal
        >>> layer = Reciprocal(4, 3)
        >>> _ = layer.feedback.copy_(2 * layer.weight.detach())
        >>> alignment(layer)
        layer  angle   signs  |B|/|W|
        layer   0.0°  100.0%     2.00
    """
    layers = require_layers(target)
    report = Alignment({name: layer_alignment(name, layer) for name, layer in layers.items()})
    names = {layer: name for name, layer in layers.items()}
    report.aliases = {
        name: names[layer.acting_layer()]
        for name, layer in every_layer(target).items()
        if layer.acting_layer() in names
    }
    caveats = (getattr(layer.watcher, "caveat", "") for layer in layers.values())
    chips = (f"effective weights on {x.substrate}" for x in layers.values() if x.placement)
    report.footer = "\n".join(filter(None, dict.fromkeys([*chips, *caveats])))
    return report


def layer_alignment(name: str, layer: ReciprocalLayer) -> LayerAlignment:
    """Compare one layer's effective B with its effective W. ``name`` is for the error message."""
    if layer.feedback.is_meta:
        raise ValueError(
            f"Layer {name!r} is on the meta device and has no values to compare. Call "
            "to_empty and initialise it first."
        )
    return _compare(layer.effective_weight(), layer.feedback_in_use())


def _compare(weight: Tensor, feedback: Tensor) -> LayerAlignment:
    # Not every accelerator has float64.
    w, b = (each.detach().cpu().to(torch.float64, copy=True) for each in (weight, feedback))
    signs = int((w.sign() == b.sign()).sum()) / w.numel() if w.numel() else 1.0
    w_norm, b_norm = _normalise(w), _normalise(b)
    if math.isnan(w_norm + b_norm):
        return LayerAlignment(math.nan, math.nan, math.nan)
    # Kahan's formula: the arc cosine of a dot product loses half its digits near 0° and 180°.
    angle = 2 * math.atan2(float((w - b).norm()), float((w + b).norm()))
    ratio = b_norm / w_norm if w_norm else math.inf if b_norm else 1.0
    return LayerAlignment(math.degrees(angle), signs, ratio)


def _normalise(values: Tensor) -> float:
    """Scale to length 1 in place, without squaring tiny or huge numbers. Return the old length."""
    peak = float(values.abs().max()) if values.numel() else 0.0
    if peak == 0:
        return 0.0
    length = float(values.div_(peak).norm())
    values.div_(length)
    return peak * length
