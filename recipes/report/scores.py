"""Which metrics a report shows, under what headings, and what the paper gives for them."""

from collections.abc import Sequence

from ..drawing import Spread
from ..runs.curves import ANGLES
from ..training.naming import has_rule_of
from .collection import Family, Group
from .labels import natural

#: The metrics by which a family is judged, the most telling first.
_HEADLINES = {
    "test/accuracy": "test accuracy",
    "test/completion": "test completion",
    "test/loss": "test loss",
    "val/loss": "validation loss",
    "dkl": "KL divergence",
    "asymmetry": "asymmetry",
    "completion": "completion",
}
_HEADINGS = _HEADLINES | {
    "val/accuracy": "validation accuracy",
    "train/accuracy": "training accuracy",
    "train/loss": "training loss",
    "seconds/train": "training (s)",
    "seconds/rule": "in the rule (s)",
}
#: The metrics that start with one of these have tables of their own.
SECTIONS = *(f"{kind}/" for kind in ANGLES), "seconds/"
#: Up to so many layers get a column and a panel each.
FEW_LAYERS = 6

# The SymmNet of Gierlich et al. (arXiv:2503.02642, supplement).
PAPER_EPOCHS = 200
_CONFIGS = [f"symmnet/{rule}" for rule in ("bp", "bp_fa", "fa", "scfa", "sal", "kp", "rdd")]
# In per cent, in the order of the configs: the means over five seeds, and their spreads.
_ACCURACIES = {
    "cifar10": ((83.8, 80.4, 69.5, 78.4, 79.6, 78.7, 78.7), (0.3, 0.3, 0.7, 0.5, 0.4, 1.0, 0.4)),
    "fashion-mnist": (
        (92.1, 91.5, 90.0, 91.4, 91.5, 90.8, 91.5),
        (0.1, 0.3, 0.1, 0.2, 0.2, 0.3, 0.1),
    ),
    "svhn": ((93.5, 91.9, 84.0, 90.5, 91.5, 90.9, 89.2), (0.1, 0.1, 0.5, 0.2, 0.1, 0.1, 0.3)),
}


def published_accuracy(group: Group) -> tuple[float, float] | None:
    """The paper's mean and spread for a group's config and data set, if it has them."""
    table = _ACCURACIES.get(str(group.settings.get("data.dataset")))
    if table is None or group.name not in _CONFIGS:
        return None
    if "rule.name" in group.settings and not has_rule_of(group.name, group.settings):
        return None
    column = _CONFIGS.index(group.name)
    return table[0][column], table[1][column]


def headlines(family: Family) -> list[str]:
    """The metrics by which a family is judged, the most telling first, then its other tests."""
    keys = [key for key in _HEADLINES if key in family.keys]
    own_tests = [key for key in family.keys if key.startswith("test") and key not in _HEADLINES]
    if family.groups[0].results[0].source.is_text:
        keys.sort(key=lambda key: key != "val/loss")
    elif "test/accuracy" in keys:
        keys = [key for key in keys if key != "val/loss"]
    elif "val/loss" in keys and not own_tests:
        keys = [key for key in keys if key != "test/loss"]
    return keys + own_tests or other_metrics(family, [])


def other_metrics(family: Family, shown: Sequence[str]) -> list[str]:
    return [key for key in family.keys if key not in shown and not key.startswith(SECTIONS)]


def layers(family: Family, kind: str) -> dict[str, str]:
    """Map each metric of one kind of angle to its layer's name, in the model's order."""
    every = dict.fromkeys([*family.logged, *sorted(family.keys, key=natural)])
    paths = {key: key.partition("/")[2].split(".") for key in every if key.startswith(f"{kind}/")}
    # The parent modules that all layers share say nothing.
    while paths and all(len(x) > 1 for x in paths.values()):
        if len({x[0] for x in paths.values()}) > 1:
            break
        paths = {key: x[1:] for key, x in paths.items()}
    return {key: ".".join(x) for key, x in paths.items()}


def spread_of(family: Family) -> Spread:
    """Sampling networks' scores are skewed, so the paper gives their median and quartiles."""
    return Spread.QUARTILES if "dkl" in family.keys else Spread.DEVIATION


def scale(key: str) -> int:
    return 100 if key.endswith("accuracy") else 1


def heading(key: str) -> str:
    return _HEADINGS.get(key, key) + " (%)" * (scale(key) == 100)
