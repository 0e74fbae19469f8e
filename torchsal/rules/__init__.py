"""Rules that learn the feedback weights B."""

from torchsal.rules.base import Rule
from torchsal.rules.bp import BP
from torchsal.rules.brsf import BRSF
from torchsal.rules.by_name import RULES, create
from torchsal.rules.claims import remove_rules
from torchsal.rules.dfa import DFA
from torchsal.rules.fa import FA
from torchsal.rules.kp import KP
from torchsal.rules.rdd import RDD
from torchsal.rules.sal import SAL, align
from torchsal.rules.scfa import SCFA
from torchsal.rules.stdwi import STDWI
from torchsal.rules.usf import USF
from torchsal.rules.weight_mirror import WeightMirror

__all__ = [
    "BP",
    "BRSF",
    "DFA",
    "FA",
    "KP",
    "RDD",
    "RULES",
    "SAL",
    "SCFA",
    "STDWI",
    "USF",
    "Rule",
    "WeightMirror",
    "align",
    "create",
    "remove_rules",
]
