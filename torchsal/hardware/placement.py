"""A weight's place on a substrate: from its stored numbers to those that act."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchsal.hardware.mismatch import Site, on_grid
from torchsal.hardware.substrate import Substrate

FORMAT = 1
# A constant size, for tools that copy or average state dicts entry by entry.
_STORED_BYTES = 640
_IDEAL = Substrate()


class Layout(NamedTuple):
    """Which neurons each entry of a weight joins."""

    shape: tuple[int, ...]
    #: ``(groups, rows, columns)``, as the layer's ``matrix_shape``.
    matrix: tuple[int, int, int]
    #: How many columns in a row belong to one neuron: the size of a convolution's kernel.
    kernel: int
    rows_are_inputs: bool


class Placement:
    """What the products, the simulation and ``alignment`` know of a layer's hardware.

    Attributes:
        number: the layer's position among those that the substrate was applied to.
        age: the phases that the layer has had here, which ``drift`` goes by.
    """

    def __init__(self, substrate: Substrate, number: int, layout: Layout, age: int = 0) -> None:
        self.substrate, self.number, self.layout, self.age = substrate, number, layout, age
        self._draw()

    @property
    def site(self) -> Site:
        return Site(self.substrate, ("layer", self.number))

    @property
    def offsets(self) -> Tensor:
        """Those of the output neurons."""
        return self._offsets

    def effective(self, stored: Tensor, direction: str) -> Tensor:
        """W ("forward") or B ("backward") as it acts, without history."""
        values = self.rounded(stored.detach())
        if direction not in self._factors:
            return values
        return values * self._like(direction, values)

    def rounded(self, stored: Tensor) -> Tensor:
        return on_grid(stored, self.substrate.bits)

    def sensors(self) -> Tensor:
        """The factors of the causal and of the acausal sensors, along a first dimension."""
        return self.site.sensors(self.layout.shape)

    def factors(self, direction: str) -> Tensor:
        return self._factors.get(direction, torch.ones((), device="cpu").expand(self.layout.shape))

    def taken(self, update: Tensor) -> Tensor:
        """What the feedback synapses make of an update that they are given."""
        if not self.substrate.update:
            return update
        return update * self._like("update", update).view(update.shape)

    def stored(self, feedback: Tensor, *keys: int) -> Tensor:
        """An updated B, rounded to its grid at random. ``keys`` tell one update from another."""
        generator = self.site.generator("rounding", self.age, *keys)
        return on_grid(feedback, self.substrate.bits, generator)

    def count_phase(self) -> None:
        self.age += 1
        if self.substrate.drift:
            self._draw_weights()

    def neurons(self, field: str, side: str) -> Tensor:
        """A factor or offset for each neuron of the "rows" or the "columns", group by group."""
        groups, rows, columns = self.layout.matrix
        count = groups * (rows if side == "rows" else columns // self.layout.kernel)
        site = self.site.at(side)
        return site.offsets([count]) if field == "offset" else site.factors(field, [count])

    def by_synapse(self, field: str, side: str) -> Tensor:
        """The same, for each synapse of those neurons, in the weight's shape."""
        groups, rows, columns = self.layout.matrix
        values = self.neurons(field, side)
        if side == "rows":
            values = values.view(groups, rows, 1)
        else:
            values = values.repeat_interleave(self.layout.kernel).view(groups, 1, columns)
        return values.expand(self.layout.matrix).reshape(self.layout.shape)

    def delays(self, direction: str) -> Tensor:
        return self.site.at(direction).delays(self.layout.shape)

    def to_tensor(self) -> Tensor:
        """JSON in bytes, since some formats of checkpoints hold nothing but tensors."""
        entry = {"format": FORMAT, "number": self.number, "age": self.age}
        text = json.dumps(entry | {"substrate": dataclasses.asdict(self.substrate)})
        return torch.tensor(
            list(text.ljust(_STORED_BYTES).encode()), dtype=torch.uint8, device="cpu"
        )

    @classmethod
    def from_tensor(cls, stored: Tensor, layout: Layout) -> "Placement":
        try:
            entry = json.loads(bytes(stored.cpu().long().tolist()))
            if (version := entry["format"]) <= FORMAT:
                return cls(Substrate(**entry["substrate"]), entry["number"], layout, entry["age"])
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                "The checkpoint's substrate is damaged. Delete its keys that end in '_substrate', "
                "load it, and apply the substrate again."
            ) from error
        raise ValueError(
            f"The checkpoint's substrate has format {version}, and this torchsal reads formats up "
            f"to {FORMAT}. Upgrade torchsal."
        )

    def __copy__(self) -> "Placement":
        twin = object.__new__(Placement)
        vars(twin).update(vars(self), _factors=dict(self._factors), _moved=dict(self._moved))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if not key.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._draw()

    def _draw(self) -> None:
        # Ahead of the first pass, which may be a compiled one.
        self._factors: dict[str, Tensor] = {}
        self._moved: dict[str, Tensor] = {}
        self._offsets = self.neurons("offset", "rows")
        if self.substrate.update:
            self._factors["update"] = self.site.factors("update", self.layout.shape)
        self._draw_weights()

    def _draw_weights(self) -> None:
        if not self.substrate.has(("gain", "synapse", "drift")) or not math.prod(self.layout.shape):
            return
        receivers = ("columns", "rows") if self.layout.rows_are_inputs else ("rows", "columns")
        for direction, side in zip(("forward", "backward"), receivers, strict=True):
            own = self.site.at(direction).synapses(self.layout.shape, self.age)
            self._factors[direction] = own * self.by_synapse("gain", side)
            self._moved.pop(direction, None)

    def _like(self, name: str, values: Tensor) -> Tensor:
        if is_compiling():
            return self._factors[name].to(values.device, values.dtype)
        moved = self._moved.get(name)
        if moved is None or moved.device != values.device or moved.dtype != values.dtype:
            moved = self._moved[name] = self._factors[name].to(values.device, values.dtype)
        return moved


class Placed:
    """A module whose weights can be put on a substrate."""

    #: Where it lies on a substrate that is not ideal.
    placement: Placement | None = None

    @property
    def substrate(self) -> Substrate:
        """The hardware that it computes on."""
        return self.placement.substrate if self.placement else _IDEAL

    @property
    def layout(self) -> Layout:
        raise NotImplementedError

    def place(self, placement: Placement | None) -> None:
        vars(self).pop("placement", None)
        if placement:
            vars(self)["placement"] = placement
