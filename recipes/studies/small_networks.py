"""SAL in a batch of networks of a few neurons, for the studies."""

import torch
from torch import Tensor

from torchsal import progress
from torchsal.engine import Network, simulate
from torchsal.neuron import PSP, RectPSP
from torchsal.seeds import derive_seed


def weight_course(
    weights: Tensor,
    biases: Tensor,
    rates: Tensor,
    *,
    tau_ref: int,
    updates: int,
    steps: int,
    seed: int,
    signs: Tensor | None = None,
    senders: list[int] | None = None,
    psp: PSP = RectPSP(),
) -> Tensor:
    """Apply ΔW = rates·τ·G again and again. Returns W as ``(updates + 1, batch, post, pre)``.

    ``rates`` is each synapse's learning rate. With ``signs``, each sender's weights keep its sign.
    ``senders`` names, for each neuron, the one whose spikes time the plasticity of its synapses.
    """
    course, state = [weights], None
    for update in progress.over(range(updates), f"{updates:,} updates"):
        network = Network([biases.expand(len(weights), -1)], {(0, 0): course[-1]}, tau_ref, psp)
        own_seed = derive_seed(seed, update)
        activity = simulate(network, steps, pairs=[(0, 0)], state=state, seed=own_seed)
        g = activity.g[0, 0][:, 0, :, senders or slice(None)]
        state, new = activity.state, course[-1] + rates * tau_ref * g
        course.append(new if signs is None else signs * (signs * new).clamp(min=0))
    return torch.stack(course)
