"""A rule's state in pieces, one for each way that a rank holds the layers, and how it is recut."""

from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsal.nn.layers.sharding import Block, slices_of

#: The block of each layer that one rank holds, by position. It is ``None`` for a whole layer.
Holding: TypeAlias = tuple[Block | None, ...]
#: What some ranks hold, and their state. An empty holding stands for a model that is not sharded.
Piece: TypeAlias = tuple[Holding, dict[str, Any]]


def state_for(
    holdings: Sequence[Holding], rank: int, pieces: Sequence[Piece], synapse_state: Collection[str]
) -> dict[str, Any]:
    """Return one rank's state, from that of ranks which may have held other blocks.

    If the layers are cut as before, the rank goes on with the state of its blocks. Otherwise the
    entries with a value for each synapse are cut anew. The others describe shards that no longer
    exist, and are dropped on all ranks, so that the copies of a shard stay alike.

    Args:
        holdings: What each rank holds now.
        rank: The rank whose state is wanted.
        pieces: The earlier state.
        synapse_state: The keys of the entries that are lists of tensors in the layers' shapes.
    """
    if is_cut_alike([held for held, _ in pieces], holdings):
        return next(state for held, state in pieces if held == holdings[rank][: len(held)])
    return {
        key: [
            _block_from(
                [(held[at] if held else None, own[key][at]) for held, own in pieces], wanted
            )
            for at, wanted in enumerate(holdings[rank][: len(entries)])
        ]
        for key, entries in pieces[0][1].items()
        if key in synapse_state
    }


def is_cut_alike(earlier: Sequence[Holding], present: Sequence[Holding]) -> bool:
    """Tell whether the earlier layers are cut into the same blocks now. Others may have joined."""
    known = len(earlier[0])
    return set(earlier) == {each[:known] for each in present} and known > 0


def on_cpu(state: Any) -> Any:
    """Return a state with all tensors on the CPU, where another rank can unpickle them."""
    if isinstance(state, dict):
        return {key: on_cpu(each) for key, each in state.items()}
    if isinstance(state, list | tuple):
        return type(state)(map(on_cpu, state))
    return state.cpu() if isinstance(state, Tensor) else state


def _block_from(parts: Sequence[tuple[Block | None, Tensor]], wanted: Block | None) -> Tensor:
    """Put a tensor together from its parts, and return one block of it."""
    whole = parts[0][1]
    if blocks := [(block, part) for block, part in parts if block and part.numel()]:
        ends = torch.tensor([block for block, _ in blocks]).sum(1)
        whole = whole.new_empty(ends.amax(0).tolist())
        for block, part in blocks:
            whole[slices_of(block)] = part
    return whole if wanted is None else whole[slices_of(wanted)].clone()
