"""PSPs and windows as a user writes them: subclasses that compute something else."""

from dataclasses import dataclass

import torch

from torchsal import ExpPSP, ExpWindow, RectPSP


@dataclass(frozen=True)
class OwnPSP(RectPSP):
    numbers: tuple[float, ...]

    def values(self, tau_ref):
        return torch.tensor(self.numbers)


@dataclass(frozen=True)
class OwnWindow(ExpWindow):
    numbers: tuple[float, ...] = ()

    def values(self, tau_ref):
        return torch.tensor(self.numbers, dtype=torch.float64)


class CutShort(ExpPSP):
    def values(self, tau_ref):
        return super().values(tau_ref)[:2]
