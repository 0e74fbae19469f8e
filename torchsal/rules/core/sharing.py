"""How several processes share a rule's work and its state."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any, ClassVar

import torch

from torchsal.nn.layers import sharding
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.nn.layers.shard import require_shardable, shard_of
from torchsal.nn.layers.sharding import block_of, is_sharded
from torchsal.rules.core import weights
from torchsal.rules.core.progress import Matched, Progress
from torchsal.rules.core.ranks import Ranks, has_process_group
from torchsal.rules.core.resharding import Holding, Piece, is_cut_alike, on_cpu, state_for
from torchsal.seeds import derive_seed

# In a sharded state, these travel with the pieces as one tuple. ``torch.distributed.checkpoint``
# stores a tuple as it is, whereas of a dict it loads only the keys that are there already.
_WITH_THE_PIECES = ("shapes", "lags")


class Sharing(Progress):
    """The part of a rule that knows which ranks hold which synapses.

    Each rank holds a block of each layer: all of it, or one shard. A rule works on these blocks as
    if they were the layers, and its ``state`` describes them. Ranks that hold the same block are
    its *copies*, and must arrive at the same B. Counters and the seed are equal on all ranks.
    """

    #: Whether ``feedback`` is right for a block of a layer's rows or columns as it is for a layer.
    works_on_shards: ClassVar[bool] = False
    #: The keys of ``state`` that hold a list with a tensor in each layer's shape. Only these are
    #: kept when the layers are cut into other shards.
    synapse_state: ClassVar[tuple[str, ...]] = ()

    distributed: bool
    #: What each rank held when ``state`` was made. It is empty unless a layer was sharded.
    _holdings: Sequence[Holding] = ()
    #: The copies of each layer's block, by name. It is empty until they have been looked for.
    _copies: Mapping[str, Ranks] = MappingProxyType({})
    #: A sharded state that has been loaded, until there are layers to cut it for.
    _pieces: Sequence[Piece] = ()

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
        return self._copies.get(name, self.ranks)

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

    def seed_of(self, position: int) -> int:
        """Return the seed for this rank's part of a layer, which differs from shard to shard.

        Args:
            position: The layer's index in ``layers``.
        """
        block = self._holdings[self.ranks.index][position] if self._holdings else None
        return self.seed if block is None else derive_seed(self.seed, "shard", *block[0])

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the rule's progress, which loads with ``weights_only=True``.

        It holds neither the rule's options nor B, which is in the model's own ``state_dict``. If
        layers are sharded, every rank must call this, and each gets the state of all shards.
        """
        saved = super().state_dict()
        if self._holdings or self._pieces:
            del saved["state"]
            details = {key: saved.pop(key) for key in _WITH_THE_PIECES}
            saved["shards"] = details, copy.deepcopy(self._all_pieces())
        elif self.ranks.count > 1 and not self._shapes:
            saved["shards"] = None  # A distributed checkpoint can then be loaded before attach.
        return saved

    def _restore(self, saved: Mapping[str, Any], spare: Layers) -> Matched:
        pieces: Sequence[Piece] = ()
        if isinstance(saved, Mapping) and saved.get("shards"):
            details, pieces = saved["shards"]
            saved = {**saved, **details, "state": {}}
        matched = super()._restore(saved, spare)
        self._holdings, self._copies, self._pieces = (), {}, copy.deepcopy(pieces)
        return matched

    def _forget(self) -> None:
        super()._forget()
        self._holdings, self._copies, self._pieces = (), {}, ()

    def _shards_of(self, layers: Layers) -> Layers:
        return {name: shard_of(x) for name, x in layers.items()} if self._holdings else layers

    def _together(self) -> AbstractContextManager[None]:
        """Return a context for work on shards, which may fail on one rank alone."""
        return self.ranks.failing_together() if self._holdings else nullcontext()

    def _all_pieces(self) -> Sequence[Piece]:
        """Collect the state of each different holding, from the first rank that has it."""
        if self._pieces or not self._holdings:
            return self._pieces or [((), self.state)]
        ranks = self.ranks
        if ranks.count != len(self._holdings):
            raise RuntimeError(
                f"This {type(self).__name__} has only its own part of a state that is sharded over "
                f"{len(self._holdings)} ranks. Call rule.state_dict() on all of them, before the "
                "process group is destroyed."
            )
        own = self._holdings[ranks.index]
        piece = (own, on_cpu(self.state)) if self._holdings.index(own) == ranks.index else None
        return [each for each in ranks.gathered(piece) if each]

    def _follow_sharding(self, layers: Layers) -> None:
        """Find out who holds what, if that has changed, and fit the state to it. All ranks call."""
        has_shards = has_process_group() and any(is_sharded(x.feedback) for x in layers.values())
        if not (has_shards or self._holdings or self._pieces):
            return
        own = tuple(
            block_of(x.feedback) if is_sharded(x.feedback) else None for x in layers.values()
        )
        ranks = self.ranks
        if list(self._copies) == list(layers) and own == self._holdings[ranks.index]:
            return
        self._check_sharding(layers)
        holdings = ranks.gathered(own)
        if not (self._holdings and is_cut_alike(self._holdings, holdings)):
            self.state = state_for(holdings, ranks.index, self._all_pieces(), self.synapse_state)
        self._holdings, self._pieces = holdings if has_shards else (), ()
        self._copies = {
            name: ranks.with_same([held[at] for held in holdings])
            for at, name in enumerate(layers if has_shards else ())
        }

    def _check_sharding(self, layers: Layers) -> None:
        """Refuse a sharded layer that this rule cannot learn."""
        rule = type(self).__name__
        for name, layer in layers.items() if has_process_group() else ():
            require_shardable(name, layer)
            if is_sharded(layer.feedback) and not self.works_on_shards:
                raise NotImplementedError(
                    f"{rule} needs whole layers, and FSDP or tensor parallelism has sharded layer "
                    f"{name!r}. Use DistributedDataParallel, or a rule that works on shards, such "
                    "as SAL() or KP()."
                )
            if is_sharded(layer.feedback) and self.ranks != Ranks.current():
                raise ValueError(
                    f"Layer {name!r} is sharded, so {rule} needs all ranks to keep its B whole. "
                    "Leave distributed=False out."
                )

    @torch.no_grad()
    def _agree_with_other_ranks(self, layers: Layers, spare: Layers) -> None:
        """Take the seed from rank 0, and each block of B from the first of its copies."""
        self._check_sharding(layers)
        self._follow_sharding(layers)
        ranks = self.ranks
        if ranks.count == 1:
            return
        self.seed = ranks.first_value(self.seed)
        for layer in weights.with_values({**layers, **spare}).values():
            copies, feedback = ranks, shard_of(layer).feedback
            if is_sharded(layer.feedback):
                copies = ranks.with_same(ranks.gathered(block_of(layer.feedback)))
            feedback.copy_(copies.first_tensor(feedback))

    def _publish(self, layers: Layers) -> None:
        """Let the next pass see the Bs that have been written to shards. All ranks call."""
        for layer in layers.values() if self._holdings else ():
            sharding.gather_again(layer.feedback)
