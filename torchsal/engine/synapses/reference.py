"""The definition of ``synapses``, on any device. No pass changes its arguments.

Each reuses its own scratch tensors, since on a CPU fresh memory costs more than a product.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.engine.synapses import TINY


def locate(rows: Tensor, columns: Tensor, size: int) -> list[Tensor]:
    """Return the ``places`` of some tiles among ``size`` entries, in the backend's own form.

    A slot's entry is the sum of its row's and its column's offset. Those are int64, as ``(tiles,
    rows)`` and ``(tiles, columns)``. A slot is empty if that sum is far out of range.
    """
    return [(rows[:, :, None] + columns[:, None, :]).abs_().clamp_(max=size)]


def cut(entries: Tensor, places: list[Tensor]) -> Tensor:
    """Return the entries as tiles. After them comes a spare 0, which the empty slots get."""
    (indices,) = places
    return entries.index_select(0, indices.view(-1)).view(indices.shape)


def join(tiles: Tensor, places: list[Tensor], size: int) -> Tensor:
    """Undo :func:`cut`, into ``size`` entries without the spare one."""
    (indices,) = places
    return tiles.new_empty(size + 1).scatter_(0, indices.view(-1), tiles.flatten())[:size]


def even_out(
    feedback: Tensor,
    present: Tensor,
    neurons: Tensor,
    synapses: Tensor,
    smallest: float,
    largest: float,
    outlying: float,
    signs: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Give each synapse a scale of about ±1/√|B|, with B in units of its tile's rms.

    Args:
        feedback: B.
        present: 1 where there is a synapse, and otherwise 0.
        neurons: True where there is a neuron.
        synapses: Their number in each tile.
        smallest: What is added to each B², so that no scale is infinite.
        largest: No (scale · B)² is left at more than this many times their mean.
        outlying: The same for the sum of those over one neuron's synapses.
        signs: Those of the scales, which all tiles share.

    Returns:
        The scales, their inverses, and each neuron's sum of the squared inverses. An inverse is 0
        where there is no synapse.
    """
    synapses, sides = synapses[:, None, None], neurons.split(feedback.shape[:0:-1], dim=1)
    squares = feedback.square()
    squares.div_(squares.sum((1, 2), keepdim=True) / synapses).nan_to_num_(0, 0)
    # From here on, these are the squares of the scales, and of the weights times the scales.
    factors = (squares + smallest).rsqrt_()
    squares.mul_(factors)
    most = largest * squares.sum((1, 2), keepdim=True) / synapses + TINY
    excess = squares.div(most).clamp_(min=1)
    factors.div_(excess), squares.div_(excess)
    for dim, side in enumerate(sides, start=1):
        own = squares.sum(dim, keepdim=True)
        usual = own.sum((1, 2), keepdim=True) / side.sum(1)[:, None, None]
        factors.div_((own / (outlying * usual + TINY)).clamp_(min=1))
    scales = factors.sqrt_().mul_(signs)
    inverses = torch.div(present, scales, out=excess)
    return scales, inverses, _by_neuron(torch.square(inverses, out=squares))


def summarise(
    values: Tensor, scales: Tensor, start: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Describe values · scales in units of each tile's peak, in which no square leaves float32.

    Returns:
        That peak, which is the largest absolute entry but never quite 0. The largest singular
        value, by power iterations from ``start``. Each neuron's sum, and its sum of squares.
    """
    scaled = values * scales
    peak = torch.maximum(scaled.amax((1, 2)), -scaled.amin((1, 2)))
    unit = scaled.div_(peak.clamp_(min=torch.finfo(peak.dtype).tiny)[:, None, None])
    vector = start.expand(len(unit), 1, -1)
    for _ in range(iterations):
        vector = F.normalize(vector, dim=2).bmm(unit.mT).bmm(unit)
    singular = torch.linalg.vector_norm(vector, dim=(1, 2)).sqrt_()
    return peak, singular, _by_neuron(unit), _by_neuron(unit.square_())


def orient(
    weight: Tensor, feedback: Tensor, scales: Tensor, gains: Tensor, flips: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the weights onto the rows and those onto the columns, times gain · scale.

    ``gains`` and ``flips`` have a value for each tile. W leads to the rows, unless its flip is 1.
    """
    factors = scales * gains[:, None, None]
    forward, backward = weight * factors, factors.mul_(feedback)
    if flips is None:
        return forward, backward
    flips = flips[:, None, None]  # Torch's where() takes three times as long as lerp().
    return forward.lerp(backward, flips), backward.lerp_(forward, flips)


def halves(g: Tensor, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Combine the two runs of ``g``, which is ``(tiles, 2, rows, columns)``.

    Returns:
        Their sum and their difference, times each tile's factor. Each tile's sum of the squared
        differences, without that factor.
    """
    (first, second), factors = g.unbind(1), factors[:, None, None]
    difference = first - second
    squares = _square_sums(difference)
    return (first + second).mul_(factors), difference.mul_(factors), squares


def gap_sums(
    g: Tensor, difference: Tensor, to_gap: Tensor, feedback: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gap g · to_gap, and five sums of squares for each tile, as ``(5, tiles)``.

    They are those of the gap, of difference · to_gap, of B in each tile's unit, of to_gap, and of
    to_gap².
    """
    scratch = difference * to_gap
    noise = _square_sums(scratch)
    size = _square_sums(torch.mul(feedback, unit[:, None, None], out=scratch))
    weights = torch.square(to_gap, out=scratch).sum((1, 2)), _square_sums(scratch)
    gap = torch.mul(g, to_gap, out=scratch)
    return gap, torch.stack([_square_sums(gap), noise, size, *weights])


def square_sums(values: Tensor, unit: Tensor) -> Tensor:
    """Return each tile's sum of (unit · values)², with a unit for each tile."""
    return _square_sums(values * unit[:, None, None])


def _by_neuron(values: Tensor) -> Tensor:
    return torch.cat([values.sum(1), values.sum(2)], dim=1)


def _square_sums(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=(1, 2)).square_()
