"""Frozen layers are aligned once, and then left alone for as long as nothing about them changes.

Such a layer is *settled*. The rule's state keeps a fingerprint of each, under ``"frozen"``.
"""

import hashlib
from collections.abc import Collection

import torch

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Rule
from torchsal.rules.sal.calibrated.weight_probe import WeightProbe, sample_of
from torchsal.rules.sal.following import chip_of


def is_frozen(layer: ReciprocalLayer) -> bool:
    """Tell whether neither training nor the hardware's drift changes the layer's effective W."""
    return layer.is_frozen and not layer.substrate.drift


def unsettled(rule: Rule, names: Collection[str]) -> list[str]:
    """Return those of the named layers that may need another phase. All ranks name the same."""
    prints, layers = rule.state.get("frozen", {}), enumerate(rule.layers.items())
    still = [(at, k, rule.shard(k)) for at, (k, x) in layers if k in names and is_frozen(x)]
    if not still:
        return list(names)
    settled = rule.ranks.common(  # A layer is settled once all of its shards are.
        [
            name
            for at, name, own in still
            if not own.feedback.numel() or (at in prints and _fingerprint(own) == prints[at])
        ]
    )
    return [name for name in names if name not in settled]


def settle(rule: Rule, names: Collection[str]) -> None:
    """Note that these frozen layers have got their B."""
    if prints := {
        at: _fingerprint(rule.shard(k)) for at, k in enumerate(rule.layers) if k in names
    }:
        rule.state["frozen"] = rule.state.get("frozen", {}) | prints


def _fingerprint(layer: ReciprocalLayer) -> str:
    """Return a digest that changes if another W or B is loaded, or another substrate is applied.

    It is made of samples, and tells nothing but whether they are the same as before. They are
    rounded to bfloat16, so that casting the model to that or to a wider type changes nothing.
    """
    samples = torch.cat([WeightProbe.snapshot(layer), sample_of(layer.feedback)])
    content = samples.bfloat16().float().cpu().numpy().tobytes() + chip_of(layer).encode()
    return hashlib.sha256(content).hexdigest()[:16]
