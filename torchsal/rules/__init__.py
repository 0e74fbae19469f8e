"""Rules that learn the feedback weights B."""

from torchsal.hardware import Device, Readings
from torchsal.rules.baselines.bp import BP
from torchsal.rules.baselines.brsf import BRSF
from torchsal.rules.baselines.dfa import DFA
from torchsal.rules.baselines.fa import FA
from torchsal.rules.baselines.kp import KP
from torchsal.rules.baselines.scfa import SCFA
from torchsal.rules.baselines.usf import USF
from torchsal.rules.baselines.weight_mirror import WeightMirror
from torchsal.rules.by_name import RULES, create
from torchsal.rules.core.base import Rule
from torchsal.rules.core.claims import remove_rules
from torchsal.rules.sal.local.device import align_device
from torchsal.rules.sal.online import OnlineSAL
from torchsal.rules.sal.rule import SAL, align
from torchsal.rules.stimulation.rdd import RDD
from torchsal.rules.stimulation.stdwi import STDWI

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
    "Device",
    "OnlineSAL",
    "Readings",
    "Rule",
    "WeightMirror",
    "align",
    "align_device",
    "create",
    "remove_rules",
]
