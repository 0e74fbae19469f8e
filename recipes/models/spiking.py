"""A classifier in which every neuron talks in spikes."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchsal import Readout, SpikeEncoder, SpikingLinear, plot
from torchsal.checks import whole_number

from ..data.formats import CLASSES
from .classifier import Batch, Classifier
from .costs import log_costs
from .sizes import checked_widths, dense_weights, require_room_for_batch, require_room_for_weights


class SpikingClassifier(Classifier):
    """An encoding neuron for each pixel, spiking layers fc1, fc2 and so on, and a read-out.

    Args:
        image_shape: channels, height and width. The command line takes it from the data.
        widths: of the hidden layers.
        steps: for which each image is shown.
        tau_ref: the refractory time of all neurons.
        gain: an encoding neuron's potential over its pixel's standardised value.
        lr: the learning rate of Adam.
        cosine_decay: let the learning rate fall to zero along half a cosine.
        classes: that there are. The command line takes this from the data too.
    """

    changeable_on_resume = ("lr", "cosine_decay")

    def __init__(
        self,
        image_shape: tuple[int, int, int] = (1, 28, 28),
        widths: Sequence[int] = (256, 256),
        steps: int = 20,
        tau_ref: int = 3,
        gain: float = 3.0,
        lr: float = 0.005,
        cosine_decay: bool = True,
        classes: int = CLASSES,
    ) -> None:
        super().__init__(lr, cosine_decay=cosine_decay, classes=classes)
        self.save_hyperparameters(logger=False)
        sizes = [math.prod(image_shape), *checked_widths(widths)]
        require_room_for_weights(dense_weights([*sizes, classes]), "model.widths or data.size")
        self.encoder = SpikeEncoder(steps, gain=gain, tau_ref=tau_ref)
        self.hidden = nn.Sequential(
            OrderedDict(
                (f"fc{number}", SpikingLinear(*shape, tau_ref=tau_ref))
                for number, shape in enumerate(pairwise(sizes), start=1)
            )
        )
        whole_number("steps", steps, minimum=len(sizes) + 1)
        self.readout = Readout(sizes[-1], classes, skip=len(sizes), tau_ref=tau_ref)
        self._example: Tensor | None = None

    def forward(self, images: Tensor) -> Tensor:
        """(batch, channels, height, width) → (batch, classes) logits."""
        # Each neuron has a potential, a spike and a PSP at every step.
        neurons = images.numel() + len(images) * sum(self.hparams.get("widths", ()))
        options = "model.steps, model.widths or data.batch_size"
        require_room_for_batch(3 * self.encoder.steps * neurons, images.device, options)
        return self.readout(self.hidden(self.encoder(images.flatten(1))))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.lr)

    def test_step(self, batch: Batch, *_: object) -> None:
        log_costs(self, len(batch[1]), batch[0])
        super().test_step(batch)

    def on_test_batch_start(self, batch: Batch, *_: object) -> None:
        self._example = batch[0][:1]

    @torch.no_grad()
    def figures(self) -> dict[str, Figure]:
        if self._example is None:
            return {}
        layers = {"encoder": self.encoder, **dict(self.hidden.named_children())}
        figure = Figure(figsize=(3 * len(layers), 4), layout="constrained")
        figure.suptitle("Spikes for one test image")
        spikes = self._example.flatten(1).to(self.device)
        for number, (name, layer) in enumerate(layers.items(), start=1):
            spikes = layer(spikes)
            plot.raster(spikes, axes=figure.add_subplot(1, len(layers), number, title=name))
        return {"spikes": figure}
