"""The base class of all rules."""

import copy
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsal.checks import whole_number
from torchsal.nn.layers.base import ReciprocalLayer, Target, require_layers
from torchsal.nn.layers.usage import never_called
from torchsal.rules.core import claims
from torchsal.rules.core.optimizer_hook import Optimizers, StepListener, checked_optimizers
from torchsal.rules.core.ranks import Ranks, is_sharded
from torchsal.rules.core.saved_state import FORMAT, check_fit, check_saved, shapes_of
from torchsal.seeds import draw_seed

Layers = Mapping[str, ReciprocalLayer]


class Rule(ABC):
    """A rule learns the feedback weights B of the layers that it is attached to.

    A subclass implements :meth:`feedback`. What it must remember goes into ``self.state``, as
    tensors, numbers, lists and dicts, and is then part of the checkpoint.

    Args:
        every: with an optimizer, a phase runs on its first step and then every ``every`` steps.
        seed: for rules that draw noise. Without one, it is drawn from torch's generator.
        distributed: under torch.distributed, keep B equal on all ranks. Turn it off where each
            process trains a model of its own.

    Attributes:
        layers: the attached layers, by name.
        optimizer_steps, phases: how many there have been.
        seconds: the wall time spent in phases by this object.
    """

    draws_noise: ClassVar[bool] = False
    #: Whether B changes by small steps, which a 16-bit float would round away.
    takes_small_steps: ClassVar[bool] = False

    def __init__(self, *, every: int = 1, seed: int | None = None, distributed: bool = True):
        self.every = whole_number("every", every, minimum=1)
        if seed is None:
            seed = draw_seed() if self.draws_noise else 0
        self.seed = whole_number("seed", seed, minimum=0)
        self.distributed = distributed
        self.layers: dict[str, ReciprocalLayer] = {}
        self.state: dict[str, Any] = {}
        self.optimizer_steps = self.phases = 0
        self.seconds = 0.0
        self._shapes: dict[str, list[int]] = {}
        self._listeners: list[StepListener] = []
        self._warned: set[str] = set()

    @abstractmethod
    def feedback(self, layers: Layers) -> Mapping[str, Tensor]:
        """Run one phase and return the new B of each layer that changes. Do not write to B."""

    def select(self, target: Target) -> dict[str, ReciprocalLayer]:
        """Choose the layers of ``target`` to attach to."""
        return require_layers(target)

    def start(self, layers: Layers) -> Mapping[str, Tensor]:
        """Return the Bs to begin with, if the first backward pass should follow the rule."""
        return {}

    def before_optimizer_step(self) -> None:  # noqa: B027 (optional)
        """Called ahead of each step of the optimizer."""

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        """Attach to a model, a layer, or a list or dict of layers.

        Without an optimizer, phases run only on :meth:`step`. Attaching again replaces the hook
        and keeps the progress.
        """
        layers = self.select(target)
        _refuse_sharding(target.modules() if isinstance(target, nn.Module) else layers.values())
        for name, layer in layers.items():
            other = claims.rule_of(layer)
            if other is not None and other is not self:
                raise ValueError(
                    f"Layer {name!r} already learns by {type(other).__name__}, and can have only "
                    "one rule. Call that rule's remove() or torchsal.remove_rules(model) first, "
                    "or attach each rule to its own layers."
                )
        optimizers = checked_optimizers(optimizer, layers)
        if self.phases:
            check_fit(self._shapes, shapes_of(layers))

        self._agree_with_other_ranks(layers)
        if not self.phases:
            with torch.no_grad():
                _check_weights(_with_values(layers))
                self.state = {}
                _write(layers, self.start(_with_values(layers)))
        self.remove()
        self.layers, self._shapes = layers, shapes_of(layers)
        for layer in layers.values():
            claims.claim(layer, self)
        self._listeners = [
            StepListener(each, self.before_optimizer_step, self._after_optimizer_step)
            for each in optimizers
        ]
        return self

    def step(self) -> None:
        """Run one phase. If it fails or is interrupted, B and the state stay as they were."""
        if not self.layers:
            raise RuntimeError(
                f"{type(self).__name__} is not attached. Call rule.attach(model) first."
            )
        self._run_phase(self.layers)

    def run_once(self, target: Target) -> None:
        """Run one phase on ``target`` without attaching, whichever rule its layers have."""
        layers = self.select(target)
        self._agree_with_other_ranks(layers)
        self._run_phase(layers)

    def remove(self) -> None:
        """Stop learning. B and the rule's state stay."""
        for listener in self._listeners:
            listener.remove()
        for layer in self.layers.values():
            claims.release(layer)
        self._listeners, self.layers = [], {}

    def state_dict(self) -> dict[str, Any]:
        """The rule's progress, loadable with ``weights_only=True``. B is in the model's."""
        return {
            "format": FORMAT,
            "rule": type(self).__name__,
            "seed": self.seed,
            "optimizer_steps": self.optimizer_steps,
            "phases": self.phases,
            "shapes": copy.deepcopy(self._shapes),
            "state": copy.deepcopy(self.state),
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Restore progress, before or after :meth:`attach`. The rule keeps its own options."""
        check_saved(state_dict, type(self).__name__)
        if self.layers and state_dict["shapes"]:
            check_fit(state_dict["shapes"], self._shapes)
        if not self.layers:
            self._shapes = copy.deepcopy(state_dict["shapes"])
        self.state = copy.deepcopy(state_dict["state"])
        self.seed = state_dict["seed"]
        self.optimizer_steps, self.phases = state_dict["optimizer_steps"], state_dict["phases"]

    @property
    def ranks(self) -> Ranks:
        return Ranks.current() if self.distributed else Ranks()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(every={self.every}, layers={list(self.layers)})"

    @torch.no_grad()
    def _run_phase(self, layers: Layers) -> None:
        started = time.perf_counter()
        if layers := _with_values(layers):
            _check_weights(layers)
            self._warn_of_rounding(layers)
            device = next(iter(layers.values())).weight.device
            before, self.state = self.state, dict(self.state)
            try:
                with torch.autocast(device.type, enabled=False):
                    feedbacks = self.feedback(layers)
            except BaseException:
                self.state = before
                raise
            _write(layers, feedbacks)
        self.phases += 1
        self.seconds += time.perf_counter() - started

    @torch.no_grad()
    def _agree_with_other_ranks(self, layers: Layers) -> None:
        ranks = self.ranks
        if ranks.count > 1:
            self.seed = ranks.first_value(self.seed)
            for layer in _with_values(layers).values():
                layer.feedback.copy_(ranks.first_tensor(layer.feedback))

    def _after_optimizer_step(self) -> None:
        if not self.optimizer_steps and (bypassed := never_called(self.layers)):
            self.warn_once(
                "bypassed",
                f"The weights of {', '.join(bypassed)} are trained, but those layers were never "
                "called, so their errors go through W and not B. Call each layer in place of "
                "reading its weight; torchsal.audit(model, example) checks the result.",
            )
        if self.optimizer_steps % self.every == 0:
            self.step()
        self.optimizer_steps += 1

    def _warn_of_rounding(self, layers: Layers) -> None:
        for name, layer in layers.items():
            if self.takes_small_steps and layer.feedback.element_size() < 4:
                self.warn_once(
                    "rounding",
                    f"Layer {name!r} stores B as {layer.feedback.dtype}, which rounds away small "
                    "updates. Keep the model in float32 and use torch.autocast.",
                )


def _with_values(layers: Layers) -> Layers:
    return {name: layer for name, layer in layers.items() if not layer.weight.is_meta}


def _write(layers: Layers, feedbacks: Mapping[str, Tensor]) -> None:
    for name, feedback in feedbacks.items():
        layers[name].feedback.copy_(feedback.reshape(layers[name].feedback.shape))


def _refuse_sharding(modules: Any) -> None:
    if any(is_sharded(module) for module in modules):
        raise NotImplementedError(
            "FSDP and tensor parallelism are not supported, since a rule needs each layer's whole "
            "W and B. Use DistributedDataParallel."
        )


def _check_weights(layers: Layers) -> None:
    for name, layer in layers.items():
        if not isinstance(layer, ReciprocalLayer):
            raise RuntimeError(
                f"Layer {name!r} has been reverted and has no B. Call the rule's remove()."
            )
        if type(layer.weight) is not nn.Parameter or layer.weight.shape != layer.feedback.shape:
            _refuse_sharding([layer])
            if layer.weight.shape != layer.feedback.shape:
                raise RuntimeError(
                    f"Layer {name!r} has W of shape {tuple(layer.weight.shape)} but B of shape "
                    f"{tuple(layer.feedback.shape)}. FSDP is not supported; after resizing a "
                    "layer, revert and convert it again."
                )
        # The sum is the cheap test; it can also overflow on finite weights.
        if not layer.weight.sum().isfinite() and not layer.weight.isfinite().all():
            raise ValueError(
                f"Layer {name!r} has NaN or infinite weights, so its B was left as it is. Training "
                "has probably diverged: lower the learning rate or go back to a checkpoint."
            )
