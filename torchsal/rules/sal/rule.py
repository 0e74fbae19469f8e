"""The rule ``SAL``: it schedules each layer's phases, and runs the calibrated or the local rule."""

import math
import time
from collections.abc import Mapping
from itertools import compress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.checks import flag, in_range, positive, whole_number
from torchsal.hardware import Substrate
from torchsal.hardware.simulated import SimulationSettings
from torchsal.hardware.simulated.tuning import UnsuitableNeuron
from torchsal.hardware.tiling import Shape, Tiling
from torchsal.neuron import PSP, RectPSP, TriangularWindow, Window
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target
from torchsal.nn.spiking import Neuron
from torchsal.rules.core.base import Layers
from torchsal.rules.core.optimizer_hook import Optimizers
from torchsal.rules.core.weights import check_feedback, fastest_factor
from torchsal.rules.sal.batches import batches_of, require_room
from torchsal.rules.sal.calibrated import budget, schedule
from torchsal.rules.sal.calibrated.phase import Phase
from torchsal.rules.sal.calibrated.schedule import CHECK_EVERY, Candidates, Schedule
from torchsal.rules.sal.following import Follower
from torchsal.rules.sal.local import neurons
from torchsal.rules.sal.local.driver import LocalDriver
from torchsal.rules.sal.local.layers import FIRST_REFRACTORY_TIMES
from torchsal.rules.sal.paper import PaperSAL
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.seeds import derive_seed

_TilingKey = tuple[torch.device, tuple[Shape, ...]]

_TAU_REF, _ALIGN_STEPS = 2, 320_000
_GAIN, _GAIN_RECOVERY = 5.0, 1.02
# A synapse that closes more than twice its gap in an update swings ever wider.
_MOST_OVERSHOOT = 1.8
_MOST_PARTS, _TILINGS_KEPT = 16, 2
# The defaults of every and tolerance. A B that follows keeps its gap, so it pays to close it early.
_PURE, _FOLLOWING = (50, 15.0), (200, 5.0)


class SAL(SpikeTimingRule):
    """Learn B ≈ W from the spike times of noisy neurons, in any reciprocal layer.

    In a *phase*, each layer's inputs and outputs become two populations of spiking neurons, which
    reach each other through g·W and g·B. With S the spikes and x their traces under the window::

        ΔB[o, i] ∝ G[o, i] = mean over t of [ S_o(t) · x_i(t) − S_i(t) · x_o(t) ]

    Neuron, rule and fixed point are those of Gierlich et al. (arXiv:2503.02642), whose own protocol
    is ``SAL.paper``. Here the gain g, the biases, the step size and the number of steps are found
    automatically, in one of two ways. The *calibrated* rule takes the gain and the biases from W,
    and trusts its spike-timing sensors. The *local* rule finds everything from rates and sensor
    readings, as on a chip, and needs more steps for that.

    Args:
        follow: Between phases, B also takes each step that the optimizer gives W. This is the one
            way in which W's entries reach B other than through spikes.
        local: True runs the local rule, and False the calibrated one. By default the local rule
            runs for layers on a substrate that is not ideal, and the calibrated one for all others.
        every: The optimizer steps from one phase to the next. Without it and ``steps``, a layer
            gets a phase when its gap has grown. With ``steps``, on a substrate and under the local
            rule, the default is 50, or 200 with ``follow``.
        steps: The simulated steps of one phase, for each layer. By default they follow the layer's
            size and its remaining gap.
        tolerance: Without ``steps``, a layer gets extra updates while the angle that its spikes
            suggest is above this many degrees. The default is 15, or 5 with ``follow``.
        neuron: A :class:`Neuron` to simulate in place of the built-in one, under the local rule.
            Its input may have any unit, and all neurons share its parameters. Each phase runs a
            copy of it on the CPU.
        noise: The standard deviation of the Gaussian noise that is added to the input of
            ``neuron`` on each step. By default it is measured to make the spikes irregular.
        tau_ref: The neurons' refractory time in steps, which sets their rate and sizes ``psp`` and
            ``window``. The default is 2, or with ``neuron`` one that is measured to suit it.
        psp: The shape of the postsynaptic potential.
        window: The weight of a pair of spikes by its lag.
        gain: g times the largest singular value of what is simulated together. The local rule finds
            its own gain, and refuses another value than the default.
        skip_unused: Spend nothing on a layer whose B no gradient passes through, which is usually
            the first, unless that holds for every attached layer.
        variation: The standard deviation of a fixed factor, of mean 1, on each synapse's updates.
        seed: For the neurons' noise. By default it is drawn from torch's generator.
        backend: "numba" or "torch". By default it is numba on a CPU, and torch elsewhere.
        distributed: Under ``torch.distributed``, keep B equal on all ranks. Turn it off where each
            process trains a model of its own.

    Attributes:
        steps_spent: The simulated steps of the latest phase, by the name of the layer.

    Raises:
        ValueError: If an option is out of its range, if ``noise`` comes without ``neuron``, or if
            ``neuron`` comes with ``local=False`` or has parameters for each neuron.

    Example:
        >>> from torchsal import Reciprocal, alignment
        >>> layer = Reciprocal(30, 20)
        >>> rule = SAL(steps=100_000).attach(layer)
        >>> rule.step()
        >>> rule
        SAL(follow=False, local=False, every=50, layers=['layer'])
        >>> alignment(layer)["layer"].angle < 15
        True
    """

    paper = PaperSAL
    # A rule that an earlier release has pickled lacks some of these.
    follow = _is_adaptive = _is_brief = _steps_follow_tau_ref = False
    local: bool | None = None
    neuron: Neuron | None = None
    noise: float | None = None
    #: The rule's own latest choice of ``tau_ref``, unless the user has given one.
    _chosen_tau_ref: int | None = None

    def __init__(
        self,
        *,
        follow: bool = False,
        local: bool | None = None,
        every: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        neuron: Neuron | None = None,
        noise: float | None = None,
        tau_ref: int | None = None,
        psp: PSP = RectPSP(),
        window: Window = TriangularWindow(),
        gain: float = _GAIN,
        skip_unused: bool = True,
        variation: float = 0.0,
        seed: int | None = None,
        backend: str | None = None,
        distributed: bool = True,
    ) -> None:
        if not isinstance(local, bool | None):
            raise ValueError(f"local must be True, False or None, but is {local!r}.")
        neurons.check_options(neuron, noise, local, backend)
        self.follow, self.local = flag("follow", follow), local if neuron is None else True
        self.neuron, self.noise = neuron, noise
        if tau_ref is None:
            tau_ref = self._chosen_tau_ref = _TAU_REF
        self._is_adaptive = every is None and steps is None
        usual_every, usual_tolerance = _FOLLOWING if follow else _PURE
        every = usual_every if every is None else every
        tolerance = usual_tolerance if tolerance is None else tolerance
        self.steps = None if steps is None else whole_number("steps", steps, minimum=1)
        self.tolerance = in_range("tolerance", tolerance, 0, 90)
        self.gain = positive("gain", gain)
        self.skip_unused = skip_unused
        self.steps_spent: dict[str, int] = {}
        self._tilings: dict[_TilingKey, Tiling] = {}
        settings = SimulationSettings.checked(tau_ref, psp, window, backend)
        super().__init__(settings, variation, every=every, seed=seed, distributed=distributed)
        self._follower = Follower(self.variation)

    @property
    def caveat(self) -> str:
        return "SAL(follow=True): B also takes the optimizer's steps" if self.follow else ""

    @property
    def local_share(self) -> float | None:
        """The share of the layers whose latest phase was local. It is None before any phase."""
        local = self.state.get("local", {})
        ran = local.keys() | self.state.get("back_off", {}).keys()
        return len(local) / len(ran) if ran else None

    def before_optimizer_step(self) -> None:
        if self.follow:
            started = time.perf_counter()
            used = self._used_layers()
            self._follower.remember([x for x in self.due_layers(self.layers) if x[1] in used])
            self.seconds += time.perf_counter() - started

    def after_optimizer_step(self) -> None:
        if self.follow:
            started = time.perf_counter()
            self._follower.follow(self)
            self.seconds += time.perf_counter() - started

    def scheduled(self, stepped: Mapping[str, int]) -> list[str]:
        regular = super().scheduled(stepped)
        if not self._adapts():
            return regular
        checked = {k: at for k, at in stepped.items() if not self.steps_of(at) % CHECK_EVERY}
        if not checked:
            return []
        started = time.perf_counter()
        candidates = self._marked({k: at for k, at in checked.items() if self.steps_of(at)})
        used = self._used_layers() if self.optimizer_steps else self.layers
        due = [name for name in regular if name not in candidates and name in used]
        due = self.ranks.first_value(due + self._schedule().due(candidates))
        # A B that does not follow is less stale with one update now than with two later.
        self._is_brief = bool(due) and not self.follow
        self.seconds += time.perf_counter() - started
        return due

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        if self.follow and optimizer is None:
            raise ValueError(
                "SAL(follow=True) follows an optimizer's steps, so it needs one. Call "
                "rule.attach(model, optimizer), and schedule phases by every=, not by epochs."
            )
        return super().attach(target, optimizer)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"follow": self.follow}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if state_dict.get("follow") and not self.follow:
            self.warn_once(
                "followed",
                "This state was saved by SAL(follow=True), so B has not been learned from spikes "
                "alone. Pass follow=True to go on as before.",
            )

    def __repr__(self) -> str:
        """Show as ``local`` which rule has run or, before the first phase, which one will."""
        share, layers = self.local_share, self.layers.values()
        if share is None and layers:
            share = sum(map(self._is_local, layers)) / len(layers)
        local = self.local if share is None else {0.0: False, 1.0: True}.get(share, "some layers")
        shown = f"(follow={self.follow}, local={local!r}, "
        if self.neuron is not None:
            shown += f"neuron={type(self.neuron).__name__}, noise={self.noise}, "
        return super().__repr__().replace("(", shown, 1)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        positions = {name: position for position, name in enumerate(layers)}
        feedbacks: dict[str, Tensor] = {}
        spent = dict.fromkeys(layers, 0)
        try:
            neuron = self._tuned_neuron()
        except UnsuitableNeuron as reason:
            name = type(self.neuron).__name__
            self.warn_once("neuron", f"SAL has learned no B, since the neuron {name} {reason}.")
            self.steps_spent = spent
            return {}
        # Any set of layers may be due together, so those of the last few sets are kept.
        tilings = dict(list(self._tilings.items())[-_TILINGS_KEPT * len(layers) :])
        for batch in progress.each(batches_of(self._needing_spikes(layers), self._runs_alone)):
            members, places = list(batch.values()), [positions[name] for name in batch]
            self._require_room(batch, members[0])
            key = members[0].feedback.device, tuple(each.matrix_shape for each in members)
            tiling = tilings[key] = tilings.pop(key) if key in tilings else Tiling(key[1], key[0])
            if self._is_local(members[0]):
                results = self._run_locally(batch, places, tiling, neuron)
            else:
                results = self._run_calibrated(batch, places, tiling)
            for name, (feedback, steps) in zip(batch, results, strict=True):
                feedbacks[name], spent[name] = feedback, steps
        self._tilings, self.steps_spent, self._is_brief = tilings, spent, False
        return feedbacks

    def _tuned_neuron(self) -> neurons.TunedNeuron | None:
        """Measure the user's neuron for this phase, since training may have changed it."""
        neurons.check_options(self.neuron, self.noise, self.local, self.backend)
        if self.neuron is None:
            return None
        given = None if self.tau_ref == self._chosen_tau_ref else self.tau_ref
        shapes = self.psp, self.window
        neuron = neurons.tuned(self.neuron, given, self.noise, shapes, self.state.get("neuron"))
        self.state["neuron"] = neuron.state_dict()
        if given is None:
            self.tau_ref = self._chosen_tau_ref = neuron.tuning.tau_ref
        if self._steps_follow_tau_ref:
            self.steps = _ALIGN_STEPS * self.tau_ref // _TAU_REF
        return neuron

    def _check_substrates(self, layers: Layers) -> None:
        super()._check_substrates(layers)
        if self.neuron is not None:
            for layer in layers.values():
                neurons.check_substrate(self.neuron, layer.substrate)

    def _is_local(self, layer: ReciprocalLayer) -> bool:
        if self.neuron is not None:
            return True
        return not layer.substrate.is_ideal if self.local is None else self.local

    def _runs_alone(self, layer: ReciprocalLayer) -> bool:
        """Tell whether a layer is a chip of its own, whose phases come at fixed intervals."""
        return bool(self._is_local(layer) or layer.placement)

    def _run_calibrated(
        self, batch: Layers, places: list[int], tiling: Tiling
    ) -> list[tuple[Tensor, int]]:
        """Run a phase of the calibrated rule, and return each layer's new B and its steps."""
        members = list(batch.values())
        if members[0].substrate.sensor:
            self.warn_once(
                "sensors",
                "SAL(local=False) takes the readings of the substrate's uneven sensors as they "
                "come, so B will settle away from W. Leave local out to have them corrected.",
            )
        back_offs = self.state.get("back_off", {})  # A layer has an entry from its first phase on.
        marked = self._marked(dict(zip(batch, places, strict=True)))
        expected = self.ranks.first_value(self._schedule().expected_gaps(marked))
        try:
            outcome = self._phase(tiling, places, back_offs, members[0].substrate).run(
                members,
                np.minimum([back_offs.get(at, 1.0) * _GAIN_RECOVERY for at in places], 1),
                np.array([expected.get(name, np.inf) for name in batch]),
                list(map(self.variation_of, members, places)) if self.variation else None,
            )
        except FloatingPointError:
            check_feedback(batch)
            raise
        self.spikes += outcome.spikes
        if local := self.state.get("local"):  # These layers may have been on a chip before.
            self.state["local"] = {at: each for at, each in local.items() if at not in places}
        own = zip(places, outcome.back_off.tolist(), strict=True)
        self.state["back_off"] = back_offs | dict(own)
        if self._adapts():
            self.state["marks"] = self.state.get("marks", {}) | {
                at: schedule.mark_of(layer, self.steps_of(at), gap)
                for at, layer, gap in zip(places, members, outcome.gap.tolist(), strict=True)
            }
        for name in compress(batch, outcome.stuck):
            self.warn_once(
                "activity",
                f"The neurons of layer {name!r} were silent or saturated for a whole phase, which "
                "was thrown away. SAL lowers the gain by itself; if the angle does not fall, pass "
                "a smaller gain.",
            )
        return list(zip(outcome.feedbacks, outcome.steps.tolist(), strict=True))

    def _require_room(self, batch: Layers, first: ReciprocalLayer) -> None:
        update = FIRST_REFRACTORY_TIMES if self._is_local(first) else budget.UPDATE_REFRACTORY_TIMES
        steps = self.steps or update * self.tau_ref
        require_room(batch, steps, self._runs_alone(first), self.settings)

    def _adapts(self) -> bool:
        """Tell whether the schedule is the rule's own. A user may also set the options later."""
        usual_every, _ = _FOLLOWING if self.follow else _PURE
        return self._is_adaptive and self.steps is None and self.every == usual_every

    def _schedule(self) -> Schedule:
        if self.follow:
            return Schedule(self.tolerance, rest=self.every, missed=self.variation)
        return Schedule(self.tolerance, rest=CHECK_EVERY, missed=1)

    def _marked(self, positions: Mapping[str, int]) -> Candidates:
        """Return those of these layers whose next phase the schedule decides."""
        marks = self.state.get("marks", {}) if self._adapts() else {}
        return {
            name: (self.layers[name], marks[at], self.steps_of(at))
            for name, at in positions.items()
            if at in marks and name in self.layers and not self._runs_alone(self.layers[name])
        }

    def _used_layers(self) -> Layers:
        """Leave out the layers that send no errors, as far as this process can tell by itself."""
        if not self.skip_unused or self.ranks.count > 1:
            return self.layers
        return {k: x for k, x in self.layers.items() if x.sends_errors is not False} or self.layers

    def _run_locally(
        self, batch: Layers, places: list[int], tiling: Tiling, neuron: neurons.TunedNeuron | None
    ) -> list[tuple[Tensor, int]]:
        """Run a phase of the local rule, and return the one layer's new B and its steps."""
        ((name, layer),), (position,) = batch.items(), places
        if self.gain != _GAIN:
            raise ValueError(
                f"SAL cannot honour gain={self.gain:g} for layer {name!r}: the local rule finds "
                "the gain from spikes. Leave gain out, or pass local=False."
            )
        driver = LocalDriver(self, self.steps, self.tolerance, self.follow, neuron)
        return [driver.run(name, layer, position, tiling)]

    def _needing_spikes(self, layers: Layers) -> Layers:
        layers = {name: layer for name, layer in layers.items() if layer.feedback.numel()}
        if self.skip_unused:
            idle = [name for name, layer in layers.items() if layer.sends_errors is False]
            unused = self.ranks.common(idle)
            layers = {name: layer for name, layer in layers.items() if name not in unused} or layers
        return {name: layer for name, layer in layers.items() if name in self.due}

    def _phase(
        self, tiling: Tiling, places: list[int], seen: dict[int, float], substrate: Substrate
    ) -> Phase:
        whole: budget.Budget
        if self.steps is None:
            aim = schedule.target_angle(self.tolerance, tiling.sizes)
            aim, is_new = aim if self._adapts() else self.tolerance, ~np.isin(places, list(seen))
            whole = budget.AdaptiveBudget(aim, is_new, 1 if self._is_brief else 2, self.tau_ref)
        else:
            whole = budget.FixedBudget(self.steps, tiling.rounds, self.tau_ref)
        # A synapse's effective step is scaled by all of these. Only their spreads are known here.
        spreads = self.variation, substrate.update, substrate.synapse, substrate.gain
        largest_share = _MOST_OVERSHOOT / fastest_factor(spreads, int(tiling.sizes.max()))
        split = budget.SplitBudget(whole, min(math.ceil(1 / largest_share), _MOST_PARTS))
        seed = derive_seed(self.seed, self.phases_of(places[0]), places[0])
        return Phase(tiling, split, self.gain, largest_share, self.settings, seed, self.ranks)


def align(target: Target, steps: int | None = None, **options: Any) -> None:
    """Move every B toward the present W, by one phase of :class:`SAL`.

    Rules that are attached to the layers stay attached.

    Args:
        target: A converted model, a layer, or a list or dict of layers.
        steps: The simulated steps for each layer. The tangent of the angle falls as 1/√steps.
            The default is 320,000, or with a ``neuron`` 160,000 times its ``tau_ref``.
        **options: Further arguments of :class:`SAL`, such as ``neuron``, ``noise`` or ``seed``.

    Raises:
        ValueError: If the target has no B, or ``follow`` is asked for.

    Example:
        >>> from torchsal import Reciprocal, alignment
        >>> layer = Reciprocal(30, 20)
        >>> align(layer)
        >>> alignment(layer)["layer"].angle < 10
        True
    """
    if options.get("follow"):
        raise ValueError("align runs one phase, with no optimizer to follow. Leave follow out.")
    rule = SAL(steps=_ALIGN_STEPS if steps is None else steps, **{"skip_unused": False, **options})
    rule._steps_follow_tau_ref = steps is None
    rule.run_once(target)
