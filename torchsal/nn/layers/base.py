"""What every reciprocal layer has."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchsal.hardware.placement import Layout, Placed, Placement
from torchsal.nn.layers import computed
from torchsal.nn.layers.drawing import drawn_like, refuse_complex
from torchsal.nn.layers.loading import keep_feedback, load_placement, save_placement
from torchsal.nn.layers.owners import WeightOwner, route
from torchsal.nn.products import usage
from torchsal.nn.products.untraced import Traced, plain, untrace

#: What a rule or a pass leaves on a layer. A copy starts without.
_TRANSIENT = ("sends_errors", "watcher", "copies_weight")


class ReciprocalLayer(Placed, WeightOwner):
    """A layer that computes with ``weight`` (W) and sends errors back through ``feedback`` (B).

    B is a buffer in W's shape, ``(out, in / groups, *kernel)``, so aligned means equal.
    """

    weight: Tensor
    feedback: Tensor
    bias: Tensor | None

    #: Whether an error has been due through B. ``None`` until a forward pass with gradients on
    #: has been seen, ``False`` while no such pass had an input that required a gradient.
    sends_errors: bool | None = None
    #: ``False`` while W seems to be data, such as an embedding, and ``None`` while that is open.
    is_synapse: bool | None = True
    #: Whether W's name or module suggests data.
    looks_like_data = False
    #: The claim of the layer's rule, and the audit that is under way, if there is one.
    watcher: Any = None
    auditor: Any = None
    #: Set by a rule under which B is W: 1 after its latest phase, 2 at all times.
    copies_weight = 0
    #: How often W has been changed, by which a copy of it is known to be outdated.
    changes = 0
    #: How the forward pass computes the weight that B stands for, if it does.
    formula: Any = None
    #: The layer whose B this one shares, since it shares that layer's W.
    leader: "ReciprocalLayer | None" = None
    #: The topics that have been warned of. The layers of one ``convert`` share this.
    said: set[Any]

    @property
    def home(self) -> tuple[nn.Module, str]:
        """The module that has W, and W's name there."""
        return self, "weight"

    @property
    def label(self) -> str:
        owner, name = self.home
        return f"{type(owner).__name__}.{name}"

    @property
    def initial_bound(self) -> float:
        """The stock layer draws its first W from U(−bound, bound)."""
        return max(math.prod(self.stored_weight().shape[1:]), 1) ** -0.5

    @property
    def matrix_shape(self) -> tuple[int, int, int]:
        """``(groups, out, in)``: a convolution is its kernel as one matrix for each group."""
        groups, shape = getattr(self.home[0], "groups", 1), self.feedback.shape
        return groups, shape[0] // groups, math.prod(shape[1:])

    @property
    def layout(self) -> Layout:
        owner, shape = self.home[0], tuple(self.feedback.shape)
        kernel = math.prod(shape[2:]) if isinstance(owner, nn.modules.conv._ConvNd) else 1
        # Hugging Face's Conv1D is a linear layer that stores W transposed.
        is_transposed = getattr(owner, "transposed", False) or type(owner).__name__ == "Conv1D"
        return Layout(shape, self.matrix_shape, kernel, is_transposed is True)

    def place(self, placement: Placement | None) -> None:
        super().place(placement)
        if placement is None:
            return
        # Torch's fused inference paths would read the stored W. They stop at a traced one.
        owner, name = self.home
        if isinstance(owner, WeightOwner):
            route(owner, name, owner._routed.get(name, self))

    def effective_weight(self, weight: Tensor | None = None) -> Tensor:
        """W as it acts on the layer's substrate.

        A given ``weight`` gets the gradient of the result unchanged: a synapse's step is made of
        the activity and the error at its ends, and knows none of the factors.
        """
        if weight is None:
            return self._effective(self.present_weight(), "forward")
        if not self.acting_layer().placement:
            return weight
        # An exported graph shares the traced parameter. This operation takes its stored numbers.
        weight = torch.ops.aten.alias.default(weight) if is_compiling() else plain(weight)
        return usage.valued(weight, self._effective(weight, "forward"))

    def sources(self) -> list[nn.Parameter]:
        """The parameters that an optimizer moves to change W."""
        return computed.sources_of(*self.home)

    def stored_weight(self) -> Tensor:
        """The weight as its module has it, with no side effect."""
        owner, name = self.home
        if (parameter := owner._parameters.get(name)) is not None:
            return parameter
        with torch.no_grad(), computed.settled(owner, name):
            return getattr(owner, name)

    def present_weight(self) -> Tensor:
        """W as a product would use it now, without history. It may share W's memory."""
        owner, name = self.home
        if self.formula is None and name in owner._parameters:
            return plain(owner._parameters[name]).detach()
        with torch.no_grad(), computed.settled(owner, name):
            return plain(self.weight).detach()

    def missing_synapses(self) -> Tensor | None:
        """Where pruning or a parametrisation has made W zero, if either is in use."""
        owner, name = self.home
        if name in computed.parametrisations_of(owner):
            return self.stored_weight() == 0
        return computed.pruned_synapses(owner, name)

    def feedback_in_use(self, weight: Tensor | None = None) -> Tensor:
        """B as a product uses it. Passing a computed ``weight`` saves computing it again."""
        feedback, (owner, name) = self.feedback, self.home
        if not is_compiling() and feedback.is_meta:
            feedback = self.ensure_feedback()
        feedback = self._effective(plain(feedback), "backward")
        if name in owner._parameters:
            return feedback
        missing = computed.pruned_synapses(owner, name)
        if missing is None:
            missing = self.missing_synapses() if weight is None else weight == 0
        return feedback if missing is None else feedback.masked_fill(missing, 0)

    def reset_feedback(self) -> None:
        """Draw a new B by the law of the stock layer's first W."""
        feedback = drawn_like(self.stored_weight(), self.initial_bound)
        old = self._buffers.get("feedback")
        if old is not None and not old.is_meta and old.shape == feedback.shape:
            self.feedback.copy_(feedback)
        else:
            self.register_buffer("feedback", feedback)

    def ensure_feedback(self) -> Tensor:
        """Draw B if a loader has given W its values and left B on the meta device. Return B."""
        if self.feedback.is_meta and not self.stored_weight().is_meta:
            with torch.inference_mode(False):
                self.reset_feedback()
        if isinstance(self.feedback, Traced):  # as after layer.feedback = layer.weight.data.clone()
            untrace(self.feedback)
        return self.feedback

    def acting_layer(self) -> "ReciprocalLayer":
        """The layer that stands for this one's B: its leader while they share W, or itself."""
        leader = self.leader
        if leader is None:
            return self
        weight = self._parameters.get("weight")
        is_tied = weight is not None and weight is leader._parameters.get("weight")
        shares_feedback = self._buffers["feedback"] is leader._buffers.get("feedback")
        if shares_feedback and not is_tied and not is_compiling():
            self.feedback = self.feedback.clone()
        return leader if is_tied and shares_feedback else self

    def note_product(self) -> None:
        if not self.is_synapse:
            self.is_synapse = True
            if self.watcher:
                self.watcher.changed(self)

    def is_transported(self) -> bool:
        """Whether a rule has made B a copy of W, so that the stock product is the exact one."""
        if self.placement:
            return False
        if self.copies_weight != 1:
            return bool(self.copies_weight)
        return not is_compiling() and torch.equal(self.feedback, plain(self.stored_weight()))

    def stands_for(self, lineage: Any) -> bool:
        """Whether B stands for this function of W. A layer's B stands for ``weight`` itself."""
        return False

    def _effective(self, stored: Tensor, direction: str) -> Tensor:
        placement = self.acting_layer().placement
        if placement is None:
            return stored
        if placement.layout.shape != stored.shape:
            raise RuntimeError(
                f"{self.label} had the shape {placement.layout.shape} when it was put on its "
                f"substrate, and now has {tuple(stored.shape)}. Apply the substrate again."
            )
        return placement.effective(stored, direction)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = self.feedback.is_meta
        super()._apply(fn, recurse)
        refuse_complex(self.feedback)
        # After to_empty, a stock checkpoint or a custom initialiser would fill W alone.
        if was_meta and not self.feedback.is_meta:
            self.feedback.copy_(drawn_like(self.feedback, self.initial_bound))
        leader = self.leader
        if leader and self._parameters.get("weight") is leader._parameters.get("weight", self):
            leader.feedback = self.feedback = leader.feedback.to(self.feedback)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self.ensure_feedback()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        save_placement(self.acting_layer().placement, destination, prefix + "feedback")
        if self.acting_layer() is not self and not keep_vars:  # some formats refuse shared memory
            destination[prefix + "feedback"] = self.feedback.clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        owner, name = self.home
        if owner is self:
            keep_feedback(self, state_dict, prefix + name, prefix + "feedback", *args[:3:2])
        load_placement(self, state_dict, prefix + "feedback", args[2])
        stored, leader = state_dict.get(prefix + "feedback"), self.acting_layer()
        if leader is not self and isinstance(stored, Tensor) and not stored.is_meta:
            shared = leader.feedback
            if stored.shape == shared.shape and not torch.equal(stored.to(shared), shared):
                self.feedback = shared.clone()  # a file with a B for each layer keeps both
                vars(self).pop("leader")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in super().__getstate__().items() if key not in _TRANSIENT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: each for key, each in state.items() if key not in _TRANSIENT})
