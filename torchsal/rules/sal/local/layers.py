"""The local rule for a layer on a substrate, as ``SAL()`` runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.local.bench import Bench, Knowledge
from torchsal.rules.sal.local.chip import Metered
from torchsal.rules.sal.local.device import complaint_of
from torchsal.rules.sal.local.learner import Learner
from torchsal.rules.sal.local.simulated import SimulatedChip
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.rules.sal.tiling import Tiling

# The most that a phase with no fixed budget gives a synapse: while the chip is unknown, and later.
_FIRST_REFRACTORY_TIMES, _LATER_REFRACTORY_TIMES = 2**16, 2**13


class LocalOutcome(NamedTuple):
    feedback: Tensor
    state: dict[str, Any]
    steps: int
    complaint: str


def run_locally(
    rule: SpikeTimingRule,
    name: str,
    layer: ReciprocalLayer,
    tiling: Tiling,
    state: dict[str, Any] | None,
    *,
    steps: int | None,
    tolerance: float,
    seed: int,
    vary: Callable[[Tensor], Tensor],
) -> LocalOutcome:
    """One phase. ``state`` is that of the last, and ``steps`` count all turns of the tiles."""
    assert layer.placement
    tau, psp, window, rounds = rule.tau_ref, rule.psp, rule.window, int(tiling.rounds[0])
    # What was measured on another chip, or with other neurons, says nothing of this one.
    setting = repr((layer.substrate, layer.placement.number, tau, psp, window))
    known = None
    if state is not None and state["setting"] == setting:
        known = Knowledge.from_state_dict(state["known"])
    usual = tau * (_LATER_REFRACTORY_TIMES if known and known.k else _FIRST_REFRACTORY_TIMES)
    budget = usual if steps is None else steps // rounds

    simulated = SimulatedChip(
        layer,
        tiling,
        tau_ref=tau,
        psp=psp,
        window=window,
        backend=rule.backend,
        seed=seed,
        vary=vary,
    )
    chip = Metered(simulated, budget)
    feedback = simulated.cut(layer.feedback).cpu().numpy() * chip.present
    learner = Learner(Bench(chip, tau, psp, window, known), feedback)
    learner.run(tolerance if steps is None else None)
    # A W of zeros, as in a fresh adapter, is no fault here: B is then zero too.
    is_zero = learner.bench.faults.keys() == {"weights"} or not chip.present.any()
    return LocalOutcome(
        simulated.join(learner.feedback),
        {"setting": setting, "known": learner.known.state_dict()},
        (budget - chip.left) * rounds,
        "" if is_zero else complaint_of(learner, f"Layer {name!r}", budget * rounds),
    )
