"""Spike-based alignment learning, by the paper's protocol."""

import torch
from torch import Tensor

from torchsal import progress
from torchsal.checks import positive, whole_number
from torchsal.engine import Network, simulate
from torchsal.engine.backend import backend_name
from torchsal.neuron import PSP, ExpWindow, RectPSP, Window
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target
from torchsal.rules.core.base import Layers
from torchsal.rules.core.weights import as_stored, as_taken, check_feedback, varied, widened
from torchsal.rules.sal.local.simulated import placed_chain
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.seeds import derive_seed

# Threads want a few long replicas, matrix products many. The count must not depend on the
# number of threads, or B would.
_MOST_REPLICAS = {"numba": 8, "torch": 256}
_SHORTEST_RUN_REFRACTORY_TIMES = 20
# The share of its time that a silent population is on, or a saturated one off.
_EXTREME_ACTIVITY = 0.01


class PaperSAL(SpikeTimingRule):
    """SAL as Gierlich et al. (arXiv:2503.02642) ran it in deep networks. Also ``SAL.paper()``.

    Consecutive fully connected layers form one chain of spiking populations, with the layers' own
    biases and 0 for the lowest. Each update adds ``lr`` · τ · G to B. Convolutions are left out.
    On a substrate it takes the sensors at their word, with no baseline.

    Args:
        steps: the simulated steps of one phase, shared among its updates.
        every: the paper runs a phase for each epoch, which is 782 batches of CIFAR-10.
        variation: the spread of a fixed factor, of mean 1, on each synapse's update.
    """

    def __init__(
        self,
        *,
        every: int = 782,
        steps: int = 320_000,
        updates: int = 5,
        lr: float = 0.4,
        tau_ref: int = 10,
        psp: PSP = RectPSP(),
        window: Window = ExpWindow(),
        variation: float = 0.0,
        seed: int | None = None,
        backend: str | None = None,
        distributed: bool = True,
    ) -> None:
        self.steps = whole_number("steps", steps, minimum=1)
        self.updates = whole_number("updates", updates, minimum=1)
        self.lr = positive("lr", lr)
        super().__init__(
            tau_ref=tau_ref,
            psp=psp,
            window=window,
            backend=backend,
            variation=variation,
            every=every,
            seed=seed,
            distributed=distributed,
        )

    def select(self, target: Target) -> dict[str, ReciprocalLayer]:
        layers = super().select(target)
        dense = {name: layer for name, layer in layers.items() if layer.feedback.ndim == 2}
        if not dense:
            raise ValueError(
                "SAL.paper() needs fully connected layers, and the target has only convolutions. "
                "Use SAL(), which aligns those too."
            )
        if left_out := [name for name in layers if name not in dense]:
            has_stacks = any(not hasattr(layers[name].home[0], "kernel_size") for name in left_out)
            kinds = "convolutions" + " or stacks of matrices" * has_stacks
            self.warn_once(
                "convolutions",
                f"SAL.paper() does not align {kinds}: {', '.join(left_out)} keep a fixed B "
                "unless another rule learns it. Use SAL(), or leave them out of the target.",
            )
        return dense

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        positions = {name: position for position, name in enumerate(layers)}
        layers = {name: x for _, name, x in self.due_layers(layers) if x.feedback.ndim == 2}
        check_feedback(layers)
        return {
            name: feedback
            for chain in progress.each(_chains(layers))
            for name, feedback in zip(chain, self._learn(chain, positions), strict=True)
        }

    def _learn(self, chain: Layers, positions: dict[str, int]) -> list[Tensor]:
        ranks, tau = self.ranks, self.tau_ref
        weights = [widened(layer.effective_weight()) for layer in chain.values()]
        feedbacks = [widened(layer.feedback) for layer in chain.values()]
        biases = [weights[0].new_zeros(weights[0].shape[1])]
        biases += [_bias(name, layer) for name, layer in chain.items()]
        pairs = [(lower + 1, lower) for lower in range(len(chain))]
        places, layers = [positions[name] for name in chain], list(chain.values())
        is_placed = layers[0].placement is not None

        steps = -(-self.steps // (self.updates * ranks.count))
        most = _MOST_REPLICAS[backend_name(self.backend, weights[0].device)]
        replicas = min(max(steps // (_SHORTEST_RUN_REFRACTORY_TIMES * tau), 1), most)
        state, rates = None, []
        for update in progress.each(range(self.updates)):
            network = Network.chain(weights, feedbacks, biases, tau, self.psp)
            if is_placed:
                network = placed_chain(network, layers)
            activity = simulate(
                network,
                -(-steps // replicas),
                pairs=pairs,
                window=self.window,
                replicas=replicas,
                state=state,
                apart=is_placed,
                seed=derive_seed(
                    self.seed, self.phases_of(places[0]), places[0], update, ranks.index
                ),
                backend=self.backend,
            )
            state = activity.state
            rates.append(activity.rates[0])
            for index, pair in enumerate(pairs):
                # This G is that of W's synapses. B's, in W's shape, is its negative.
                g, layer = activity.g[pair][..., 0, 0, :, :], layers[index]
                if layer.placement:
                    g = torch.sub(*(g * layer.placement.sensors().to(g)))
                change = varied(
                    -self.lr * tau * ranks.mean(g), self.variation, self.seed, places[index]
                )
                feedbacks[index] = as_stored(
                    layer, feedbacks[index] + as_taken(layer, change), update
                )
        if self.steps >= _SHORTEST_RUN_REFRACTORY_TIMES * tau:
            self._warn_of_extremes(list(chain), network, tau * torch.stack(rates).mean(0))
        return feedbacks

    def _warn_of_extremes(self, names: list[str], network: Network, activity: Tensor) -> None:
        sides = [f"below layer {names[0]!r}", *(f"of layer {name!r}" for name in names)]
        for side, population in zip(sides, network.populations, strict=True):
            own = activity[population]
            if torch.minimum(own, 1 - own).mean() < _EXTREME_ACTIVITY:
                self.warn_once(
                    "activity",
                    f"The neurons {side} are silent or saturated, so their spikes say little "
                    "about W. Use smaller weights and biases, or SAL(), which calibrates them.",
                )


def _bias(name: str, layer: ReciprocalLayer) -> Tensor:
    if layer.bias is None:
        return widened(layer.weight.new_zeros(len(layer.weight)))
    if not layer.bias.isfinite().all():
        raise ValueError(
            f"Layer {name!r} has NaN or infinite biases, so its B was left as it is. Lower the "
            "learning rate or go back to a checkpoint."
        )
    return widened(layer.bias)


def _chains(layers: Layers) -> list[dict[str, ReciprocalLayer]]:
    """Start a new chain wherever a layer does not fit on top of the one before."""
    chains: list[dict[str, ReciprocalLayer]] = []
    top = None
    for name, layer in layers.items():
        (n_out, n_in), device = layer.weight.shape, layer.weight.device
        if n_out and n_in:
            if top != (n_in, device, layer.substrate):
                chains.append({})
            chains[-1][name] = layer
            top = n_out, device, layer.substrate
    return chains
