"""A phase for layers: put them on simulated chips, and run the loop of ``phase.py`` on each.

Ideal layers under the calibrated rule share chips, and a large one is cut into blocks for that. Any
other layer is a chip of its own. Nothing here changes a layer or a rule.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsal import progress
from torchsal.engine.backend import backend_name
from torchsal.engine.memory import require_memory, torch_scratch
from torchsal.hardware.simulated import SimulatedChip, SimulationSettings
from torchsal.hardware.stepping import Stepper
from torchsal.hardware.tiling import (
    LONG,
    SHORT,
    Block,
    Tiling,
    blocks_of,
    count_rounds,
    count_tiles,
)
from torchsal.neuron import values_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.core.weights import are_finite, check_feedback, fastest_factor
from torchsal.rules.sal.calibrated import ProbingCalibrator
from torchsal.rules.sal.constants import CONSTANTS, TINY
from torchsal.rules.sal.estimator import Damping, Estimator
from torchsal.rules.sal.following import learns_factors
from torchsal.rules.sal.local.calibrator import LocalCalibrator, fields_of
from torchsal.rules.sal.local.factors import FactorEstimator, Spreads
from torchsal.rules.sal.own_neuron import TunedNeuron
from torchsal.rules.sal.phase import Goal, Phase
from torchsal.seeds import derive_seed

# Layers share a chip up to this many tiles, which bounds the scratch memory.
_BATCH_TILES = 256
_BYTES_PER_SLOT, _BYTES_PER_SLOT_ALONE = 96, 256


class Options(NamedTuple):
    """The arguments of ``SAL`` that act inside a phase."""

    settings: SimulationSettings
    gain: float = CONSTANTS.usual_gain
    variation: float = 0.0
    follow: bool = False
    neuron: TunedNeuron | None = None


class Job(NamedTuple):
    """What a phase is to do for one layer.

    Attributes:
        layer: The layer, or this rank's shard of it.
        goal: When the phase ends.
        local: Whether the local rule runs, and not the calibrated one.
        seed: For the neurons' noise.
        memory: That of the layer's last ``Result``. An empty one is always valid.
        update_factors: The factor that ``variation`` puts on each synapse's updates.
        followed: The sum of W's steps since the last phase, and the factors that B took them with.
    """

    layer: ReciprocalLayer
    goal: Goal
    local: bool
    seed: int
    memory: Mapping[str, Any]
    update_factors: Tensor | None = None
    followed: tuple[Tensor, Tensor] | None = None

    @property
    def is_alone(self) -> bool:
        return self.local or self.layer.placement is not None


class Result(NamedTuple):
    """What a phase has come to for one layer. It is the same on all ranks.

    Attributes:
        feedback: The new B, flat.
        gap: |W − B| / |B| as the spikes show it: 0 if W is zero, and infinite if they show nothing.
        steps: The simulated steps that each synapse has had.
        spikes: The spikes that one rank has simulated.
        memory: What the layer's next phase builds on, as tensors and numbers.
        step_factors: What each synapse should multiply W's steps by, flat, if that is learned.
        warning: What is wrong with the chip, if anything is.
    """

    feedback: Tensor
    gap: float
    steps: int
    spikes: int
    memory: dict[str, Any]
    step_factors: Tensor | None = None
    warning: str = ""


class _Part(NamedTuple):
    """A layer, or a block of one that is simulated as if it were a layer."""

    name: str
    job: Job
    block: Block


_Run = Callable[[Phase], None]


def run_phase(jobs: Mapping[str, Job], options: Options, ranks: Ranks) -> dict[str, Result]:
    """Run a phase for some layers, of which each of the ``ranks`` holds a copy."""
    if not are_finite([job.layer.feedback for job in jobs.values()]):
        check_feedback({name: job.layer for name, job in jobs.items()})
    results: dict[str, Result] = {}
    parts: dict[str, list[tuple[Block, Result]]] = {name: [] for name in jobs}
    synapses = sum(job.layer.feedback.numel() for job in jobs.values())
    with progress.bar("a phase of SAL", synapses) as bar:
        bar.disable = bar.disable or ranks.index > 0

        def run(phase: Phase) -> None:
            start, size = bar.n, sum(x.synapses for x in phase.courses)
            for share in chain(phase.run(), [1]):
                bar.update(max(start + int(share * size) - bar.n, 0))

        for batch in _batches(jobs):
            _require_room(batch, options.settings)
            align = _local_phase if batch[0].job.local else _calibrated_phase
            aligned = align(batch, options, ranks, run)
            for (name, _, block), result in zip(batch, aligned, strict=True):
                parts[name].append((block, result))
                if block.is_last:
                    results[name] = _joined(parts.pop(name))
    return results


def _calibrated_phase(
    batch: Sequence[_Part], options: Options, ranks: Ranks, run: _Run
) -> list[Result]:
    """The ranks share each measurement's steps, and average G."""
    names, jobs, blocks = zip(*batch, strict=True)
    first, settings = jobs[0], options.settings
    tiling = Tiling([x.shape for x in blocks], first.layer.feedback.device, first.is_alone)

    def each(of_job: Callable[[Any], Tensor]) -> list[Tensor]:
        return [block.of(of_job(job)) for _, job, block in batch]

    chip = SimulatedChip(
        tiling,
        each(lambda job: job.layer.effective_weight()),
        settings,
        derive_seed(first.seed, *(side.start for side in blocks[0].where)),
        rank=ranks.index,
        placement=first.layer.placement,
        update_factors=each(lambda job: job.update_factors) if options.variation else [],
    )
    # A synapse's effective step is scaled by all of these. Only their spreads are known here.
    substrate = first.layer.substrate
    spreads = options.variation, substrate.update, substrate.synapse, substrate.gain
    largest_share = CONSTANTS.overshoot / fastest_factor(spreads, max(chip.tiles.sizes))
    damping = None
    if largest_share < 1:
        damping = Damping(chip.tiles, tiling.cut(each(_damped_rates)), largest_share)
    calibrator = ProbingCalibrator(
        chip,
        settings,
        [job.goal for job in jobs],
        gain=options.gain,
        back_off=[min(job.memory.get("back_off", 1) * CONSTANTS.recovery, 1) for job in jobs],
        largest_share=largest_share,
        is_ideal=substrate.is_ideal,
        ranks=ranks,
    )
    feedback, has_weights = calibrator.start(tiling.cut(each(lambda job: job.layer.feedback)))
    goals = [
        x.goal if has else Goal(expected_gap=0) for x, has in zip(jobs, has_weights, strict=True)
    ]
    estimator = Estimator(chip.tiles, goals, damping)
    run(phase := Phase(calibrator, estimator, goals, feedback, settings.tau_ref, ranks))

    by_tile = torch.stack([calibrator.back_off, calibrator.has_learned, chip.spikes])
    back_offs, has_learned, spikes = ranks.first_value(by_tile.tolist())
    feedbacks, results = tiling.join(ranks.first_tensor(phase.feedback)), []
    rates = tiling.join(damping.rates) if damping else []
    for at, (start, end) in enumerate(pairwise(accumulate(tiling.counts, initial=0))):
        steps, warning = calibrator.spent[at], ""
        if steps and not all(has_learned[start:end]):
            warning = (
                f"The neurons of layer {names[at]!r} were silent or saturated for a whole phase, "
                "which was thrown away. SAL lowers the gain by itself; if the angle does not fall, "
                "pass a smaller gain."
            )
        memory: dict[str, Any] = {"back_off": sum(back_offs[start:end]) / (end - start)}
        memory |= {"rates": rates[at]} if rates else {}
        gap, fired = phase.courses[at].gap.size, round(sum(spikes[start:end]))
        results.append(Result(feedbacks[at], gap, steps, fired, memory, warning=warning))
    return results


def _damped_rates(job: Job) -> Tensor:
    """Return the factors that earlier phases of the calibrated rule have left on the updates."""
    feedback, memory = job.layer.feedback, job.memory
    is_known = memory.keys() == {"back_off", "rates"} and len(memory["rates"]) == feedback.numel()
    return memory["rates"] if is_known else torch.ones_like(feedback)


def _local_phase(batch: Sequence[_Part], options: Options, ranks: Ranks, run: _Run) -> list[Result]:
    """Each run builds on the last, so ranks cannot share the steps. All take the first one's B."""
    ((name, job, _),), settings, neuron = batch, options.settings, options.neuron
    layer, substrate = job.layer, job.layer.substrate
    tiling = Tiling([layer.matrix_shape], layer.feedback.device, is_alone=True)
    chip = SimulatedChip(
        tiling,
        [layer.effective_weight()],
        settings,
        job.seed,
        placement=layer.placement,
        update_factors=[] if job.update_factors is None else [job.update_factors],
        missing=layer.missing_synapses(),
        stepper=Stepper(neuron.neuron, neuron.tuning) if neuron else None,
    )
    present = chip.tiles.present
    feedback = tiling.cut([layer.feedback]) * present

    # What was measured on another chip, or with other neurons, says nothing of this one.
    number, key = layer.placement.number if layer.placement else 0, (neuron.key,) if neuron else ()
    identity = repr((substrate, number, *settings[:3], *key))
    is_known = job.memory.get("chip") == identity and job.memory["rates"].shape == present.shape
    memory = _moved(job.memory, present.device) if is_known else {}

    factors, expected_gap = None, 0 if memory else math.inf
    if options.follow and learns_factors(layer):
        spreads = Spreads.of(substrate, options.variation)
        factors = FactorEstimator(present, spreads, substrate.bits, layer.layout.rows_are_inputs)
        if job.followed and "filter" in memory:
            steps, taken = (tiling.cut([each]) * present for each in job.followed)
            expected_gap = factors.resume(memory["filter"], feedback, steps, steps * taken)
    goal = _local_goal(job.goal, options, memory.get("has_missed", False), expected_gap)
    coupling = neuron.tuning.coupling if neuron else 1
    calibrator = LocalCalibrator(chip, settings, goal, memory, coupling=coupling, factors=factors)
    damping = Damping(chip.tiles, memory.get("rates", torch.ones_like(present)))
    estimator = factors or Estimator(chip.tiles, [goal], damping)
    run(phase := Phase(calibrator, estimator, [goal], feedback, settings.tau_ref))

    (spent,), gap = calibrator.spent, phase.courses[0].gap.size
    required = max(job.goal.tolerance or 90, CONSTANTS.near_enough_to_follow * options.follow)
    has_missed = bool(calibrator.known.k) and math.degrees(math.atan(gap)) > required
    memory = calibrator.memory()
    memory.update(chip=identity, rates=damping.rates, has_missed=has_missed)
    step_factors = None
    if factors:
        memory |= {"filter": fields_of(factors.known)} if factors.known else {}
        (step_factors,) = tiling.join(ranks.first_tensor(factors.step_factors()))

    all_steps = spent * count_rounds(layer.matrix_shape)
    warning = calibrator.warning(f"Layer {name!r}", all_steps, phase.updates > 0, is_device=False)
    if calibrator.faults.keys() == {"weights"} or not present.any():
        gap, warning = 0.0, ""  # A W of zeros, as in a fresh adapter, is no fault: B is zero too.
    elif "timing" in calibrator.faults:
        gap = math.inf
    if neuron:  # What is wrong with the neuron is the cause of any other fault.
        warning = neuron.warning() or warning
    (feedback,) = tiling.join(ranks.first_tensor(phase.feedback))
    gap, spent, spikes = ranks.first_value((gap, spent, round(sum(chip.spikes.tolist()))))
    return [Result(feedback, gap, spent, spikes, memory, step_factors, warning)]


def _local_goal(asked: Goal, options: Options, has_missed: bool, expected_gap: float) -> Goal:
    """Fit a goal to the local rule, which takes nothing from W, not even the gap to expect."""
    tau_ref, later_phase = options.settings.tau_ref, CONSTANTS.later_phase
    if asked.tolerance is not None and has_missed:
        return Goal(later_phase * tau_ref)  # Another try would hold up the training in vain.
    if not (asked.tolerance and options.follow):
        return Goal(asked.steps, asked.tolerance)
    # A B that follows keeps all that later phases add, so training need not wait long for it.
    excess = expected_gap**2 / math.tan(math.radians(asked.tolerance)) ** 2
    patience = min(max(excess, 1) * later_phase, 2 * CONSTANTS.first_phase)
    return Goal(asked.steps, asked.tolerance, patience=patience * tau_ref)


def _moved(memory: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    def move(value: Any) -> Any:
        return value.to(device) if isinstance(value, Tensor) else value

    return {k: _moved(x, device) if isinstance(x, Mapping) else move(x) for k, x in memory.items()}


def _batches(jobs: Mapping[str, Job]) -> Iterator[list[_Part]]:
    """Group the layers, or their blocks, that share a chip."""
    batch: list[_Part] = []
    room = _BATCH_TILES
    for name, job in jobs.items():
        shape, device = job.layer.matrix_shape, job.layer.feedback.device
        if job.is_alone:
            yield [_Part(name, job, block) for block in blocks_of(shape, most_tiles=math.inf)]
            continue
        for block in blocks_of(shape, _BATCH_TILES):
            tiles = count_tiles(block.shape)
            if batch and (tiles > room or device != batch[0].job.layer.feedback.device):
                yield batch
                batch, room = [], _BATCH_TILES
            batch.append(_Part(name, job, block))
            room -= tiles
    if batch:
        yield batch


def _joined(parts: Sequence[tuple[Block, Result]]) -> Result:
    """Put the results of a layer's blocks together."""
    blocks, results = zip(*parts, strict=True)
    if len(parts) == 1:
        return parts[0][1]

    def whole(pieces: Sequence[Tensor]) -> Tensor:
        values = pieces[0].new_empty(blocks[0].whole)
        for block, piece in zip(blocks, pieces, strict=True):
            values[block.where] = piece.view(block.shape)
        return values.view(-1)

    memory = {"back_off": sum(x.memory["back_off"] for x in results) / len(results)}
    if all("rates" in x.memory for x in results):
        memory["rates"] = whole([x.memory["rates"] for x in results])
    norms = [math.hypot(*x.feedback.view(b.shape).norm(dim=2).flatten().tolist()) for b, x in parts]
    gaps = [x.gap * norm if norm else x.gap for x, norm in zip(results, norms, strict=True)]
    return Result(
        whole([x.feedback for x in results]),
        math.hypot(*gaps) / (math.hypot(*norms) + TINY),
        max(x.steps for x in results),
        sum(x.spikes for x in results),
        memory,
        warning=max(x.warning for x in results),
    )


def _require_room(batch: Sequence[_Part], settings: SimulationSettings) -> None:
    """Refuse a chip whose simulation would not fit in memory."""
    name, job, _ = max(batch, key=lambda part: math.prod(part.block.whole))
    tiles = sum(count_tiles(part.block.shape) for part in batch)
    size = tiles * SHORT * LONG * (_BYTES_PER_SLOT_ALONE if job.is_alone else _BYTES_PER_SLOT)
    size += job.layer.feedback.nbytes  # The new B is held until all layers have theirs.
    (tau, psp, window, backend), device = settings, job.layer.feedback.device
    if backend_name(backend, device) == "torch":
        steps = max(job.goal.steps, CONSTANTS.usual_update * tau)
        remembered = max(tau, len(values_of(psp, tau)), len(values_of(window, tau)))
        copies = 2 * tiles * settings.replicas(steps // 2, tiles, device)
        size += torch_scratch(copies * (SHORT + LONG), remembered)
    require_memory(size, device, f"Aligning layer {name!r}", "Attach SAL to the other layers only.")
