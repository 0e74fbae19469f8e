"""Which rule a layer belongs to. Two rules on one B would undo each other in silence."""

from collections.abc import Mapping
from typing import Any, Protocol

from torch import nn

from torchsal.nn.layers.finding import Target, every_layer


class Claimant(Protocol):
    @property
    def caveat(self) -> str: ...
    def remove(self) -> None: ...
    def admit(self, layer: Any) -> None: ...


class _Claim:
    """What a layer knows of its rule, as its ``watcher``."""

    def __init__(self, rule: Claimant) -> None:
        self.rule = rule

    @property
    def caveat(self) -> str:
        return self.rule.caveat

    def changed(self, layer: nn.Module) -> None:
        self.rule.admit(layer)

    def __reduce__(self) -> tuple[Any, ...]:
        return bool, ()  # a copied or unpickled layer has no rule


def rule_of(layer: nn.Module) -> Claimant | None:
    held = vars(layer).get("watcher")
    return held.rule if isinstance(held, _Claim) else None


def require_free(layers: Mapping[str, nn.Module], rule: Claimant) -> None:
    for name, layer in layers.items():
        if (other := rule_of(layer)) not in (None, rule):
            raise ValueError(
                f"Layer {name!r} already learns by {type(other).__name__}, and can have only "
                "one rule. Call that rule's remove() or torchsal.remove_rules(model) first, "
                "or attach each rule to its own layers."
            )


def claim(layer: nn.Module, rule: Claimant, copies_weight: int) -> None:
    vars(layer).update(watcher=_Claim(rule), copies_weight=copies_weight)


def release(layer: nn.Module, rule: Claimant) -> None:
    if rule_of(layer) is rule:
        del vars(layer)["watcher"]
        vars(layer).pop("copies_weight", None)


def remove_rules(target: Target) -> None:
    """Call ``remove()`` on every rule that is attached to a layer of ``target``."""
    for layer in every_layer(target).values():
        if rule := rule_of(layer):
            rule.remove()
