"""One scale for all the images of a data set that have more than 8 bits."""

from dataclasses import dataclass, field

import numpy as np

_LEVELS = 2**16
# The usual values of white: in floats, and in 8 to 16 bits.
_WHITES = (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
# Values fill the range of 16 bits if their upper 8 bits take this many levels.
_ENOUGH_LEVELS = 128


@dataclass
class Levels:
    """The range of some images' values, and which of the 16-bit levels they use."""

    low: float = np.inf
    high: float = -np.inf
    #: None once there is a value that is no 16-bit level.
    used: np.ndarray | None = field(default_factory=lambda: np.zeros(_LEVELS, bool))

    @classmethod
    def of(cls, values: np.ndarray) -> "Levels":
        if np.isnan(values).all():
            raise ValueError("none of its pixels is a finite number")
        levels = cls(float(np.nanmin(values)), float(np.nanmax(values)))
        if values.dtype.kind == "f" or levels.low < 0 or levels.high >= _LEVELS:
            levels.used = None
        elif levels.used is not None:
            levels.used[values] = True
        return levels

    def __or__(self, other: "Levels") -> "Levels":
        used = None if self.used is None or other.used is None else self.used | other.used
        return Levels(min(self.low, other.low), max(self.high, other.high), used)

    @property
    def survive_8_bits(self) -> bool:
        """Whether the images were only widened from 8 bits, so that those hold all levels."""
        return self.used is not None and not (np.flatnonzero(self.used) % 257).any()

    @property
    def fill_16_bits(self) -> bool:
        """Whether they spread over the range of 16 bits, which is then their scale."""
        if self.used is None or self.high < _LEVELS / 2:
            return False
        used = np.flatnonzero(self.used)
        return len(np.unique(used >> 8)) >= min(len(used), _ENOUGH_LEVELS)

    def black_and_white(self, is_alone: bool) -> tuple[float, float]:
        """Return the values that become 0 and 255.

        Images that are alone in their data set are stretched. Beside another kind they keep their
        brightness, and white is the next usual one, such as 1 for floats or 4,095 for 12 bits.
        """
        if self.fill_16_bits:
            return 0, _LEVELS - 1
        if is_alone and self.high > self.low:
            return self.low, self.high
        return min(self.low, 0), next((x for x in _WHITES if x >= self.high), self.high)
