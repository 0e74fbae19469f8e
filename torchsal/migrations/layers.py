"""The old forms of layers, converted models and their reports."""

from typing import Any

from torch import nn
from torch.compiler import is_compiling

from torchsal.compat import remove_forward_hooks
from torchsal.migrations.upgrading import State, upgrades
from torchsal.nn.conversion.auditing import Audit
from torchsal.nn.layers.attention import InputProjection, ReciprocalMultiheadAttention
from torchsal.nn.layers.bare import BareWeight
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.routing.usage import TRANSIENT, Checks


def _leave_first_step(module: nn.Module, *_: Any) -> None:
    """Stand in for the hooks that watched a model's first step, and remove them."""
    if not is_compiling():
        vars(module).pop("_first_step", None)
        remove_forward_hooks(module, lambda hook: hook is _leave_first_step)


def _no_first_step(*_: Any) -> None:
    """Stand in for the state of those hooks."""


@upgrades(ReciprocalLayer)
def _layer(self: ReciprocalLayer, state: State) -> State:
    if "checks" in state:
        return state
    gone = *TRANSIENT, "said", "_warned", "_traces_at_once", "is_known_bypassed"
    state = {key: each for key, each in state.items() if key not in gone} | {"checks": Checks()}
    if not isinstance(self, BareWeight | InputProjection):  # W was not always traced.
        state.setdefault("_routed", {"weight": state.get("leader") or self})
    return state


@upgrades(ReciprocalMultiheadAttention)
def _attention(self: ReciprocalMultiheadAttention, state: State) -> State:
    if "_routed" in state:
        return state
    parts = state["_modules"].items()
    routed = {f"{name}_weight": each for name, each in parts if isinstance(each, InputProjection)}
    return state | {"_routed": routed, "_has_a_fused_path": True}


@upgrades(Audit)
def _audit(self: Audit, state: State) -> State:
    """The first audits had no coverage. Without sizes, each layer counts the same."""
    if "coverage" in state:
        return state
    crossed = [x for x in state["_entries"].values() if x in ("feedback", "bypassed", "stock")]
    return state | {"coverage": crossed.count("feedback") / max(len(crossed), 1)}


def upgrade_callback(self: Any, state: State) -> State:
    """Lightning's callback did not always measure gradients."""
    return {"gradient_alignment": False, "_batch": None} | state


PATHS: dict[str, object] = {
    "torchsal.nn.attention.InputProjection": "torchsal.nn.layers.attention.InputProjection",
    "torchsal.nn.attention.ReciprocalMultiheadAttention": "torchsal.ReciprocalMultiheadAttention",
    "torchsal.nn.auditing.Audit": "torchsal.nn.conversion.auditing.Audit",
    "torchsal.nn.classes._new_derived": "torchsal.nn.conversion.classes._new_derived",
    "torchsal.nn.layers.Reciprocal": "torchsal.Reciprocal",
    "torchsal.nn.layers.ReciprocalConv1d": "torchsal.ReciprocalConv1d",
    "torchsal.nn.layers.ReciprocalConv2d": "torchsal.ReciprocalConv2d",
    "torchsal.nn.layers.ReciprocalConv3d": "torchsal.ReciprocalConv3d",
    "torchsal.nn.layers.drawing._Undrawn": "torchsal.nn.layers.loading._Undrawn",
    "torchsal.nn.layers.stock.Reciprocal": "torchsal.Reciprocal",
    "torchsal.nn.layers.stock.ReciprocalConv1d": "torchsal.ReciprocalConv1d",
    "torchsal.nn.layers.stock.ReciprocalConv2d": "torchsal.ReciprocalConv2d",
    "torchsal.nn.layers.stock.ReciprocalConv3d": "torchsal.ReciprocalConv3d",
    # A graph of torch.fx calls these two.
    "torchsal.nn.layers._convolution": "torchsal.nn.layers.linear._convolution",
    "torchsal.nn.layers._linear": "torchsal.nn.layers.linear._linear",
    "torchsal.nn.layers.stock._convolution": "torchsal.nn.layers.linear._convolution",
    "torchsal.nn.layers.stock._linear": "torchsal.nn.layers.linear._linear",
    "torchsal.nn.routing.adapters._load": "torchsal.huggingface.adapters.load_adapter",
    "torchsal.nn.routing.adapters._save": "torchsal.huggingface.adapters.save_pretrained",
    "torchsal.nn.routing.auditing.Audit": "torchsal.nn.conversion.auditing.Audit",
    "torchsal.nn.routing.classes._new_derived": "torchsal.nn.conversion.classes._new_derived",
    "torchsal.nn.routing.classes._new_owner": "torchsal.nn.conversion.classes._new_owner",
    "torchsal.nn.routing.first_step._Pending": _no_first_step,
    "torchsal.nn.routing.first_step._after_forward": _leave_first_step,
    "torchsal.nn.routing.first_step._before_forward": _leave_first_step,
}
