"""Module hooks that a rule has installed, which can be found again without the rule."""

from collections.abc import Iterable

from torch import nn

from torchsal.compat import forward_hooks, remove_forward_hook


class RuleHook:
    """Marks a forward hook, or the object whose methods are such hooks, as a rule's.

    A copy of a model keeps its modules' hooks, but has no rule that could remove them.
    """


def remove_rule_hooks(modules: Iterable[nn.Module]) -> None:
    """Remove the rules' forward hooks from these modules, and leave all other hooks in place."""
    for module in modules:
        for hooks in forward_hooks(module):
            for key, hook in list(hooks.items()):
                if isinstance(getattr(hook, "__self__", hook), RuleHook):
                    remove_forward_hook(module, key)
