"""Which rule a layer belongs to. It can have only one, since two would undo each other's work."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from torch import nn

from torchsal.nn.layers.finding import Target, every_layer, roots_of
from torchsal.nn.layers.rule_hooks import remove_rule_hooks


class Claimant(Protocol):
    """What a layer needs of its rule."""

    @property
    def caveat(self) -> str: ...
    def remove(self) -> None: ...
    def admit(self, layer: Any) -> None: ...
    def _give_up(self, reverted: Collection[nn.Module]) -> None: ...


class _Claim:
    """What a layer knows of its rule, as its ``watcher``."""

    def __init__(self, rule: Claimant) -> None:
        self.rule = rule

    @property
    def caveat(self) -> str:
        return self.rule.caveat

    def changed(self, layer: nn.Module) -> None:
        self.rule.admit(layer)

    def revert(self, layers: Collection[nn.Module]) -> None:
        """Called by ``torchsal.revert``, before these layers lose their B."""
        self.rule._give_up(layers)

    def __reduce__(self) -> tuple[Any, ...]:
        return bool, ()  # A copied layer has no rule, unless a copy of the rule claims it.


def rule_of(layer: nn.Module) -> Claimant | None:
    """Return the rule that is attached to a layer, if there is one."""
    held = vars(layer).get("watcher")
    return held.rule if isinstance(held, _Claim) else None


def require_free(layers: Mapping[str, nn.Module], rule: Claimant) -> None:
    """Raise a ValueError if one of the layers belongs to another rule than this one."""
    for name, layer in layers.items():
        if (other := rule_of(layer)) not in (None, rule):
            raise ValueError(
                f"Layer {name!r} already learns by {type(other).__name__}, and can have only "
                "one rule. Call that rule's remove() or torchsal.remove_rules(model) first, "
                "or attach each rule to its own layers."
            )


def claim(layer: nn.Module, rule: Claimant, copies_weight: int) -> None:
    """Make ``rule`` the layer's rule."""
    vars(layer).update(watcher=_Claim(rule), copies_weight=copies_weight)


def release(layer: nn.Module, rule: Claimant) -> None:
    """Undo :func:`claim`, unless another rule has claimed the layer since."""
    if rule_of(layer) is rule:
        del vars(layer)["watcher"]
        vars(layer).pop("copies_weight", None)


def remove_rules(target: Target) -> None:
    """Remove every rule that is attached to a layer of ``target``. B keeps its values.

    Each rule is removed as a whole, as by its :meth:`~torchsal.Rule.remove`, so it also leaves any
    layers outside ``target``. A copy of a model loses the hooks that were copied with it, such as
    those of DFA, and the original keeps its own.

    Args:
        target: A model, a layer, or a list or dict of them.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(3, 2)
        >>> rule = torchsal.BP().attach(layer)
        >>> torchsal.remove_rules(layer)
        >>> rule.layers
        {}
    """
    roots = [root for _, root in roots_of(target)]
    for layer in every_layer(roots).values():
        if rule := rule_of(layer):
            rule.remove()
    remove_rule_hooks(module for root in roots for module in root.modules())
