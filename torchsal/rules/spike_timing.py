"""What the two protocols of spike-based alignment learning share."""

from torchsal.checks import in_range
from torchsal.engine.simulation import check_backend
from torchsal.kernels import PSP, Window, check_psp, check_tau_ref, check_window
from torchsal.rules.base import Layers, Rule


class SpikeTimingRule(Rule):
    """A rule that lets neurons fire from their own noise, and learns B from their spike times."""

    draws_noise = takes_small_steps = True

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

    @staticmethod
    def check_feedback(layers: Layers) -> None:
        """B drives neurons here, so it must be finite like W."""
        for name, layer in layers.items():
            if not layer.feedback.sum().isfinite() and not layer.feedback.isfinite().all():
                raise ValueError(
                    f"Layer {name!r} has NaN or infinite feedback weights. Load a checkpoint, or "
                    "set layer.feedback to finite values."
                )
