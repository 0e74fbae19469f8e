"""The rules that give B the signs of W. They differ in where the magnitudes come from."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.weights import widened
from torchsal.seeds import seeded_generator


class SignRule(Rule):
    """B is sign(W) times some magnitudes, from ``attach`` on."""

    works_on_shards = True
    cannot_honour = ()

    @abstractmethod
    def _magnitudes(self, name: str, layer: ReciprocalLayer) -> Tensor | float: ...

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {
            name: _signs(x) * self._magnitudes(name, x) for _, name, x in self.due_layers(layers)
        }

    start = feedback


class SCFA(SignRule):
    """Sign-concordant feedback alignment: B = sign(W) · |B₀|, where B₀ is the first B.

    After Liao et al. (2016) and Moskovitz et al. (2018). B is also set on ``attach``.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: Has no effect, since this rule draws no noise.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.SCFA().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].sign_agreement, 2)
        1.0
    """

    synapse_state = ("magnitudes",)

    def _magnitudes(self, name: str, layer: ReciprocalLayer) -> Tensor:
        # They are stored, since B forgets its size wherever W is 0.
        state = self.records[name].state
        if "magnitudes" not in state:
            state["magnitudes"] = layer.feedback.abs()
        return state["magnitudes"].to(layer.feedback.device)


class USF(SignRule):
    """Uniform sign-concordant feedback: B = sign(W) · s (Liao et al., 2016).

    s is the standard deviation with which ``torch.nn`` initialises such a W. B is also set on
    ``attach``.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: Has no effect, since this rule draws no noise.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.USF().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].sign_agreement, 2)
        1.0
    """

    def _magnitudes(self, name: str, layer: ReciprocalLayer) -> float:
        return layer.initial_bound / math.sqrt(3)


class BRSF(SignRule):
    """Batchwise random sign-concordant feedback: B = sign(W) · |M| (Liao et al., 2016).

    Each phase draws M anew, as ``torch.nn`` initialises such a W. On ``attach``, M is the first B.

    Args:
        every: A phase runs on the first optimizer step, and then every so many steps.
        seed: The seed of M. By default it is drawn from torch's generator.
        distributed: Under ``torch.distributed``, keep B equal on all ranks.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(20, 10)
        >>> torchsal.BRSF().attach(layer).step()
        >>> round(torchsal.alignment(layer)["layer"].sign_agreement, 2)
        1.0
    """

    draws_noise = True

    def start(self, layers: Layers) -> dict[str, Tensor]:
        return {name: _signs(x) * x.feedback.abs() for _, name, x in self.due_layers(layers)}

    def _magnitudes(self, name: str, layer: ReciprocalLayer) -> Tensor:
        record, device = self.records[name], layer.feedback.device
        position = record.position
        generator = seeded_generator(device, self.seed_of(position), record.phases, position)
        draw = torch.rand(layer.feedback.shape, generator=generator, device=device)
        return layer.initial_bound * (1 - draw)


def _signs(layer: ReciprocalLayer) -> Tensor:
    return widened(layer.present_weight()).sign()
