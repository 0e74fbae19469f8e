"""The published accuracies of SymmNet (Gierlich et al., arXiv:2503.02642, supplement)."""

from ..training.naming import has_rule_of
from .collection import Group

EPOCHS = 200
CONFIGS = [f"symmnet/{rule}" for rule in ("bp", "bp_fa", "fa", "scfa", "sal", "kp", "rdd")]
# In per cent, in the order of CONFIGS: the means over five seeds, and their spreads.
_ACCURACIES = {
    "cifar10": ((83.8, 80.4, 69.5, 78.4, 79.6, 78.7, 78.7), (0.3, 0.3, 0.7, 0.5, 0.4, 1.0, 0.4)),
    "fashion-mnist": (
        (92.1, 91.5, 90.0, 91.4, 91.5, 90.8, 91.5),
        (0.1, 0.3, 0.1, 0.2, 0.2, 0.3, 0.1),
    ),
    "svhn": ((93.5, 91.9, 84.0, 90.5, 91.5, 90.9, 89.2), (0.1, 0.1, 0.5, 0.2, 0.1, 0.1, 0.3)),
}


def accuracy(group: Group) -> tuple[float, float] | None:
    """The paper's mean and spread for a group's config and data set, if it has them."""
    table = _ACCURACIES.get(str(group.settings.get("data.dataset")))
    if table is None or group.name not in CONFIGS:
        return None
    if "rule.name" in group.settings and not has_rule_of(group.name, group.settings):
        return None
    column = CONFIGS.index(group.name)
    return table[0][column], table[1][column]
