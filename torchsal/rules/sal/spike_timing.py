"""What the two protocols of spike-based alignment learning share."""

from torchsal.checks import in_range
from torchsal.engine.backend import check_backend
from torchsal.neuron import PSP, Window, check_psp, check_tau_ref, check_window
from torchsal.rules.core.base import Rule


class SpikeTimingRule(Rule):
    """A rule that lets neurons fire from their own noise, and learns B from their spike times."""

    draws_noise = simulates = takes_small_steps = True
    cannot_honour = ()

    def __init__(
        self,
        *,
        tau_ref: int,
        psp: PSP,
        window: Window,
        backend: str | None,
        variation: float,
        every: int,
        seed: int | None,
        distributed: bool,
    ) -> None:
        self.tau_ref = check_tau_ref(tau_ref)
        self.psp = check_psp(psp)
        self.window = check_window(window)
        self.backend = check_backend(backend)
        self.variation = in_range("variation", variation, 0)
        super().__init__(every=every, seed=seed, distributed=distributed)
