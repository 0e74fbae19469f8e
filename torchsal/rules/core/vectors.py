"""Lists of vectors, one for each layer, on which one operation does the work of all layers."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsal.compat import foreach

# Vectors are joined up to about this many entries, which bounds the memory for their copies.
_MOST_JOINED = 2**28


def alike(tensors: Sequence[Tensor]) -> Iterable[list[int]]:
    """Group the indices of tensors that share a device and a dtype."""
    groups: dict[object, list[int]] = {}
    entries = 0
    for at, each in enumerate(tensors):
        groups.setdefault((each.device, each.dtype, entries // _MOST_JOINED), []).append(at)
        entries += each.numel()
    return groups.values()


def wide_dtype(tensor: Tensor) -> torch.dtype:
    """Return the dtype in which rules compute with a tensor: at least float32."""
    return torch.float32 if tensor.element_size() < 4 else tensor.dtype


def cast(vectors: Sequence[Tensor], dtypes: Sequence[torch.dtype]) -> list[Tensor]:
    """Give each vector its dtype. One that has it already is not copied."""
    result = list(vectors)
    for dtype in {new for each, new in zip(vectors, dtypes, strict=True) if each.dtype != new}:
        places = [at for at, new in enumerate(dtypes) if new == dtype != vectors[at].dtype]
        for group in alike([vectors[at] for at in places]):
            own = [vectors[places[at]] for at in group]
            parts = torch.cat(own).to(dtype).split([each.numel() for each in own])
            for at, part in zip(group, parts, strict=True):
                result[places[at]] = part
    return result


def widened(vectors: Sequence[Tensor]) -> list[Tensor]:
    """Convert vectors to at least float32."""
    return cast(vectors, [wide_dtype(each) for each in vectors])


def summed_norms(tensors: Sequence[Tensor]) -> Tensor:
    """Add up the norms of tensors of any shape. The sum is finite only if all entries are."""
    sums = []
    for group in alike(tensors):
        own = [tensors[at] for at in group]
        sums.append(torch.stack(foreach.norm(own, 2, wide_dtype(own[0]))).sum())
    total, *others = sums
    return sum((each.to(total.device) for each in others), total)
