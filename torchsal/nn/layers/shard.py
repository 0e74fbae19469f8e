"""One rank's part of a sharded layer, shown to rules and metrics as a layer of its own."""

import math
from collections.abc import Iterable

from torch import Tensor, nn

from torchsal.compat import own_parameters
from torchsal.nn.layers import sharding
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.sharding import is_sharded, local_part


class Shard(ReciprocalLayer):
    """The synapses of a sharded layer that this rank holds.

    Its ``weight`` and ``feedback`` are plain tensors in the memory of the layer's own. They may be
    empty, if a layer has fewer rows than there are ranks.
    """

    whole: ReciprocalLayer
    bias = None

    def __init__(self, whole: ReciprocalLayer, weight: Tensor) -> None:
        super().__init__()
        vars(self).update(whole=whole, weight=local_part(weight))
        self.register_buffer("feedback", local_part(whole.feedback))
        self.sends_errors, self.is_synapse = whole.sends_errors, whole.is_synapse

    @property
    def label(self) -> str:
        """The whole weight's name in messages."""
        return self.whole.label

    @property
    def initial_bound(self) -> float:
        """The bound of the uniform law from which the whole layer draws its first W."""
        return self.whole.initial_bound

    @property
    def matrix_shape(self) -> tuple[int, int, int]:
        """``(groups, out, in)``. A shard may cut through a convolution's groups, so it has one."""
        shape = self.feedback.shape
        if self.whole.matrix_shape == self.whole.feedback.shape:  # a stack of matrices
            return shape[0], shape[1], shape[2]
        return 1, shape[0], math.prod(shape[1:])

    @property
    def whole_matrix_shape(self) -> tuple[int, int, int]:
        """The ``matrix_shape`` of the whole layer."""
        return self.whole.matrix_shape

    def sources(self) -> list[nn.Parameter]:
        """Return the whole layer's parameter, which is sharded."""
        return self.whole.sources()

    def stored_weight(self) -> Tensor:
        """Return this rank's part of W."""
        return self.weight

    def present_weight(self) -> Tensor:
        """Return this rank's part of W."""
        return self.weight

    def feedback_in_use(self, weight: Tensor | None = None) -> Tensor:
        """Return this rank's part of B."""
        return self.feedback


def shard_of(layer: ReciprocalLayer) -> ReciprocalLayer:
    """Return this rank's part of a layer, which is the layer itself unless that is sharded."""
    if not is_sharded(layer.feedback):
        return layer
    weight = sharding.sharded_weight(layer)
    return layer if weight is None else Shard(layer, weight)


def require_shardable(name: str, layer: ReciprocalLayer) -> None:
    """Raise a ``NotImplementedError`` if a layer is sharded, and its shards are no layers."""
    sources = layer.sources()
    if _is_flattened(layer, sources):
        raise _refusal_of_fsdp1()
    if not (is_sharded(layer.feedback) or any(map(is_sharded, sources))):
        return
    if layer.placement:
        raise NotImplementedError(
            f"Layer {name!r} is sharded and lies on a substrate, whose neurons and synapses are "
            "drawn for whole layers. Use DistributedDataParallel with a substrate."
        )
    if layer.formula or sharding.sharded_weight(layer) is None:
        raise NotImplementedError(
            f"Layer {name!r} is sharded, and its W is computed from its parameters, as by a "
            "parametrisation, pruning or a quantiser, so no rank has a shard of W to align. Pass "
            "it to convert as exclude=, or use DistributedDataParallel."
        )


def refuse_fsdp1(modules: Iterable[nn.Module]) -> None:
    """Raise a ``NotImplementedError`` if the first version of FSDP wraps one of the modules."""
    kinds = {kind.__name__ for each in set(map(type, modules)) for kind in each.__mro__}
    if "FullyShardedDataParallel" in kinds:
        raise _refusal_of_fsdp1()


def _is_flattened(layer: ReciprocalLayer, sources: list[nn.Parameter]) -> bool:
    """Tell whether FSDP1 has left a flat slice in the place of W, or a view of freed memory."""
    owner, name = layer.home
    if name in own_parameters(owner):
        return sources[0].ndim == 1 < layer.feedback.ndim
    left = None if sources else vars(owner).get(name)
    return left is not None and left.untyped_storage().nbytes() < left.nbytes


def _refusal_of_fsdp1() -> NotImplementedError:
    return NotImplementedError(
        "FullyShardedDataParallel (FSDP1) is not supported, since it flattens the weights and cuts "
        "through their rows. Use torch.distributed.fsdp.fully_shard (FSDP2)."
    )
