import torch

from torchsal import TriangularWindow
from torchsal.engine import Network, simulate


def run(device, **options):
    network = Network([torch.zeros(1, n, device=device) for n in (3, 2)], {}, tau_ref=2)
    state = torch.zeros(1, 1, 2, 5, device=device)
    simulate(network, 1, window=TriangularWindow(), state=state, backend="triton", **options)


def usual(device):
    run(device, pairs=[(1, 0)])


def others(device):
    run(device)
    run(device, pairs=[(1, 0)], apart=True)
