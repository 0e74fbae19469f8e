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
from torchsal.hardware.tiling import LONG, SHORT, Shape, Tiling, count_rounds, count_tiles
from torchsal.neuron import values_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.core.weights import are_finite, check_feedback, fastest_factor
from torchsal.rules.sal.calibrated import ProbingCalibrator
from torchsal.rules.sal.constants import CONSTANTS
from torchsal.rules.sal.estimator import TINY, Damping, Estimator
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
        step_factors: What each synapse should multiply W's steps by, if that has been learned.
        warning: What is wrong with the chip, if anything is.
    """

    feedback: Tensor
    gap: float
    steps: int
    spikes: int
    memory: dict[str, Any]
    step_factors: Tensor | None = None
    warning: str = ""


class _Block(NamedTuple):
    """A layer, or a part of its ``(groups, out, in)`` that is simulated as if it were a layer."""

    name: str
    job: Job
    where: tuple[slice, ...]
    shape: Shape
    whole: Shape

    def of(self, values: Tensor) -> Tensor:
        """Return this part of a tensor that has an entry for each of the layer's weights."""
        return values if self.shape == self.whole else values.reshape(self.whole)[self.where]

    def cut(self, dim: int, start: int, stop: int) -> "_Block":
        where = (*self.where[:dim], slice(start, stop), *self.where[dim + 1 :])
        groups, n_out, n_in = (each.stop - each.start for each in where)
        return self._replace(where=where, shape=(groups, n_out, n_in))


_Run = Callable[[Phase], None]


def run_phase(jobs: Mapping[str, Job], options: Options, ranks: Ranks) -> dict[str, Result]:
    """Run a phase for some layers, of which each of the ``ranks`` holds a copy.

    Raises:
        ValueError: If a B is not finite.
        MemoryError: If the simulation would not fit.
    """
    if not are_finite([job.layer.feedback for job in jobs.values()]):
        check_feedback({name: job.layer for name, job in jobs.items()})
    results: dict[str, Result] = {}
    parts: dict[str, list[tuple[_Block, Result]]] = {name: [] for name in jobs}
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
            for block, result in zip(batch, align(batch, options, ranks, run), strict=True):
                parts[block.name].append((block, result))
                if tuple(each.stop for each in block.where) == block.whole:
                    results[block.name] = _joined(parts.pop(block.name))
    return results


def _calibrated_phase(
    batch: Sequence[_Block], options: Options, ranks: Ranks, run: _Run
) -> list[Result]:
    """The ranks share each measurement's steps, and average G."""
    jobs, first = [block.job for block in batch], batch[0].job
    substrate, settings = first.layer.substrate, options.settings
    tiling = Tiling([x.shape for x in batch], first.layer.feedback.device, first.is_alone)
    chip = SimulatedChip(
        tiling,
        [x.of(x.job.layer.effective_weight()) for x in batch],
        settings,
        derive_seed(first.seed, *(each.start for each in batch[0].where)),
        rank=ranks.index,
        placement=first.layer.placement,
        update_factors=[
            x.of(x.job.update_factors) for x in batch if x.job.update_factors is not None
        ],
    )
    # A synapse's effective step is scaled by all of these. Only their spreads are known here.
    spreads = options.variation, substrate.update, substrate.synapse, substrate.gain
    largest_share = CONSTANTS.overshoot / fastest_factor(spreads, max(chip.tiles.sizes))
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
    feedback, has_weights = calibrator.start(
        tiling.cut([x.of(x.job.layer.feedback) for x in batch])
    )
    goals = [
        x.goal if has else Goal(expected_gap=0) for x, has in zip(jobs, has_weights, strict=True)
    ]
    damping = None
    if largest_share < 1:
        damping = Damping(chip.tiles, tiling.cut([_rates_of(x) for x in batch]), largest_share)
    expected, allowed = [x.expected_gap for x in goals], [x.allowed_gap for x in goals]
    estimator = Estimator(chip.tiles, expected, allowed, damping)
    run(phase := Phase(calibrator, estimator, goals, feedback, settings.tau_ref, ranks))

    by_tile = torch.stack([calibrator.back_off, calibrator.has_learned, chip.spikes])
    back_offs, has_learned, spikes = ranks.first_value(by_tile.tolist())
    feedbacks, results = tiling.join(ranks.first_tensor(phase.feedback)), []
    new_rates = tiling.join(damping.rates) if damping else []
    for at, (start, end) in enumerate(pairwise(accumulate(tiling.counts, initial=0))):
        steps, warning = calibrator.spent[at], ""
        if steps and not all(has_learned[start:end]):
            warning = (
                f"The neurons of layer {batch[at].name!r} were silent or saturated for a whole "
                "phase, which was thrown away. SAL lowers the gain by itself; if the angle does "
                "not fall, pass a smaller gain."
            )
        memory: dict[str, Any] = {"back_off": sum(back_offs[start:end]) / (end - start)}
        memory |= {"rates": new_rates[at]} if new_rates else {}
        gap, fired = phase.courses[at].gap.size, round(sum(spikes[start:end]))
        results.append(Result(feedbacks[at], gap, steps, fired, memory, warning=warning))
    return results


def _rates_of(block: _Block) -> Tensor:
    """Return the factors that earlier phases of the calibrated rule have left on the updates."""
    feedback, memory = block.job.layer.feedback, block.job.memory
    is_known = memory.keys() == {"back_off", "rates"} and len(memory["rates"]) == feedback.numel()
    return block.of(memory["rates"] if is_known else torch.ones_like(feedback))


def _local_phase(
    batch: Sequence[_Block], options: Options, ranks: Ranks, run: _Run
) -> list[Result]:
    """Each run builds on the last, so ranks cannot share the steps. All take the first one's B."""
    ((name, job, *_),), settings, neuron = batch, options.settings, options.neuron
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
        stepper=neuron.stepper() if neuron else None,
    )
    present = chip.tiles.present
    # What was measured on another chip, or with other neurons, says nothing of this one.
    number, key = layer.placement.number if layer.placement else 0, (neuron.key,) if neuron else ()
    identity = repr((substrate, number, *settings[:3], *key))
    is_known = job.memory.get("chip") == identity and job.memory["rates"].shape == present.shape
    memory = _moved(job.memory, present.device) if is_known else {}

    # A chip that could not reach the tolerance last time would hold up the training in vain.
    is_short = job.goal.tolerance is not None and memory.get("has_missed", False)
    goal = Goal(CONSTANTS.later_phase * settings.tau_ref) if is_short else job.goal
    goal, feedback = goal._replace(expected_gap=math.inf), tiling.cut([layer.feedback]) * present
    damping = Damping(chip.tiles, memory.get("rates", torch.ones_like(present)))
    learning, expected = None, 0 if memory else math.inf
    if options.follow and learns_factors(layer):
        spreads = Spreads.of(substrate, options.variation)
        learning = FactorEstimator(present, spreads, substrate.bits, layer.layout.rows_are_inputs)
        if job.followed and "filter" in memory:
            steps, factors = (tiling.cut([each]) * present for each in job.followed)
            expected = learning.resume(memory["filter"], feedback, steps, steps * factors)
    if options.follow and goal.tolerance:
        goal = goal._replace(patience=_patience(expected, goal.tolerance) * settings.tau_ref)
    coupling = neuron.tuning.coupling if neuron else 1
    calibrator = LocalCalibrator(chip, settings, goal, memory, coupling=coupling, factors=learning)
    estimator = learning or Estimator(chip.tiles, [math.inf], [0], damping)
    run(phase := Phase(calibrator, estimator, [goal], feedback, settings.tau_ref))

    (spent,), gap = calibrator.spent, phase.courses[0].gap.size
    required = max(job.goal.tolerance or 90, CONSTANTS.near_enough_to_follow * options.follow)
    has_missed = bool(calibrator.known.k) and math.degrees(math.atan(gap)) > required
    memory = calibrator.memory()
    memory.update(chip=identity, rates=damping.rates, has_missed=has_missed)
    step_factors = None
    if learning:
        memory |= {"filter": fields_of(learning.known)} if learning.known else {}
        (flat,) = tiling.join(ranks.first_tensor(learning.step_factors()))
        step_factors = flat.view(layer.feedback.shape)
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


def _patience(expected_gap: float, tolerance: float) -> float:
    """A B that follows keeps all that later phases add, so training need not wait long for it."""
    excess = expected_gap**2 / math.tan(math.radians(tolerance)) ** 2
    return min(max(excess, 1) * CONSTANTS.later_phase, 2 * CONSTANTS.first_phase)


def _moved(memory: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    def move(value: Any) -> Any:
        return value.to(device) if isinstance(value, Tensor) else value

    return {k: _moved(x, device) if isinstance(x, Mapping) else move(x) for k, x in memory.items()}


def _batches(jobs: Mapping[str, Job]) -> Iterator[list[_Block]]:
    """Group the blocks that share a chip."""
    batch: list[_Block] = []
    room, device = 0, None
    for name, job in jobs.items():
        shape = job.layer.matrix_shape
        whole = _Block(name, job, tuple(slice(0, size) for size in shape), shape, shape)
        if job.is_alone:
            yield [whole]
            continue
        for block in _halved(whole):
            if batch and (count_tiles(block.shape) > room or job.layer.feedback.device != device):
                yield batch
                batch = []
            if not batch:
                room, device = _BATCH_TILES, job.layer.feedback.device
            batch.append(block)
            room -= count_tiles(block.shape)
    if batch:
        yield batch


def _halved(block: _Block) -> list[_Block]:
    """Halve a block until each part fits on a chip: by its groups, or else by its longer side."""
    (groups, n_out, n_in), where = block.shape, block.where
    if count_tiles(block.shape) <= _BATCH_TILES:
        return [block]
    # A cut at a multiple of a tile's side leaves no more empty slots than the whole had.
    dim, unit = (0, 1) if groups > 1 else (1 if n_out > n_in else 2, LONG)
    middle = where[dim].start + -(-block.shape[dim] // (2 * unit)) * unit
    halves = block.cut(dim, where[dim].start, middle), block.cut(dim, middle, where[dim].stop)
    return [part for half in halves for part in _halved(half)]


def _joined(parts: Sequence[tuple[_Block, Result]]) -> Result:
    """Put the results of a layer's blocks together."""
    if len(parts) == 1:
        return parts[0][1]
    layer, results = parts[0][0].job.layer, [result for _, result in parts]

    def whole(pieces: Sequence[Tensor]) -> Tensor:
        values = pieces[0].new_empty(layer.matrix_shape)
        for (block, _), piece in zip(parts, pieces, strict=True):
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


def _require_room(batch: Sequence[_Block], settings: SimulationSettings) -> None:
    """Refuse a chip whose simulation would not fit in memory."""
    name, job, *_ = max(batch, key=lambda block: math.prod(block.whole))
    tiles = sum(count_tiles(block.shape) for block in batch)
    size = tiles * SHORT * LONG * (_BYTES_PER_SLOT_ALONE if job.is_alone else _BYTES_PER_SLOT)
    size += job.layer.feedback.nbytes  # The new B is held until all layers have theirs.
    (tau, psp, window, backend), device = settings, job.layer.feedback.device
    if backend_name(backend, device) == "torch":
        steps = max(job.goal.steps, CONSTANTS.usual_update * tau)
        remembered = max(tau, len(values_of(psp, tau)), len(values_of(window, tau)))
        copies = 2 * tiles * settings.replicas(steps // 2, tiles, device)
        size += torch_scratch(copies * (SHORT + LONG), remembered)
    require_memory(size, device, f"Aligning layer {name!r}", "Attach SAL to the other layers only.")
