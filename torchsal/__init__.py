"""Learning without weight transport, in PyTorch."""

from torchsal.kernels import AlphaPSP, ExpPSP, ExpWindow, RectPSP, TriangularWindow
from torchsal.rules import (
    BP,
    BRSF,
    FA,
    KP,
    SAL,
    SCFA,
    USF,
    Rule,
    WeightMirror,
    align,
    remove_rules,
)
