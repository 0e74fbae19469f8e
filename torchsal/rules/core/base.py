"""The base class of all rules."""

import copy
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsal.checks import whole_number
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers as Layers  # Rules import it from here.
from torchsal.nn.layers.finding import Target, every_layer, remove_rule_hooks, require_layers
from torchsal.nn.layers.shard import refuse_fsdp1, require_shardable, shard_of
from torchsal.nn.routing import functional
from torchsal.rules.core import weights
from torchsal.rules.core.attachment import Attachment, ModelWatch, require_free, rule_of
from torchsal.rules.core.listener import Optimizers, StepListener, checked_optimizers
from torchsal.rules.core.ranks import Ranks, Shards, States, check_sharding, share_feedback
from torchsal.rules.core.records import FORMAT, Record, Roster, check_saved, matched
from torchsal.seeds import derive_seed, draw_seed


class Rule(ABC):
    """The base class of all rules. A rule learns the feedback weights B of the layers that it has.

    A rule works in *phases*: one phase computes new values of B for some layers, and writes them.
    Once it is attached with an optimizer, the rule counts that optimizer's steps and runs a phase
    whenever one is due, so the training loop does not change.

    A subclass implements :meth:`feedback`. What it must remember of a layer goes into
    ``self.records[name].state``, and anything else into ``self.state``. Both are part of
    :meth:`state_dict`. To decide when a layer has a phase, it overrides :meth:`scheduled`.

    Under FSDP2 and tensor parallelism, :meth:`feedback` gets this rank's shard of each layer in
    the place of the layer. A subclass accepts that by setting ``works_on_shards``.

    A rule that is deep-copied or pickled together with its model and optimizer stays attached to
    the copies. A copy of the model alone has no rule. An optimizer's step on it raises a
    ``ValueError``, unless the rule was one that learns nothing, such as ``BP()`` or ``FA()``.

    Args:
        every: With an optimizer, a phase runs on its first step and then every ``every`` steps.
        seed: The seed of a rule that draws noise. By default it is drawn from torch's generator.
        distributed: Under ``torch.distributed``, keep B equal on all ranks. Turn it off if each
            process trains a model of its own.

    Attributes:
        due: Its keys name the ``layers`` that the present step or phase is for. Its values are
            what :meth:`scheduled` has planned for them, or ``None``.
        state: What the rule has learned besides B, as tensors, numbers, lists and dicts. Replace
            its entries instead of changing them in place, so that a failed phase can be undone.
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
    #: Whether B changes by small steps, which a 16-bit float would round away.
    takes_small_steps: ClassVar[bool] = False
    #: The fields of a substrate that the rule refuses. One that passes its updates through
    #: ``weights.as_taken`` honours ``update``, and one that makes none has nothing to honour.
    cannot_honour: ClassVar[tuple[str, ...]] = ("update",)
    #: Whether ``feedback`` is right for a block of a layer's rows or columns as it is for a layer.
    works_on_shards: ClassVar[bool] = False
    #: The only entries that are kept when the layers are cut into other shards. In a record's
    #: ``state`` each is a tensor in the layer's shape, and in the rule's a list of those.
    synapse_state: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *, every: int = 1, seed: int | None = None, distributed: bool = True):
        self.every = whole_number("every", every, minimum=1)
        if seed is None:
            seed = draw_seed() if self.draws_noise else 0
        self.seed, self.distributed = whole_number("seed", seed, minimum=0), distributed
        self.state: dict[str, Any] = {}
        self.due: dict[str, Any] = {}
        self.seconds, self.spikes = 0.0, 0
        self._warned: set[str] = set()
        self._roster, self._shards = Roster(), Shards()
        self._attachment: Attachment | None = None
        #: The name of the layer whose ``revert`` removed the rule, if that is how it was removed.
        self._reverted: str | None = None

    # What a subclass overrides

    @abstractmethod
    def feedback(self, layers: Layers) -> Mapping[str, Tensor]:
        """Compute the new feedback weights of one phase. The base class checks and writes them.

        Args:
            layers: All of the rule's layers, by name, in the order of their positions. For a
                sharded layer, it is this rank's shard.

        Returns:
            The new B of each layer that changes, by name. It has the shape of W, or the layer's
            ``matrix_shape``, or is flat. Only those of the layers in ``self.due`` are written.
        """

    def start(self, layers: Layers) -> Mapping[str, Tensor]:
        """Compute the first feedback weights, for a rule that acts before its first phase.

        This is called by ``attach``, and for each layer that joins the rule later.

        Args:
            layers: All of the rule's layers, by name, in the order of their positions.

        Returns:
            The first B of the layers in ``self.due``, by name. By default, none changes.
        """
        return {}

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

    def check(self, layers: Layers) -> None:
        """Refuse layers that the rule cannot learn. This runs on ``attach`` and before each phase.

        Args:
            layers: Whole layers, by name.

        Raises:
            ValueError: If a layer's substrate has a field in ``cannot_honour``.
            NotImplementedError: If a layer is sharded, and the rule or the layer does not allow it.
        """
        check_sharding(layers, self)
        for layer in layers.values():
            if layer.placement:
                layer.substrate.refuse(self.cannot_honour, type(self).__name__, "use another rule")

    def scheduled(self, stepped: Mapping[str, int]) -> Collection[str]:
        """Decide which layers have a phase. This runs after every step of an optimizer.

        By default a layer has one on its first step, and then every ``every`` steps.

        Args:
            stepped: The position of each layer that the step was for, by name.

        Returns:
            The names of the layers that are due, which must be the same on all ranks. If they are
            the keys of a dict, :meth:`feedback` finds its values in ``self.due``.
        """
        records = {name: self.records[name] for name in stepped}
        return [name for name, x in records.items() if x.steps % self.every == 0 or not x.phases]

    def before_optimizer_step(self) -> None:  # noqa: B027
        """Prepare for an optimizer's step on the layers in ``self.due``."""

    def after_optimizer_step(self) -> None:  # noqa: B027
        """React to a step that took place on the layers in ``self.due``, ahead of any phase."""

    def after_phase(self) -> None:  # noqa: B027
        """React to a phase that has succeeded, once the Bs of ``self.due`` have been written."""

    @property
    def caveat(self) -> str:
        """A note that a reader of this rule's results needs. ``alignment`` prints it."""
        return ""

    # What a user calls

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        """Start to learn the feedback weights of a model.

        Attaching to the same layers again keeps the rule's progress. On other layers the rule
        starts afresh, unless its progress was loaded for them. If the call fails, nothing changes.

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
        layers, model = self.select(target), target if isinstance(target, nn.Module) else None
        refuse_fsdp1(layers.values() if model is None else model.modules())
        require_free(layers, self)
        spare = {
            name: layer
            for name, layer in every_layer(target).items()
            if name not in layers and (not layer.is_synapse or layer.leader)
            if rule_of(layer) in (None, self)
        }
        optimizers = checked_optimizers(optimizer, layers, spare)
        model_watch = None if model is None else ModelWatch(model, self.warn_once)
        if model_watch:
            model_watch.check()
        with self._undone_on_failure():
            self._start_together(self._move_to(layers, spare))
        if self._attachment:
            self._attachment.remove()
        listener = None if optimizer is None else StepListener(self, optimizers)
        self._attachment = Attachment(self, self._roster.known, listener, model_watch)
        # On a copy of a model, the hooks of the original's rule would override this one.
        remove_rule_hooks(layer.home[0] for layer in self._roster.known.values())
        remove_rule_hooks([] if model is None else [model])
        return self

    def step(self) -> None:
        """Run one phase. If it fails or is interrupted, B and the rule's state stay as they were.

        Raises:
            RuntimeError: If the rule is not attached.
            ValueError: If a W holds a NaN or an infinity, or the rule computes no valid B.
        """
        if not self.layers:
            cause = f", since layer {self._reverted!r} has been reverted" if self._reverted else ""
            raise RuntimeError(
                f"{type(self).__name__} is not attached{cause}. Call rule.attach(model) first."
            )
        if self._attachment:
            self._attachment.phase_by_hand()
        with self._timed():
            self._catch_up()
            self._run_phase(dict.fromkeys(self.layers))

    def run_once(self, target: Target) -> None:
        """Run one phase without attaching. Any rule that the layers have stays attached.

        Args:
            target: A model, a layer, or a list or dict of layers.
        """
        layers = self.select(target)
        own = [name for name, layer in self.layers.items() if layer in layers.values()]
        with self._timed():
            if len(own) == len(layers):
                self._run_phase(dict.fromkeys(own))
                return
            # An attached rule keeps the progress that it has made on its own layers.
            with self._undone_on_failure(always=bool(self.layers)):
                self._move_to(layers, {})
                self._run_phase(dict.fromkeys(layers))
                self._roster.layers = {}

    def remove(self) -> None:
        """Stop learning, and remove all of the rule's hooks. B and the rule's progress stay."""
        if self._attachment:
            self._attachment.remove()
        self._roster.layers, self._roster.spare = {}, {}
        self._attachment = self._reverted = None

    @property
    def layers(self) -> dict[str, ReciprocalLayer]:
        """The attached layers, by name. A layer's *position* is its index here.

        Layers keep their positions, and new ones join at the end.
        """
        return self._roster.layers

    @property
    def records(self) -> dict[str, Record]:
        """The record of each layer, by name."""
        return self._roster.records

    @property
    def optimizer_steps(self) -> int:
        """The number of optimizer steps, for the layer that has had the most."""
        return max((record.steps for record in self.records.values()), default=0)

    @property
    def phases(self) -> int:
        """The number of phases, for the layer that has had the most."""
        return max((record.phases for record in self.records.values()), default=0)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the rule's progress, which loads with ``weights_only=True``.

        It holds neither the rule's options nor B, which is in the model's own ``state_dict``. If
        layers are sharded, every rank must call this, and each gets the state of all shards.
        """
        counts = {name: (x.shape, x.steps, x.phases) for name, x in self.records.items()}
        return {
            "format": FORMAT,
            "rule": type(self).__name__,
            "seed": self.seed,
            "optimizer_steps": self.optimizer_steps,
            "phases": self.phases,
            # All that grows with use is in one tuple. torch.distributed.checkpoint loads that as
            # a whole, whereas of a dict it loads only the keys that a fresh rule has too.
            "shards": copy.deepcopy((counts, self._shards.pieces(self.ranks, self._states()))),
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Restore the rule's progress, before or after :meth:`attach`. Its options do not change.

        Args:
            state_dict: What :meth:`state_dict` returned. B itself is in the model's state.

        Raises:
            ValueError: If the state is that of another rule, of other layers or of a newer format.
        """
        check_saved(state_dict, type(self).__name__)
        counts, pieces = copy.deepcopy(state_dict["shards"])
        records = {name: Record(at, *each) for at, (name, each) in enumerate(counts.items())}
        holding, states = pieces[0]
        with self._undone_on_failure():
            self.seed, self._roster.records = state_dict["seed"], records
            self._shards = Shards(loaded=pieces if holding else ())
            self._set_states([] if holding else states)
            if self.layers:
                self._roster.records = matched(records, self.layers, self._roster.spare)
                new = self._roster.enrol()
                self._follow_sharding()
                self._start_together(new)
            self._roster.made_on = None  # Until the next step, it fits any model of this shape.

    # What a subclass may use

    def due_layers(self, layers: Layers) -> list[tuple[int, str, ReciprocalLayer]]:
        """List the layers that the present step or phase is for.

        Args:
            layers: All of the rule's layers, by name, in the order of their positions.

        Returns:
            The position, the name and this rank's part of the layer, for each name in ``self.due``.
        """
        due = self._shards.own_parts({name: x for name, x in layers.items() if name in self.due})
        return [(self.records[name].position, name, layer) for name, layer in due.items()]

    def steps_of(self, position: int) -> int:
        """Return how many optimizer steps a layer has had.

        Args:
            position: The layer's index in ``layers``.
        """
        return list(self.records.values())[position].steps

    def phases_of(self, position: int) -> int:
        """Return how many phases a layer has had.

        Args:
            position: The layer's index in ``layers``.
        """
        return list(self.records.values())[position].phases

    def seed_of(self, position: int) -> int:
        """Return the seed for this rank's part of a layer, which differs from shard to shard.

        Args:
            position: The layer's index in ``layers``.
        """
        holdings = self._shards.holdings
        block = holdings[self.ranks.index][position] if holdings else None
        return self.seed if block is None else derive_seed(self.seed, "shard", *block[0])

    @property
    def ranks(self) -> Ranks:
        """The processes that share this rule's work: one, unless ``torch.distributed`` runs."""
        return Ranks.current() if self.distributed else Ranks()

    def shard(self, name: str) -> ReciprocalLayer:
        """Return this rank's part of a layer, which is the layer itself unless that is sharded.

        Args:
            name: The layer's name in ``layers``.
        """
        return shard_of(self.layers[name])

    def copies_of(self, name: str) -> Ranks:
        """Return the ranks that hold the same part of a layer as this one, and can share its work.

        Args:
            name: The layer's name in ``layers``.
        """
        return self._shards.copies.get(name) or self.ranks

    def by_copies(self, layers: Layers) -> list[Layers]:
        """Group layers that have the same copies, in an order on which those ranks agree.

        Args:
            layers: Some of the layers that a phase is for, by name.

        Returns:
            The groups. A phase may treat the layers of one group as a batch.
        """
        groups: dict[Ranks, dict[str, ReciprocalLayer]] = {}
        for name, layer in layers.items():
            groups.setdefault(self.copies_of(name), {})[name] = layer
        return [groups[each] for each in sorted(groups, key=lambda each: -each.count)]

    def warn_once(self, topic: str, message: str) -> None:
        """Issue a warning, unless this rule has already warned of the same topic.

        Args:
            topic: A key that identifies the warning.
            message: Its text.
        """
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(every={self.every}, layers={list(self.layers)})"

    # An optimizer's step, and a phase

    @torch.no_grad()
    def _before_step(self, names: Collection[str]) -> None:
        with self._timed():
            self._follow_sharding()
            self.due = dict.fromkeys(self._roster.in_use(names))
            self.before_optimizer_step()

    @torch.no_grad()
    def _after_step(self, names: Collection[str]) -> None:
        assert self._attachment
        self._attachment.stepped()
        with self._timed():
            names = {*names, *self._catch_up()}
            stepped = {name: self.records[name].position for name in self._roster.in_use(names)}
            self.due = dict.fromkeys(stepped)
            with self._shards.together():
                self.after_optimizer_step()
            due = self.scheduled(stepped)
            plan = due if isinstance(due, Mapping) else dict.fromkeys(due)
            weights.check_names(plan, self.layers, f"{type(self).__name__}.scheduled")
            self._run_phase(plan)
        for name in names:
            self.records[name].steps += 1

    @torch.no_grad()
    def _run_phase(self, plan: Mapping[str, Any]) -> None:
        """Check the planned layers, compute their new Bs, and write all of them or none."""
        layers = weights.with_values(self.layers) if plan else {}
        whole = {name: layers[name] for name in self._roster.in_use(plan) if name in layers}
        if not whole:
            return
        self.check(whole)
        self._follow_sharding()
        shards, self.due = self._shards.own_parts(layers), {name: plan[name] for name in whole}
        due = {name: shards[name] for name in whole}
        with self._shards.together():  # before any rank waits for the others inside the phase
            weights.check_weights(due)
        new = self._new_feedback(shards, due)
        weights.write_feedback(due, new)
        self._shards.publish(whole)
        self.after_phase()
        for name, layer in whole.items():
            self.records[name].phases += 1
            if layer.placement:
                layer.placement.count_phase()

    def _new_feedback(self, layers: Layers, due: Layers) -> dict[str, Tensor]:
        """Return the checked result of :meth:`feedback`, or put the states back on all ranks."""
        device, states = next(iter(due.values())).feedback.device, self._states()
        for name, layer in due.items():
            if self.takes_small_steps and layer.feedback.element_size() < 4:
                self.warn_once(
                    "rounding",
                    f"Layer {name!r} stores B as {layer.feedback.dtype}, which rounds away small "
                    "updates. Keep the model in float32 and use torch.autocast.",
                )
        self._set_states([dict(each) for each in states])
        try:
            with (
                torch.autocast(device.type, enabled=False),
                weights.settled(due),
                self._shards.together(),
            ):
                result, source = self.feedback(layers), f"{type(self).__name__}.feedback"
                new = weights.checked_result(result, layers, due, source)
        except BaseException:
            self._set_states(states)
            raise
        if self.takes_small_steps:
            return {name: weights.as_stored(due[name], each) for name, each in new.items()}
        return new

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    # Which layers the rule has

    def admit(self, layer: ReciprocalLayer) -> None:
        """Start to learn the B of a weight whose use has only become known in a forward pass.

        The layers call this themselves. An embedding table, for example, is left out at first, and
        joins the rule once a product uses it. It is also called when the forward pass turns out to
        multiply by a function of W, for which B then stands.

        Args:
            layer: The layer that holds the weight's B.
        """
        name = next(name for name, each in self._roster.known.items() if each is layer)
        if self.ranks.count > 1 and name in self._roster.unused:
            return  # This may be the only rank that has used it. All take it up at the next step.
        self._roster.enrol([name])
        self._follow_sharding()
        require_shardable(name, layer)
        if not self.records[name].phases and not functional.is_transforming():
            self._start([name])
        # In the middle of a step, the weight that B stands for has been redefined. Rules that
        # follow W's steps must note it again, or they would take that change for a step.
        if self._attachment and self._attachment.joins_step(name):
            self.due = {name: None}
            with torch.no_grad():
                self.before_optimizer_step()

    def _catch_up(self) -> list[str]:
        """Take up the layers that any rank has come to use, and return their names."""
        names = self._roster.review_use(self.ranks)
        if names or self._roster.made_on is None:
            self._roster.enrol(names)
            self._follow_sharding()
            self._start_together([name for name in names if not self.records[name].phases])
        return names

    def _give_up(self, reverted: Collection[nn.Module]) -> None:
        """Let go of layers that are about to be reverted. If they were learning, stop entirely."""
        self._roster.spare = {k: x for k, x in self._roster.spare.items() if x not in reverted}
        if lost := [name for name, layer in self.layers.items() if layer in reverted]:
            if len(lost) < len(self.layers):
                warnings.warn(
                    f"Reverting layer {lost[0]!r} removes {type(self).__name__} from all of its "
                    "layers. Attach the rule again, so that the others go on learning B.",
                    stacklevel=4,
                )
            self.remove()
            self._reverted = lost[0]

    def _move_to(self, layers: Layers, spare: Layers) -> list[str]:
        """Take these layers, and return the names of those that start afresh. All ranks call."""
        self.check(layers)
        self._roster, ranks = self._roster.moved_to(layers, spare), self.ranks
        if not self.records:
            self.state, self._shards = {}, Shards()
        new = self._roster.enrol()
        self._roster.review_use(ranks)
        self._follow_sharding()
        if ranks.count > 1:
            self.seed = ranks.first_value(self.seed)
            share_feedback(weights.with_values(self._roster.known), ranks)
        return new

    def _start_together(self, names: Collection[str]) -> None:
        """Run ``_start`` where all ranks do, which they need not inside a forward pass."""
        with self._shards.together():
            self._start(names)
        self._shards.publish(self.layers)

    @torch.no_grad()
    def _start(self, names: Collection[str]) -> None:
        """Give the named layers their first B. A rule that has had phases keeps its own state."""
        shards = self._shards.own_parts(weights.with_values(self.layers))
        if new := {name: shards[name] for name in names if name in shards}:
            weights.check_weights(new)
            self.due, state, self.state = dict.fromkeys(new), self.state, dict(self.state)
            with weights.settled(shards):
                result, source = self.start(shards), f"{type(self).__name__}.start"
                weights.write_feedback(new, weights.checked_result(result, shards, new, source))
            if self.phases:
                self.state = state

    @contextmanager
    def _undone_on_failure(self, always: bool = False) -> Iterator[None]:
        """Put the rule's layers and progress back if the block fails."""
        before, undo = (self.seed, self.state, self._roster, self._shards), True
        self.state, self._roster = dict(self.state), self._roster.copy()
        try:
            yield
            undo = always
        finally:
            if undo:
                self.seed, self.state, self._roster, self._shards = before

    def _states(self) -> States:
        return [self.state, *(record.state for record in self.records.values())]

    def _set_states(self, states: States) -> None:
        """Take the rule's state and those of its records. Any that are missing are empty."""
        remaining = iter(states)
        self.state = next(remaining, {})
        for record in self.records.values():
            record.state = next(remaining, {})

    def _follow_sharding(self) -> None:
        """Fit the states to the blocks that this rank holds, if those have changed."""
        layers, ranks = self.layers, self.ranks
        if self._shards.are_outdated(layers, ranks):
            check_sharding(layers, self)
            fitted = self._shards.fitted(layers, ranks, self._states(), self.synapse_state)
            self._shards, states = fitted
            self._set_states(states)

    def __copy__(self) -> Self:
        # A shallow copy shares its layers, and the original goes on learning their B.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _attachment=None, _roster=self._roster.copy())
        return twin
