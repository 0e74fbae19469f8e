"""What a sampling network is taught: a distribution over its visible neurons, or patterns."""

import numpy as np
from torch import Tensor

from torchsal.networks.arrays import finite_array
from torchsal.networks.sampling import states


class Target:
    def __init__(self, probabilities: Tensor, visible: int) -> None:
        states.check_listable(visible, "Teach the network with data= instead.")
        p = finite_array("target", probabilities)
        if p.shape != (2**visible,):
            raise ValueError(
                f"target needs one probability for each of the {2**visible} states of the "
                f"{visible} visible neurons, but has the shape {p.shape}. Patterns go in data=."
            )
        if p.min() < 0 or abs(p.sum() - 1) > 1e-3:
            raise ValueError(
                f"target must hold probabilities that sum to 1, but its least is {p.min():g} and "
                f"its sum {p.sum():g}."
            )
        self.p, self.visible = p / p.sum(), visible
        self.coactivity = states.coactivity(self.p)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return states.states_of(generator.choice(len(self.p), count, p=self.p), self.visible)


class Patterns:
    def __init__(self, data: Tensor, visible: int) -> None:
        self.patterns = patterns = finite_array("data", data)
        if patterns.ndim != 2 or patterns.shape[1] != visible or not len(patterns):
            raise ValueError(
                f"data needs the shape (patterns, {visible}), with a column for each visible "
                f"neuron, but has {patterns.shape}."
            )
        if not np.isin(patterns, (0, 1)).all():
            raise ValueError("data must hold only zeros and ones. Threshold it, as in data > 0.5.")
        self.coactivity = patterns.T @ patterns / len(patterns)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        if count >= len(self.patterns):
            return self.patterns
        return self.patterns[generator.choice(len(self.patterns), count, replace=False)]
