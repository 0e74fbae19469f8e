"""Alignment as a TorchMetrics metric. It has its own module, since TorchMetrics loads slowly."""

import copy
from dataclasses import astuple, fields
from typing import Any, Self

import torch
from torch import Tensor
from torchmetrics import Metric

from torchsal.engine.memory import upload
from torchsal.metrics import LayerAlignment, layer_alignments
from torchsal.nn.layers.finding import Target, require_layers

_QUANTITIES = [field.name for field in fields(LayerAlignment)]


class AlignmentMetric(Metric):
    """The mean of :func:`~torchsal.alignment` over the calls of :meth:`update`, and over ranks.

    Args:
        target: A model, a layer, or a list or dict of them. They do not become submodules.
        **kwargs: The options of ``torchmetrics.Metric``.

    Example:
        >>> from torchsal.nn import Reciprocal
        >>> metric = AlignmentMetric({"fc": Reciprocal(4, 3)})
        >>> metric.update()
        >>> list(metric.compute())
        ['angle/fc', 'sign_agreement/fc', 'norm_ratio/fc']
    """

    is_differentiable = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, target: Target, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.layers = require_layers(target)  # a plain dict, so they do not become submodules
        shape = (len(self.layers), len(_QUANTITIES))
        self.add_state("total", torch.zeros(shape), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A clone watches the same layers, unless it is copied along with a model that has them."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        state = self.__getstate__()
        layers = {name: memo.get(id(layer), layer) for name, layer in state.pop("layers").items()}
        twin.__setstate__(copy.deepcopy(state, memo) | {"layers": layers})
        return twin

    def update(self, *args: Any, **kwargs: Any) -> None:
        """Measure the layers as they are now.

        Args:
            *args: Ignored, so that the metric fits into a ``MetricCollection``.
            **kwargs: Ignored as well.
        """
        rows = [astuple(each) for each in layer_alignments(self.layers).values()]
        measured = torch.tensor(rows, dtype=self.total.dtype, device="cpu")
        self.total += upload(measured, self.total.device)
        self.count += 1

    def compute(self) -> dict[str, Tensor]:
        """Average the measurements so far.

        Returns:
            Scalars under ``angle/<layer>``, ``sign_agreement/<layer>`` and ``norm_ratio/<layer>``.
        """
        means = self.total / self.count
        return {
            f"{quantity}/{name}": means[row, column]
            for column, quantity in enumerate(_QUANTITIES)
            for row, name in enumerate(self.layers)
        }
