"""Which rule a layer belongs to. Two rules on one B would undo each other in silence."""

from typing import TYPE_CHECKING, Any

from torch import nn

from torchsal.nn.base import Target, named_layers

if TYPE_CHECKING:
    from torchsal.rules.base import Rule

_ATTRIBUTE = "_torchsal_claim"


class _Claim:
    def __init__(self, rule: "Rule") -> None:
        self.rule = rule

    def __reduce__(self) -> tuple[Any, ...]:
        return bool, ()  # a copied or unpickled layer has no rule


def rule_of(layer: nn.Module) -> "Rule | None":
    held = vars(layer).get(_ATTRIBUTE)
    return held.rule if held else None


def claim(layer: nn.Module, rule: "Rule") -> None:
    vars(layer)[_ATTRIBUTE] = _Claim(rule)


def release(layer: nn.Module) -> None:
    vars(layer).pop(_ATTRIBUTE, None)


def remove_rules(target: Target) -> None:
    """Call ``remove()`` on every rule that is attached to a layer of ``target``."""
    for layer in named_layers(target).values():
        if rule := rule_of(layer):
            rule.remove()
