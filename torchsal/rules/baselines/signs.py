"""The rules that give B the signs of W. They differ in where the magnitudes come from."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsal.compat import foreach
from torchsal.rules.core import vectors
from torchsal.rules.core.base import Layers
from torchsal.rules.core.batch import Batch
from torchsal.rules.core.entrywise import EntrywiseRule
from torchsal.seeds import seeded_generator


class SignRule(EntrywiseRule):
    """B is sign(W) times some magnitudes, from ``attach`` on."""

    @abstractmethod
    def _magnitudes(self, batch: Batch) -> Sequence[Tensor] | Sequence[float]: ...

    def start(self, layers: Layers) -> dict[str, Tensor]:
        return self.feedback(layers)

    def _entries(self, batch: Batch) -> dict[str, Tensor]:
        signs = foreach.sign(batch.weights)
        foreach.mul_(signs, self._magnitudes(batch))
        return dict(zip(batch.layers, signs, strict=True))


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

    def _magnitudes(self, batch: Batch) -> list[Tensor]:
        # They are stored, since B forgets its size wherever W is 0.
        return batch.remembered("magnitudes", lambda flat: flat.feedback.abs())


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

    def _magnitudes(self, batch: Batch) -> list[float]:
        return [layer.initial_bound / math.sqrt(3) for layer in batch.layers.values()]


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
        due = self.due_layers(layers)
        return {name: x.present_weight().sign() * x.feedback.abs() for _, name, x in due}

    def _magnitudes(self, batch: Batch) -> list[Tensor]:
        # One draw serves all layers that the same ranks hold, whichever of them are due. So a layer
        # gets the same noise under one optimizer as under several.
        draws: dict[str, Tensor] = {}
        for alike in self.by_copies(self._shards.own_parts(self.layers)):
            due = {name: self.records[name].phases for name in alike if name in batch.layers}
            for phase in set(due.values()):
                draws |= {k: x for k, x in self._draw(alike, phase).items() if due.get(k) == phase}
        own = [draws[k].to(x.device) for k, x in zip(batch.layers, batch.weights, strict=True)]
        sizes = foreach.mul(own, [layer.initial_bound for layer in batch.layers.values()])
        return vectors.cast(sizes, [each.dtype for each in batch.weights])

    def _draw(self, layers: Layers, phase: int) -> dict[str, Tensor]:
        """Draw a number in (0, 1] for each synapse. The next optimizer's step may need the same."""
        seeds = [self.seed_of(self.records[name].position) for name in layers]
        feedbacks = [layer.feedback for layer in layers.values()]
        sizes = [each.numel() for each in feedbacks]
        device = next(each.device for each in feedbacks if not each.is_meta)

        def draw() -> tuple[Tensor, ...]:
            generator = seeded_generator(device, phase, *seeds)
            numbers = torch.rand(sum(sizes), generator=generator, device=device)
            return numbers.neg_().add_(1).split(sizes)

        drawn = self._workspace.kept("magnitudes", (phase, seeds, sizes, device), draw)
        return dict(zip(layers, drawn, strict=True))
