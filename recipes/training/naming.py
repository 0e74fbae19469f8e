"""What a fit is called. The name goes onto its folder, into W&B and into a report's tables."""

import re
from collections.abc import Mapping
from typing import Any

from torchsal import rules

from ..own_rules import rule_key
from ..runs.config_files import flattened, read_config, shipped_names

_RULE_WORDS = "|".join([*rules.RULES, "none", "steps_only", "rule="])
#: The end of a name that says which rule its config has, as in language/lstm_sal_follow.
_RULE_PART = re.compile(rf"(?<![^\W_])({_RULE_WORDS})((?<==)[^/]*|[_-][^/]*)?$", re.IGNORECASE)
_SCOPE = "rule.include", "rule.exclude", "rule.every_n_epochs"


def true_name(name: str, configured: Mapping[str, Any], used: Mapping[str, Any]) -> str:
    """Return a config's name, or another if it names a rule that the options have replaced.

    That is the name of the shipped config with this very rule, or else one like symmnet/rule=kp.
    """
    before, now = flattened(configured), flattened(used)
    has_stopped_following = _follows(before) and not _follows(now)
    if not _RULE_PART.search(name) or (_rule(before) == _rule(now) and not has_stopped_following):
        return name
    family = _RULE_PART.sub("", name)
    for other in shipped_names():
        if _RULE_PART.sub("", other) == family and has_rule_of(other, now):
            return other
    return f"{family}rule={now.get('rule.name') or now.get('model.rule') or 'none'}"


def has_rule_of(shipped: str, settings: Mapping[str, Any]) -> bool:
    """Whether dotted settings have a shipped config's rule, with its layers and schedule."""
    theirs = flattened(read_config(shipped))
    keys = [*_SCOPE, *(key for key in theirs if key.startswith("rule.options."))]
    is_alike = _rule(theirs) == _rule(settings) and _follows(theirs) == _follows(settings)
    return is_alike and all(theirs.get(key) == settings.get(key) for key in keys)


def _rule(settings: Mapping[str, Any]) -> str:
    return rule_key(settings.get("rule.name") or settings.get("model.rule"))


def _follows(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("rule.options.follow"))
