"""The rule ``SAL``: its options, and a phase of the calibrated or the local rule for each layer."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsal import progress
from torchsal.checks import MOST_STEPS, flag, in_range, positive, whole_number
from torchsal.hardware.simulated import SimulationSettings
from torchsal.hardware.simulated.tuning import UnsuitableNeuron
from torchsal.hardware.tiling import Shape, Tiling
from torchsal.neuron import PSP, RectPSP, TriangularWindow, Window
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target
from torchsal.nn.spiking import Neuron
from torchsal.rules.core.base import Layers
from torchsal.rules.core.listener import Optimizers
from torchsal.rules.sal import frozen
from torchsal.rules.sal import own_neuron as neurons
from torchsal.rules.sal.batches import batches_of, require_room
from torchsal.rules.sal.calibrated import budget
from torchsal.rules.sal.calibrated.driver import CalibratedDriver
from torchsal.rules.sal.following import Follower
from torchsal.rules.sal.local.driver import LocalDriver
from torchsal.rules.sal.local.layers import FIRST_REFRACTORY_TIMES
from torchsal.rules.sal.paper import PaperSAL
from torchsal.rules.sal.scheduling import USUAL_EVERY, Scheduling

_TilingKey = tuple[torch.device, tuple[Shape, ...]]

_TAU_REF, _ALIGN_STEPS = 2, 320_000
_GAIN = 5.0
_TILINGS_KEPT = 2
# The default tolerance. A B that follows keeps its gap, so it pays to close that well at once.
_USUAL_TOLERANCE = {False: 15.0, True: 5.0}


class SAL(Scheduling):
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
            way in which W's entries reach B other than through spikes. On a substrate, each
            synapse multiplies the step by a factor that the local rule learns from its spikes.
        local: True runs the local rule, and False the calibrated one. By default the local rule
            runs for layers on a substrate that is not ideal, and the calibrated one for all others.
        every: The optimizer steps from one phase to the next. Without it and ``steps``, a layer
            gets a phase when its gap has grown. With ``steps``, on a substrate and under the local
            rule, the default is 50, or 200 with ``follow``. Without it, a frozen layer has phases
            only until it is aligned, unless its substrate drifts.
        steps: The simulated steps of each phase, for each layer. By default a layer's first phase
            goes on until it is within ``tolerance``, and later ones follow its remaining gap.
        tolerance: The angle in degrees that a layer's spikes should show it to be within. The
            default is 15, or 5 with ``follow``. One warning names the layers whose first phase ends
            above it. With ``steps``, there is that warning only if you give the tolerance too.
        time_budget: The share of the training time that the rule may use to get below
            ``tolerance``, down to a third of it. Time is estimated from the sizes of the layers and
            their outputs. The phases that the tolerance needs count against the budget, but always
            run, so 0 leaves only those. It applies to the calibrated rule on a CPU, without
            ``follow``, ``every`` and ``steps``.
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
        backend: "numba" or "torch". By default it is numba on a CPU and on Apple's MPS, and torch
            elsewhere.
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
    works_on_shards = True
    _settling: Sequence[str] = ()
    # A rule that an earlier release has pickled lacks some of these.
    _has_own_tolerance = False
    #: Whether ``steps`` is the default of ``align``, and so only the least that is spent.
    _has_default_steps = False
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
        time_budget: float = 0.1,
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
        self._has_own_every, self._has_own_tolerance = every is not None, tolerance is not None
        every = USUAL_EVERY[self.follow] if every is None else every
        tolerance = _USUAL_TOLERANCE[self.follow] if tolerance is None else tolerance
        self.steps = None if steps is None else whole_number("steps", steps, 1, MOST_STEPS)
        self.tolerance = in_range("tolerance", tolerance, 0, 90)
        self.time_budget = in_range("time_budget", time_budget, 0, 1)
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
            used = self._used_layers()
            self._follower.remember([x for x in self.due_layers(self.layers) if x[1] in used])

    def after_optimizer_step(self) -> None:
        if self.follow:
            self._follower.follow(self)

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

    def after_phase(self) -> None:
        frozen.settle(self, self._settling)  # Only now is B stored, as the layer rounds it.

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The tilings are only a cache, and those of an earlier release lack some attributes.
        super().__setstate__(state | {"_tilings": {}})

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
        self._settling = []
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
        needing = self._needing_spikes(layers)
        still = [name for name in self.due if frozen.is_frozen(layers[name])]
        # A frozen layer may get no other phase, so this one must be as thorough as a first.
        calibrated = self._calibrated_driver(fresh=frozen.unsettled(self, still))
        shared = calibrated.goes_on, calibrated.fresh, calibrated.missed
        local = LocalDriver(self, self.steps, self.tolerance, self.follow, neuron, *shared)
        batches = [
            x for alike in self.by_copies(needing) for x in batches_of(alike, self._runs_alone)
        ]
        sizes = [sum(x.feedback.numel() for x in batch.values()) for batch in batches]
        for batch in progress.each(batches, sizes):
            (name, first), places = next(iter(batch.items())), [positions[name] for name in batch]
            self._require_room(batch, first)
            if self._is_local(first):
                self._refuse_gain(name)
                tiling = self._tiling_of((first.matrix_shape,), first.feedback.device)
                results = [local.run(name, first, places[0], tiling)]
            else:
                marked = self._marked(dict(zip(batch, places, strict=True)))
                expected = self.copies_of(name).first_value(self._schedule().expected_gaps(marked))
                results = calibrated.run(batch, places, expected)
            for name, (feedback, steps) in zip(batch, results, strict=True):
                feedbacks[name], spent[name] = feedback, steps
        if calibrated.goes_on or self._has_own_tolerance:
            calibrated.warn_of_missed()
        # A frozen layer that steps= has kept from its tolerance gets further phases.
        unfinished = () if calibrated.goes_on else calibrated.missed
        self._settling = [name for name in still if name in feedbacks and name not in unfinished]
        self.steps_spent, self._is_brief, self._lengths = spent, False, None
        return feedbacks

    def _calibrated_driver(self, fresh: list[str]) -> CalibratedDriver:
        return CalibratedDriver(
            self,
            self.steps,
            self.tolerance,
            self.gain,
            goes_on=self.steps is None or self._has_default_steps,
            updates=1 if self._is_brief else 2,
            lengths=self._lengths or {},
            adapts=self._adapts(),
            fresh=fresh,
            tiling_of=self._tiling_of,
        )

    def _tiling_of(self, shapes: tuple[Shape, ...], device: torch.device) -> Tiling:
        """Return a tiling. Any set of layers may be due together, so the last few are kept."""
        tiling = self._tilings.pop((device, shapes), None) or Tiling(shapes, device)
        recent = list(self._tilings.items())[-_TILINGS_KEPT * max(len(self.layers), 2) :]
        self._tilings = dict(recent) | {(device, shapes): tiling}
        return tiling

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
        if self._has_default_steps:
            self.steps = _ALIGN_STEPS * self.tau_ref // _TAU_REF
        return neuron

    def check(self, layers: Layers) -> None:
        super().check(layers)
        if self.neuron is not None:
            for layer in layers.values():
                neurons.check_substrate(self.neuron, layer.substrate)

    def _is_local(self, layer: ReciprocalLayer) -> bool:
        return self.neuron is not None or super()._is_local(layer)

    def _require_room(self, batch: Layers, first: ReciprocalLayer) -> None:
        update = FIRST_REFRACTORY_TIMES if self._is_local(first) else budget.UPDATE_REFRACTORY_TIMES
        steps = self.steps or update * self.tau_ref
        require_room(batch, steps, self._runs_alone(first), self.settings)

    def _refuse_gain(self, name: str) -> None:
        if self.gain != _GAIN:
            raise ValueError(
                f"SAL cannot honour gain={self.gain:g} for layer {name!r}: the local rule finds "
                "the gain from spikes. Leave gain out, or pass local=False."
            )

    def _needing_spikes(self, layers: Layers) -> Layers:
        # All ranks must leave out the same layers as unused, although some shards are empty.
        layers = {name: x for name, x in layers.items() if math.prod(x.whole_matrix_shape)}
        if self.skip_unused:
            idle = [name for name, layer in layers.items() if layer.sends_errors is False]
            unused = self.ranks.common(idle)
            layers = {name: layer for name, layer in layers.items() if name not in unused} or layers
        return {name: x for name, x in layers.items() if name in self.due and x.feedback.numel()}


def align(target: Target, steps: int | None = None, **options: Any) -> None:
    """Move every B toward the present W, by one phase of :class:`SAL`.

    Rules that are attached to the layers stay attached.

    Args:
        target: A converted model, a layer, or a list or dict of layers.
        steps: The simulated steps for each layer. The tangent of the angle falls as 1/√steps.
            The default is 320,000, or with a ``neuron`` 160,000 times its ``tau_ref``. A layer that
            is then above the ``tolerance`` gets more, as in the first phase of :class:`SAL`.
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
    rule._has_default_steps = steps is None
    rule.run_once(target)
