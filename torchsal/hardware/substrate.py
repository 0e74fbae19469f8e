"""How a chip's neurons and synapses differ from ideal ones."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import singledispatch
from typing import Any, Self, TypeVar

from torchsal.checks import in_range, one_of, whole_number
from torchsal.hardware.presets import PRESETS

Model = TypeVar("Model")

NEURONS = ("glm", "lif")
#: The fields that change how neurons and PSPs run in time, and so cannot be folded into weights.
TIMING = ("tau_ref", "psp", "delay", "neuron")
_SPREADS = ("gain", "synapse", "offset", "sensor", "update", "drift", "tau_ref", "psp")
_LARGEST_SPREAD = 100
# A float32 resolves no finer grid.
_MOST_BITS = 24
_LONGEST_DELAY = 255


@dataclass(frozen=True, kw_only=True, repr=False)
class Substrate:
    """A model of imperfect hardware. All defaults are ideal.

    A *spread* is the standard deviation of a fixed log-normal factor of mean 1. The factors follow
    from the seed, and are never stored.

    Args:
        gain: the spread by which each neuron scales its synaptic input.
        synapse: the spread by which each synapse, in each direction, scales its weight.
        offset: the standard deviation of what each spiking neuron adds to its potential.
        sensor: the spread of each synapse's two sensors, for causal and for acausal pairs.
        update: the spread by which each plastic synapse scales its updates.
        bits: weights lie on a grid of 2^bits − 1 levels, whose ends are ± a layer's largest.
        drift: the spread by which the synapses' factors wander between phases.
        drift_phases: the phases after which that wandering has lost its memory.
        tau_ref: the spread of each neuron's refractory time.
        psp: the spread of the length of the PSPs that each neuron sends.
        delay: each synapse is late by a fixed number of steps, from 0 to this.
        neuron: "glm", or "lif" for a leaky integrate-and-fire neuron in noise.
        seed: which chip of this kind it is.

    >>> Substrate(gain=0.2, bits=6)
    Substrate(gain=0.2, bits=6)
    """

    gain: float = 0.0
    synapse: float = 0.0
    offset: float = 0.0
    sensor: float = 0.0
    update: float = 0.0
    bits: int | None = None
    drift: float = 0.0
    drift_phases: int = 20
    tau_ref: float = 0.0
    psp: float = 0.0
    delay: int = 0
    neuron: str = "glm"
    seed: int = 0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: in_range(f"The substrate's {name}", getattr(self, name), 0, _LARGEST_SPREAD)
            for name in _SPREADS
        }
        checked["neuron"] = one_of("The substrate's neuron", self.neuron, NEURONS)
        checked["seed"] = whole_number("The substrate's seed", self.seed, 0, 2**64)
        checked["delay"] = whole_number("The substrate's delay", self.delay, 0, _LONGEST_DELAY)
        checked["drift_phases"] = whole_number("drift_phases", self.drift_phases, 1, 2**64)
        if self.bits is not None:
            checked["bits"] = whole_number("The substrate's bits", self.bits, 2, _MOST_BITS)
        vars(self).update(checked)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """A model of "brainscales-2" or "dynap-se2".

        ``torchsal.hardware.PRESETS`` gives each one's source, and says which values are assumed.

        >>> Substrate.preset("BrainScaleS-2", seed=1).bits
        6
        """
        names = {_letters(each): each for each in PRESETS}
        preset = PRESETS[one_of("The preset", names.get(_letters(name), name), tuple(PRESETS))]
        return cls(**preset.sourced | preset.assumed | changes)

    @property
    def imperfections(self) -> list[str]:
        """The names of the fields that are not ideal."""
        return [name for name in self._changed() if name not in ("seed", "drift_phases")]

    @property
    def is_ideal(self) -> bool:
        return not self.imperfections

    def has(self, names: Collection[str]) -> bool:
        """Whether any of these fields is not ideal."""
        return any(name in names for name in self.imperfections)

    def refuse(self, names: Collection[str], who: str, remedy: str = "") -> None:
        """Raise if any of these fields, which ``who`` cannot honour, is not ideal."""
        if found := [f"{k}={getattr(self, k)!r}" for k in self.imperfections if k in names]:
            raise ValueError(
                f"{who} cannot honour the substrate's {' and '.join(found)}. Leave "
                f"{'those' if len(found) > 1 else 'that'} out of the Substrate"
                f"{remedy and ', or ' + remedy}."
            )

    def apply(self, model: Model) -> Model:
        """Put each weight that has a B on this substrate, in place, and return the model.

        It then computes with the effective W, and returns errors through the effective B.
        ``.weight`` and ``.feedback`` stay the stored numbers. The ideal substrate undoes this.
        """
        place(model, self)
        return model

    def __repr__(self) -> str:
        return f"Substrate({', '.join(f'{k}={getattr(self, k)!r}' for k in self._changed())})"

    def _changed(self) -> list[str]:
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]


def _letters(name: object) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


@singledispatch
def place(model: object, substrate: Substrate) -> None:
    """What :meth:`Substrate.apply` does. The packages above this one register their models."""
    raise TypeError(
        f"A substrate is applied to a model or a layer, not to a {type(model).__name__}. The "
        "engine's Network takes substrate= as an argument."
    )


def check_substrate(substrate: object) -> Substrate | None:
    """Return None for the ideal substrate, which must cost nothing."""
    if not isinstance(substrate, Substrate | None):
        raise TypeError(f"substrate must be a torchsal.Substrate or None, but is {substrate!r}.")
    return None if substrate is None or substrate.is_ideal else substrate
