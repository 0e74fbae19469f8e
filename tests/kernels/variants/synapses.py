"""Each pass over the synapses has one variant."""

import torch

from torchsal.engine.synapses import LONG, SHORT, load_passes
from torchsal.rules.sal.constants import CONSTANTS


def usual(device):
    passes = load_passes("triton", device, (SHORT, LONG))
    tile, one = torch.ones(1, SHORT, LONG, device=device), torch.ones(1, device=device)
    offsets = [torch.arange(side, device=device)[None] for side in (SHORT, LONG)]
    neurons = torch.ones(1, LONG + SHORT, dtype=torch.bool, device=device)
    places = passes.locate(*offsets, SHORT + LONG - 1)
    passes.join(passes.cut(tile.flatten(), places), places, SHORT + LONG - 1)
    passes.even_out(tile, tile, neurons, one, 0.2, 10.0, 1.3, tile[0])
    passes.summarise(tile, tile, tile[0, 0], CONSTANTS.iterations)
    passes.orient(tile, tile, tile, one, None)
    passes.halves(torch.stack([tile, tile], dim=1), one)
    passes.gap_sums(tile, tile, tile, tile, one)
    passes.square_sums(tile, one)


def others(device):
    pass
