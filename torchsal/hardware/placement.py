"""A weight's place on a substrate: the draws for its parts, and the numbers that then act.

All draws are made on the CPU from the substrate's seed and fixed keys. Stored models rely on that,
so neither the keys nor the order of the draws may change.
"""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchsal.hardware.substrate import Substrate
from torchsal.seeds import log_normal, seeded_generator

FORMAT = 1
# A constant size, for tools that copy or average state dicts entry by entry.
_STORED_BYTES = 640
_IDEAL = Substrate()


def on_grid(weights: Tensor, bits: int | None, generator: torch.Generator | None = None) -> Tensor:
    """Round to 2^bits − 1 levels between ± the largest weight.

    With a generator, round up or down at random, so that a small update holds on average.

    >>> on_grid(torch.tensor([-0.9, 0.2, 0.7]), bits=3)
    tensor([-0.9000,  0.3000,  0.6000])
    """
    if bits is None or not weights.numel():
        return weights
    wide = weights.to(torch.promote_types(weights.dtype, torch.float32))
    top = 2 ** (bits - 1) - 1
    step = (wide.abs().amax() / top).clamp(min=torch.finfo(wide.dtype).tiny)
    if generator is None:
        return ((wide / step).round() * step).to(weights.dtype)
    draws = torch.rand(wide.shape, generator=generator, dtype=torch.float32, device="cpu")
    levels = (wide / step + draws.to(wide.device)).floor().clamp(-top, top)
    return (levels * step).to(weights.dtype)


class Layout(NamedTuple):
    """Which neurons each entry of a weight joins.

    Attributes:
        shape: The weight's shape.
        matrix: The same entries as ``(groups, rows, columns)``.
        kernel: How many neighbouring columns belong to one neuron: a convolution's kernel size.
        rows_are_inputs: Whether the weight is stored transposed.
    """

    shape: tuple[int, ...]
    matrix: tuple[int, int, int]
    kernel: int
    rows_are_inputs: bool

    @classmethod
    def of_matrix(cls, outputs: int, inputs: int) -> "Layout":
        """Return the layout of a plain fully connected weight."""
        return cls((outputs, inputs), (1, outputs, inputs), 1, False)


class Placement:
    """One weight's place on a substrate, and with it the draws for its neurons and synapses.

    The layer's products, every simulation and ``alignment`` all take their factors from here. A
    ``direction`` is "forward" for W and "backward" for B.

    Attributes:
        substrate: The hardware.
        number: The weight's position among those that the substrate was applied to. Each number
            has its own draws.
        layout: Which neurons the weight joins.
        age: How many phases the weight has had here, which ``drift`` goes by.
        offsets: What each output neuron adds to its potential.
    """

    def __init__(self, substrate: Substrate, number: int, layout: Layout, age: int = 0) -> None:
        self.substrate, self.number, self.layout, self.age = substrate, number, layout, age
        self.offsets = self.neurons("offset", "rows")
        # The factors are drawn now, since the first pass may be a compiled one, which cannot draw.
        self._factors: dict[str, Tensor] = {}
        self._moved: dict[str, Tensor] = {}
        if substrate.update:
            self._factors["update"] = self._spread("update", layout.shape)
        self._draw_weights()

    def effective(self, stored: Tensor, direction: str) -> Tensor:
        """Return W or B as it acts: on its grid, times its factors, and detached from autograd."""
        values = on_grid(stored.detach(), self.substrate.bits)
        if direction not in self._factors:
            return values
        return values * self._like(direction, values)

    def sensors(self) -> Tensor:
        """Draw the factors of the causal and of the acausal sensors, along a first dimension."""
        return self._spread("sensor", (2, *self.layout.shape))

    def factors(self, direction: str) -> Tensor:
        """Return each synapse's own factor times its receiver's gain, in the weight's shape."""
        return self._factors.get(direction, torch.ones((), device="cpu").expand(self.layout.shape))

    def taken(self, update: Tensor) -> Tensor:
        """Return an update as the plastic synapses take it, each with its own factor."""
        if not self.substrate.update:
            return update
        return update * self._like("update", update).view(update.shape)

    def stored(self, feedback: Tensor, *keys: int) -> Tensor:
        """Round an updated B to its grid, at random. ``keys`` tell one update from another."""
        generator = self._generator("rounding", self.age, *keys)
        return on_grid(feedback, self.substrate.bits, generator)

    def count_phase(self) -> None:
        """Let one phase pass, in which the synapses' factors drift."""
        self.age += 1
        if self.substrate.drift:
            self._draw_weights()

    def neurons(self, field: str, side: str) -> Tensor:
        """Draw a value for each neuron of the "rows" or the "columns", group by group."""
        groups, rows, columns = self.layout.matrix
        count = groups * (rows if side == "rows" else columns // self.layout.kernel)
        if field == "offset":
            return self.substrate.offset * self._normal([count], side, field)
        return self._spread(field, [count], side)

    def by_synapse(self, field: str, side: str) -> Tensor:
        """Give each synapse the value of its neuron on that side, in the weight's shape."""
        groups, rows, columns = self.layout.matrix
        values = self.neurons(field, side)
        if side == "rows":
            values = values.view(groups, rows, 1)
        else:
            values = values.repeat_interleave(self.layout.kernel).view(groups, 1, columns)
        return values.expand(self.layout.matrix).reshape(self.layout.shape)

    def delays(self, direction: str) -> Tensor:
        """Draw each synapse's delay in steps, in the weight's shape."""
        if not self.substrate.delay:
            return torch.zeros((), dtype=torch.uint8, device="cpu").expand(self.layout.shape)
        end, generator = self.substrate.delay + 1, self._generator(direction, "delay")
        return torch.randint(end, self.layout.shape, generator=generator, device="cpu").byte()

    def to_tensor(self) -> Tensor:
        """Encode the placement as JSON in bytes, since some checkpoints hold only tensors."""
        entry = {"format": FORMAT, "number": self.number, "age": self.age}
        text = json.dumps(entry | {"substrate": dataclasses.asdict(self.substrate)})
        padded = text.ljust(_STORED_BYTES).encode()
        return torch.tensor(list(padded), dtype=torch.uint8, device="cpu")

    @classmethod
    def from_tensor(cls, stored: Tensor, layout: Layout) -> "Placement":
        """Undo :meth:`to_tensor`."""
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

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("substrate", "number", "layout", "age")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Placement.__init__(self, **state)

    def _draw_weights(self) -> None:
        if not self.substrate.has(("gain", "synapse", "drift")) or not math.prod(self.layout.shape):
            return
        receivers = ("columns", "rows") if self.layout.rows_are_inputs else ("rows", "columns")
        for direction, side in zip(("forward", "backward"), receivers, strict=True):
            own = self._spread("synapse", self.layout.shape, direction) * self._drift(direction)
            self._factors[direction] = own * self.by_synapse("gain", side)
            self._moved.pop(direction, None)

    def _drift(self, direction: str) -> Tensor | float:
        """Draw the factors by which the synapses have wandered at this age.

        They follow a smooth path through independent draws, one for every ``drift_phases``. Any age
        can then be drawn without the ones before it, and the spread stays the same on the way.
        """
        drift, shape = self.substrate.drift, self.layout.shape
        if not drift or not self.age:
            return 1.0
        leg, along = divmod(self.age, self.substrate.drift_phases)
        turn = math.pi / 2 * along / self.substrate.drift_phases
        ahead = self._normal(shape, direction, "drift", leg + 1)
        if not leg:
            return log_normal(ahead, drift * math.sin(turn))
        behind = self._normal(shape, direction, "drift", leg)
        return log_normal(behind * math.cos(turn) + ahead * math.sin(turn), drift)

    def _spread(self, field: str, shape: Sequence[int], *keys: str) -> Tensor:
        """Draw the factors for a field. Ideal ones take no memory, and must not be written to."""
        if spread := getattr(self.substrate, field):
            return log_normal(self._normal(shape, *keys, field), spread)
        return torch.ones((), dtype=torch.float32, device="cpu").expand(tuple(shape))

    def _normal(self, shape: Sequence[int], *keys: int | str) -> Tensor:
        generator = self._generator(*keys)
        return torch.randn(tuple(shape), generator=generator, dtype=torch.float32, device="cpu")

    def _generator(self, *keys: int | str) -> torch.Generator:
        seed = self.substrate.seed
        return seeded_generator("cpu", seed, "substrate", "layer", self.number, *keys)

    def _like(self, name: str, values: Tensor) -> Tensor:
        """Return these factors on the device and in the dtype of ``values``, moving them once."""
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
        """Which neurons the module's weight joins."""
        raise NotImplementedError

    def place(self, placement: Placement | None) -> None:
        """Put the module's weight on a substrate, as ``Substrate.apply`` does.

        Args:
            placement: Its place there, or None for ideal hardware.
        """
        vars(self).pop("placement", None)
        if placement:
            vars(self)["placement"] = placement
