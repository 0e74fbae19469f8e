"""What an experiment is called, and how its lines look.

A label is the rule's, followed by the settings in which the experiment differs from the others:
"SAL, lr=0.1". The colour stands for the rule, and the dashes for those settings.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..class_paths import OWN_CLASSES, public_path
from ..drawing import as_label
from ..own_rules import rule_key
from ..rule_styles import MARKERS, RULES, style_of

# Another rule brings other options and other code. They are news only among runs of one rule.
_OF_THE_RULE = re.compile(r"code|model\.rule|rule\.(name|every_n_epochs|options\..*)")
_PHRASES = {"rule.include": "in ", "rule.exclude": "not in "}
_DECAY = "rule.options.decay"
_DASHES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))
_SPELLINGS = {rule_key(name): name for name in RULES} | {"onlinesal": "sal_online"}


@dataclass
class Look:
    """The label and the line of an experiment."""

    #: The config's name.
    name: str
    #: The rule's key in the table of styles, a user's class path, or "" if it has no rule.
    rule: str
    #: The settings that tell it from the others.
    varied: dict[str, Any]
    #: The two parts of the label.
    stem: str
    details: list[str]
    #: The number of its dashes.
    variant: int = 0
    former_names: Sequence[str] = ()

    @property
    def label(self) -> str:
        return ", ".join([self.stem, *self.details])

    @property
    def names(self) -> list[str]:
        """What a user may call it, from the most particular name to the most general."""
        names = self.label, *self.former_names, self.name, self.stem, self.rule
        return list(filter(None, names))

    def place(self, order: Sequence[str]) -> int:
        """Its place in an order that the user gives. Those that it leaves out come last."""
        return next((order.index(name) for name in self.names if name in order), len(order))

    @property
    def style(self) -> dict[str, Any]:
        """The arguments for Matplotlib's ``plot``."""
        rounds, dashes = divmod(self.variant, len(_DASHES))
        style = style_of(self.rule or self.name) | {"linestyle": _DASHES[dashes]}
        if rounds:
            style["marker"] = MARKERS[self.variant % len(MARKERS)]
        return style | {"label": as_label(self.label, longest=160, width=40)}


def looks(experiments: Sequence[tuple[str, Mapping[str, Any]]]) -> dict[int, Look]:
    """Label experiments by their names and settings. Returns them by index, in a table's order."""
    by_rule = defaultdict(list)
    for name, settings in experiments:
        by_rule[_rule(settings) or name].append(settings)
    differing = _differing([settings for _, settings in experiments])
    general = {key for key in differing if not _OF_THE_RULE.fullmatch(key)}
    telling = {rule: general | _differing(own) for rule, own in by_rule.items()}
    words, found = _words(set().union(*telling.values())), {}
    for at, (name, settings) in enumerate(experiments):
        rule = _rule(settings)
        keys = sorted(telling[rule or name])
        # Without its decay KP never aligns B, so that is worth saying even where nothing varies.
        if rule == "kp" and settings.get(_DECAY) == 0:
            keys.append(_DECAY)
        varied = {key: settings[key] for key in keys if settings.get(key) is not None}
        details = [words.get(key, f"{short(key)}=") + _shown(x) for key, x in varied.items()]
        found[at] = Look(name, rule, varied, _stem(rule) or name, details)
    found = dict(sorted(found.items(), key=lambda item: _rank(item[1])))
    _tell_apart(list(found.values()))
    return found


def _differing(settings: Sequence[Mapping[str, Any]]) -> set[str]:
    keys = {key for each in settings for key in each}
    return {key for key in keys if len({repr(each.get(key)) for each in settings}) > 1}


def _rule(settings: Mapping[str, Any]) -> str:
    name = str(settings.get("rule.name") or settings.get("model.rule") or "")
    if public_path(name) in OWN_CLASSES:
        name = public_path(name).removeprefix("torchsal.")
    rule = _SPELLINGS.get(rule_key(name), name)
    return "sal_follow" if rule == "sal" and settings.get("rule.options.follow") else rule


def _stem(rule: str) -> str:
    """A user's rule goes by its class's name, unless that could be taken for one of ours."""
    if rule in RULES:
        return style_of(rule)["label"]
    own = re.split("[.:]", rule)[-1]
    return rule if rule_key(own) in _SPELLINGS else own


def _words(keys: set[str]) -> dict[str, str]:
    """What stands before a setting's value, where the last word of its key would not do."""
    counts = Counter(map(short, keys))
    return {key: f"{key}=" for key in keys if counts[short(key)] > 1} | _PHRASES


def _tell_apart(found: Sequence[Look]) -> None:
    """Give equal settings equal dashes, and leave no two labels or lines alike."""
    variants = list(dict.fromkeys(sorted((tuple(x.details) for x in found), key=bool)))
    taken = set()
    for look in found:
        look.variant, color = variants.index(tuple(look.details)), look.style["color"]
        while (color, look.variant) in taken:
            look.variant += 1
        taken.add((color, look.variant))
    for twins in _twins(found):
        has_names = len({look.name for look in twins}) == len(twins)
        for number, look in enumerate(twins, start=1):
            look.details.append(look.name if has_names else f"#{number}")


def _twins(found: Sequence[Look]) -> list[list[Look]]:
    """The sets of experiments that share a label."""
    counts = Counter(look.label for look in found)
    return [[x for x in found if x.label == label] for label, n in counts.items() if n > 1]


def rename(sections: Sequence[Sequence[Look]], renames: Mapping[str, str]) -> None:
    """Replace a label that is named in full, or else the rule's part of it."""
    require_known("--rename", renames, sections)
    for found in sections:
        for look in found:
            if name := next((name for name in look.names if name in renames), None):
                look.former_names = look.names
                look.stem, look.details = renames[name], [] if name == look.label else look.details
        for first, *_ in _twins(found):
            raise ValueError(f"--rename gives several experiments the label {first.label!r}.")


def require_known(flag: str, names: Iterable[str], sections: Sequence[Sequence[Look]]) -> None:
    """Refuse a name that stands for no experiment."""
    every = [look for found in sections for look in found]
    for name in names:
        if not any(name in look.names for look in every):
            labels = ", ".join(dict.fromkeys(repr(look.label) for look in every))
            raise ValueError(
                f"{flag}: no experiment is called {name!r}. Give the name of a config or a rule, "
                f"or one of the labels {labels}."
            )


def short(key: str) -> str:
    return key.removesuffix(".class_path").rpartition(".")[2]


def natural(text: str) -> list[Any]:
    """A sort key by which run-10 follows run-9."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", text))]


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_shown, value)) or "[]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _rank(look: Look) -> tuple[Any, ...]:
    """Our rules come in the order of their table, and a setting's numbers by their size."""
    place = [*RULES, look.rule].index(look.rule)
    values = [(0, x) if isinstance(x, int | float) else (1, str(x)) for x in look.varied.values()]
    return place, natural(look.stem), values, natural(look.name)
