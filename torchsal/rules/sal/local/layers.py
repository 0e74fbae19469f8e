"""The local rule on a simulated layer, as ``SAL`` runs it."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsal.hardware.simulated import SimulatedChip, SimulationSettings
from torchsal.hardware.simulated.neuron_chip import NeuronChip
from torchsal.hardware.tiling import Tiling
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.local.bench import Bench, ChipState
from torchsal.rules.sal.local.learner import Learner
from torchsal.rules.sal.local.neurons import TunedNeuron

#: The most steps that a phase with no fixed budget gives each synapse, in units of τ: while the
#: chip is not calibrated, and afterwards.
FIRST_REFRACTORY_TIMES, _LATER_REFRACTORY_TIMES = 2**16, 2**13


class LocalOutcome(NamedTuple):
    """A layer's new B, the state for its next phase, its steps and spikes, and any warning."""

    feedback: Tensor
    state: dict[str, Any]
    steps: int
    spikes: int
    warning: str


def run_locally(
    name: str,
    layer: ReciprocalLayer,
    tiling: Tiling,
    state: dict[str, Any] | None,
    *,
    settings: SimulationSettings,
    steps: int | None,
    tolerance: float,
    seed: int,
    variation: Tensor,
    neuron: TunedNeuron | None = None,
) -> LocalOutcome:
    """Run one phase. ``state`` is that of the last, and ``steps`` count all turns of the tiles."""
    # What was measured on another chip, or with other neurons, says nothing of this one.
    number, rounds = layer.placement.number if layer.placement else 0, int(tiling.rounds[0])
    identity = (neuron.key,) if neuron else ()
    setting, chip_state = repr((layer.substrate, number, *settings[:3], *identity)), None
    if state is not None and state["setting"] == setting:
        chip_state = ChipState.from_state_dict(state["known"])
    usual = _LATER_REFRACTORY_TIMES if chip_state and chip_state.k else FIRST_REFRACTORY_TIMES
    budget = usual * settings.tau_ref if steps is None else steps // rounds

    parts = layer, tiling, variation, settings, seed
    chip = NeuronChip(*parts, neuron.neuron, neuron.tuning) if neuron else SimulatedChip(*parts)
    bench = Bench(chip, budget, settings, chip_state)
    bench.rms *= neuron.tuning.coupling if neuron else 1
    learner = Learner(
        bench, chip.cut(layer.feedback).cpu().numpy() * chip.present, neuron is not None
    )
    learner.run(tolerance if steps is None else None)
    # A W of zeros, as in a fresh adapter, is no fault here: B is then zero too.
    is_zero = bench.faults.keys() == {"weights"} or not chip.present.any()
    warning = "" if is_zero else learner.warning(f"Layer {name!r}", budget * rounds)
    if neuron:  # What is wrong with the neuron is the cause of any other fault.
        warning = neuron.warning() or warning
    return LocalOutcome(
        chip.join(learner.feedback),
        {"setting": setting, "known": bench.state.state_dict()},
        (budget - bench.chip.left) * rounds,
        bench.chip.spikes,
        warning,
    )
