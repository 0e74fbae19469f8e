"""A recurrent spiking classifier of sequences."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pack_padded_sequence

from torchsal import LIF, Readout, SpikingLinear, plot
from torchsal.checks import in_range

from .classifier import Batch, Classifier
from .costs import log_costs
from .sizes import checked_widths, dense_weights, require_room_for_weights

# Each neuron starts with its own time constant between these, in steps.
_FASTEST, _SLOWEST = 2.0, 20.0
# Rates are small numbers, and errors that go back in time can blow up.
_LOGIT_GAIN, _LARGEST_GRADIENT = 4.0, 1.0


class RecurrentClassifier(Classifier):
    """Recurrent layers fc1, fc2 and so on of adapting LIF neurons, and a read-out of their rates.

    Args:
        features: of each step. The command line takes this, and ``classes``, from the data.
        classes: that there are.
        widths: of the hidden layers.
        adaptation: what each spike adds to its neuron's threshold.
        delays: the longest delay that a synapse can learn, in steps.
        dropout: the share of each layer's spikes that the next one misses in training.
        lr: the learning rate of Adam.
        cosine_decay: let the learning rate fall to zero along half a cosine.
    """

    changeable_on_resume = ("lr", "cosine_decay")

    def __init__(
        self,
        features: int = 40,
        classes: int = 10,
        widths: Sequence[int] = (128, 128),
        adaptation: float = 0.2,
        delays: int = 0,
        dropout: float = 0.1,
        lr: float = 0.005,
        cosine_decay: bool = True,
    ) -> None:
        super().__init__(lr, cosine_decay=cosine_decay, classes=classes)
        self.save_hyperparameters(logger=False)
        sizes = [features, *checked_widths(widths)]
        recurrent = sum(width**2 for width in sizes[1:])
        require_room_for_weights(dense_weights([*sizes, classes]) + recurrent, "model.widths")
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        for number, (inputs, width) in enumerate(pairwise(sizes), start=1):
            taus = _FASTEST * (_SLOWEST / _FASTEST) ** torch.rand(width)
            lif = LIF(taus, reset="subtract", adaptation=adaptation, tau_adapt=20.0, learn_tau=True)
            layers[f"fc{number}"] = SpikingLinear(
                inputs, width, neuron=lif, recurrent=True, delays=delays
            )
        self.hidden, self.dropout = nn.ModuleDict(layers), in_range("dropout", dropout, 0, 1)
        self.readout = Readout(sizes[-1], classes, psp=None)
        self._example: Tensor | None = None

    def forward(self, sequences: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(time, batch, features) → (batch, classes) logits."""
        for layer in self.hidden.values():
            sequences = layer(sequences)
            if self.training:
                sequences = functional.dropout(sequences, self.dropout)
        return _LOGIT_GAIN * self.readout(sequences, lengths)

    def predictions(self, batch: Any) -> Batch:
        return self(*batch[0]), batch[1]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.lr)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), _LARGEST_GRADIENT)

    def test_step(self, batch: Any, *_: object) -> None:
        sequences, lengths = batch[0]
        # Packing keeps the padding out of the counts.
        packed = pack_padded_sequence(sequences, lengths.cpu(), enforce_sorted=False)
        log_costs(self, len(lengths), packed)
        super().test_step(batch)

    def on_test_batch_start(self, batch: Any, *_: object) -> None:
        sequences, lengths = batch[0]
        self._example = sequences[: lengths[0], :1]

    @torch.no_grad()
    def figures(self) -> dict[str, Figure]:
        if self._example is None:
            return {}
        figure = Figure(figsize=(3 * (1 + len(self.hidden)), 3.2), layout="constrained")
        figure.suptitle("One test sample, and the spikes that it causes")
        first, *others = figure.subplots(1, 1 + len(self.hidden), squeeze=False)[0]
        first.imshow(
            self._example[:, 0].T.cpu().numpy(), aspect="auto", origin="lower", cmap="Greys"
        )
        first.set(title="input", xlabel="step", ylabel="channel")
        spikes = self._example.to(self.device)
        for axes, (name, layer) in zip(others, self.hidden.items(), strict=True):
            plot.raster(spikes := layer(spikes), axes=axes)
            axes.set_title(name)
        return {"spikes": figure}
