"""The base class of all rules."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import nn

from torchsal.checks import whole_number
from torchsal.nn.layers.bare import BareWeight
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers as Layers  # Rules import it from here.
from torchsal.nn.layers.finding import Target, every_layer, require_layers
from torchsal.nn.layers.rule_hooks import remove_rule_hooks
from torchsal.nn.layers.shard import refuse_fsdp1, require_shardable
from torchsal.nn.routing import functional, usage
from torchsal.rules.core import claims
from torchsal.rules.core.attachment import Attachment
from torchsal.rules.core.optimizer_hook import Optimizers, checked_optimizers
from torchsal.rules.core.pace import Pace
from torchsal.rules.core.phases import Phases
from torchsal.rules.core.watchdog import warn_of_uncalled
from torchsal.seeds import draw_seed


class Rule(Phases):
    """The base class of all rules. A rule learns the feedback weights B of the layers that it has.

    A rule works in *phases*: one phase computes new values of B for some layers, and writes them.
    Once it is attached with an optimizer, the rule counts that optimizer's steps and runs a phase
    whenever one is due, so the training loop does not change.

    A subclass implements :meth:`feedback`. What it must remember between phases goes into
    ``self.state``, and is then part of :meth:`state_dict`.

    Under FSDP2 and tensor parallelism, :meth:`feedback` gets this rank's shard of each layer in
    the place of the layer. A subclass accepts that by setting ``works_on_shards``.

    A rule that is deep-copied or pickled together with its model and optimizer stays attached to
    the copies. A copy of the model alone has no rule.

    Args:
        every: With an optimizer, a phase runs on its first step and then every ``every`` steps.
        seed: The seed of a rule that draws noise. By default it is drawn from torch's generator.
        distributed: Under ``torch.distributed``, keep B equal on all ranks. Turn it off if each
            process trains a model of its own.

    Attributes:
        layers: The attached layers, by name. A layer's *position* is its index here. Layers keep
            their positions, and new ones join at the end.
        due: The names of those ``layers`` that the present step or phase is for.
        state: What the rule has learned besides B, as tensors, numbers, lists and dicts. Replace
            its entries instead of changing them in place, so that a failed phase can be undone.
        optimizer_steps: The number of optimizer steps, for the layer that has had the most.
        phases: The number of phases, for the layer that has had the most.
        seconds: The wall time that this object has spent on B.
        spikes: The spikes that this object has simulated to learn B, in this process and without
            those of warm-ups. It is 0 for a rule that simulates none.

    Example:
        >>> import torchsal
        >>> class Halved(torchsal.Rule):
        ...     def feedback(self, layers):
        ...         return {name: layer.weight / 2 for name, layer in layers.items()}
        >>> layer = torchsal.Reciprocal(4, 3)
        >>> Halved().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].norm_ratio, 3)
        0.5
    """

    #: Whether the rule needs a seed.
    draws_noise: ClassVar[bool] = False
    #: Whether it matters if no phase ever runs.
    needs_phases: ClassVar[bool] = True
    #: Whether a phase makes B equal to W.
    copies_weight: ClassVar[bool] = False

    spikes: int = 0
    _next_phase: Collection[str] = ()
    _attachment: Attachment | None = None
    #: The name of the layer whose ``revert`` removed the rule, if that is how it was removed.
    _reverted: str | None = None

    def __init__(self, *, every: int = 1, seed: int | None = None, distributed: bool = True):
        self.every = whole_number("every", every, minimum=1)
        if seed is None:
            seed = draw_seed() if self.draws_noise else 0
        super().__init__(whole_number("seed", seed, minimum=0))
        self.distributed, self.seconds = distributed, 0.0
        self._warned: set[str] = set()

    def select(self, target: Target) -> dict[str, ReciprocalLayer]:
        """Choose the layers to attach to. By default these are all that have a B.

        Args:
            target: What was passed to :meth:`attach`.

        Returns:
            The chosen layers, by name.

        Raises:
            ValueError: If ``target`` has no layer that the rule can learn.
        """
        return require_layers(target)

    def before_optimizer_step(self) -> None:
        """Prepare for an optimizer's step on the layers in ``self.due``. Subclasses override it."""

    def after_optimizer_step(self) -> None:
        """React to a step that took place, ahead of any phase. Subclasses override it."""

    def scheduled(self, stepped: Mapping[str, int]) -> list[str]:
        """Decide which layers have a phase after an optimizer's step.

        Args:
            stepped: The position of each layer that the optimizer has just stepped, by name.

        Returns:
            The names of the layers that are due. By default, each is due every ``every`` steps.
        """
        return [name for name, at in stepped.items() if self.steps_of(at) % self.every == 0]

    @property
    def caveat(self) -> str:
        """A note that a reader of this rule's results needs. ``alignment`` prints it."""
        return ""

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        """Start to learn the feedback weights of a model.

        Attaching to the same layers again replaces the hooks and keeps the rule's progress. On
        other layers the rule starts afresh, unless its progress was loaded for them. If the call
        fails, nothing changes.

        Args:
            target: A model, a layer, or a list or dict of layers.
            optimizer: The optimizer that trains them, or a list of optimizers. Without one, phases
                run only when you call :meth:`step`. If all of the layers are frozen, it need not
                hold them, and the rule counts its steps all the same.

        Returns:
            The rule itself.

        Raises:
            ValueError: If ``target`` has no reciprocal layer, if a layer already has another rule,
                or if no optimizer holds any of the weights although some are not frozen.
            NotImplementedError: If a layer is sharded, and the rule or the layer does not allow it.
        """
        if isinstance(target, Iterator):  # It is read more than once.
            target = list(target)
        layers = self.select(target)
        modules = list(target.modules() if isinstance(target, nn.Module) else layers.values())
        refuse_fsdp1(modules)
        claims.require_free(layers, self)
        self._check_substrates(layers)
        # Spare layers seem to hold data, or share another layer's B. They need no phase now, but
        # a later product or a loaded state may show that they do.
        spare = {
            name: layer
            for name, layer in every_layer(target).items()
            if name not in layers and (not layer.is_synapse or layer.leader)
            if claims.rule_of(layer) in (None, self)
        }
        optimizers = checked_optimizers(optimizer, layers, spare)
        before = dict(vars(self))
        try:
            layers, known = self._carry_progress_to(layers, spare)
            is_frozen = all(layer.is_frozen for layer in layers.values())
            pace = Pace.of(optimizers) if is_frozen and optimizer is not None else None
            attachment = Attachment(self, target, spare, optimizers, optimizer is None, pace)
            self._agree_with_other_ranks(layers, spare)
            self._start_together(layers, list(layers)[known:])
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise
        self.remove()
        # On a copy of a model, the hooks of the original's rule would override this one.
        remove_rule_hooks(layer.home[0] for layer in (layers | spare).values())
        remove_rule_hooks([target] if isinstance(target, nn.Module) else [])
        self._attachment = attachment
        self._set_layers(layers)
        attachment.connect()
        usage.share_warnings((layers | spare).values())
        return self

    def step(self) -> None:
        """Run one phase. If it fails or is interrupted, B and the rule's state stay as they were.

        Raises:
            RuntimeError: If the rule is not attached.
            ValueError: If a W holds a NaN or an infinity.
        """
        if not self.layers:
            cause = f", since layer {self._reverted!r} has been reverted" if self._reverted else ""
            raise RuntimeError(
                f"{type(self).__name__} is not attached{cause}. Call rule.attach(model) first."
            )
        known = len(self.layers)
        self._agree_on_synapses()
        due, self._next_phase = {*(self._next_phase or self.layers), *list(self.layers)[known:]}, ()
        if self._attachment:
            self._attachment.phase_runs()
        self._run_phase(self.layers, due)

    def run_once(self, target: Target) -> None:
        """Run one phase without attaching. Any rule that the layers have stays attached.

        Args:
            target: A model, a layer, or a list or dict of layers.
        """
        layers = self.select(target)
        self._agree_with_other_ranks(layers, {})
        self._run_phase(layers, layers)

    def remove(self) -> None:
        """Stop learning, and remove all of the rule's hooks. B and the rule's progress stay."""
        if self._attachment:
            self._attachment.remove()
        self._attachment, self.layers, self._reverted = None, {}, None

    def admit(self, layer: ReciprocalLayer) -> None:
        """Start to learn the B of a weight whose use has only become known in a forward pass.

        The layers call this themselves. An embedding table, for example, is left out at first, and
        joins the rule once a product uses it. It is also called when the forward pass turns out to
        multiply by a function of W, for which B then stands.

        Args:
            layer: The layer that holds the weight's B.
        """
        assert self._attachment
        name = next(k for k, x in (self._attachment.spare | self.layers).items() if x is layer)
        if name in self.layers or self.ranks.count == 1:  # Ranks take in a new one together.
            self._take_in(name, layer)
        # In the middle of a step, the weight that B stands for has been redefined. Rules that
        # follow W's steps must note it again, or they would take that change for a step.
        if name in self.layers and self._attachment.joins_step(name):
            self.due = [name]
            with torch.no_grad():
                self.before_optimizer_step()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Restore the rule's progress, before or after :meth:`attach`. Its options do not change.

        Args:
            state_dict: What :meth:`state_dict` returned. B itself is in the model's state.

        Raises:
            ValueError: If the state is that of another rule, of other layers or of a newer format.
        """
        spare = self._attachment.spare if self._attachment else {}
        layers, known = self._restore(state_dict, spare)
        if layers:
            self._follow_sharding(layers)
            self._start_together(layers, list(layers)[known:])
            self._set_layers(layers)
        self._made_on = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(every={self.every}, layers={list(self.layers)})"

    def __getstate__(self) -> dict[str, Any]:
        description = self._attachment.describe() if self._attachment else None
        return vars(self) | {"_attachment": description, "_made_on": None, "_copies": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _attachment=None)
        if any(map(claims.rule_of, self.layers.values())):
            return  # A shallow copy shares its layers, and the original goes on learning their B.
        if state["_attachment"]:
            self._attachment = Attachment.reconnect(self, state["_attachment"])
        elif self.layers and self.needs_phases:
            warnings.warn(
                f"This {type(self).__name__} was stored without its ties to the optimizer, so B "
                "will not learn. Call rule.attach(model, optimizer) again; its progress is kept.",
                stacklevel=2,
            )

    def _give_up(self, reverted: Collection[nn.Module]) -> None:
        """Let go of layers that are about to be reverted. If they were learning, stop entirely."""
        assert self._attachment
        spare = self._attachment.spare
        for name in [name for name, layer in spare.items() if layer in reverted]:
            claims.release(spare.pop(name), self)
        if lost := [name for name, layer in self.layers.items() if layer in reverted]:
            if len(lost) < len(self.layers):
                warnings.warn(
                    f"Reverting layer {lost[0]!r} removes {type(self).__name__} from all of its "
                    "layers. Attach the rule again, so that the others go on learning B.",
                    stacklevel=4,
                )
            self.remove()
            self._reverted = lost[0]

    @torch.no_grad()
    def _before_step(self, names: Collection[str]) -> None:
        self._follow_sharding(self.layers)
        self.due = [name for name in self._synapses(self.layers) if name in names]
        self.before_optimizer_step()

    @torch.no_grad()
    def _after_step(self, names: Collection[str]) -> None:
        if not self.optimizer_steps:
            warn_of_uncalled(self.layers, self.warn_once)
        if self._made_on is None:
            self._set_layers(self.layers)
        self.due = [name for name in self._synapses(self.layers) if name in names]
        with self._together():
            self.after_optimizer_step()
        known = len(self.layers)
        stepped = {name: at for at, name in enumerate(self.layers) if name in names}
        self._next_phase = self.scheduled(stepped)
        if self._next_phase:
            self.step()
        self._count_step({*names, *list(self.layers)[known:]})

    def _take_in(self, name: str, layer: ReciprocalLayer) -> None:
        """Add a layer at the end of ``layers``, and give it its first B if it has had no phase."""
        start = self._start
        if name not in self.layers:  # All ranks are here.
            self._mark_as_new(len(self.layers), len(self.layers) + 1)
            self._set_layers(self.layers | {name: layer})
            self._follow_sharding(self.layers)
            start = self._start_together
        require_shardable(name, layer)
        if not self.phases_of(list(self.layers).index(name)) and not functional.is_transforming():
            start(self.layers, [name])

    def _agree_on_synapses(self) -> None:
        """Take in every bare weight that any rank has multiplied by.

        Each rank has seen only the products of its own batches, but all must run the same phases.
        """
        spare = self._attachment.spare if self._attachment else {}
        unsure = {name: x for name, x in (self.layers | spare).items() if isinstance(x, BareWeight)}
        if self.ranks.count > 1 and unsure:
            self._data = self.ranks.common([k for k, x in unsure.items() if x.is_synapse is False])
            for name, layer in unsure.items():
                if name not in self._data and name not in self.layers:
                    self._take_in(name, layer)
