"""Which rule a layer belongs to. Two rules on one B would undo each other in silence."""

from typing import Any, Protocol

from torch import nn

from torchsal.nn.layers.base import Target, named_layers

_ATTRIBUTE = "_torchsal_claim"


class Claimant(Protocol):
    def remove(self) -> None: ...


class _Claim:
    def __init__(self, rule: Claimant) -> None:
        self.rule = rule

    def __reduce__(self) -> tuple[Any, ...]:
        return bool, ()  # a copied or unpickled layer has no rule


def rule_of(layer: nn.Module) -> Claimant | None:
    held = vars(layer).get(_ATTRIBUTE)
    return held.rule if held else None


def claim(layer: nn.Module, rule: Claimant) -> None:
    vars(layer)[_ATTRIBUTE] = _Claim(rule)


def release(layer: nn.Module) -> None:
    vars(layer).pop(_ATTRIBUTE, None)


def remove_rules(target: Target) -> None:
    """Call ``remove()`` on every rule that is attached to a layer of ``target``."""
    for layer in named_layers(target).values():
        if rule := rule_of(layer):
            rule.remove()
