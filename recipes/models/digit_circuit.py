"""A microcircuit that learns to classify images."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional
from torchmetrics.classification import MulticlassAccuracy

from torchsal import Microcircuit, alignment
from torchsal.checks import in_range, whole_number
from torchsal.networks.microcircuit import RULES as OWN_RULES
from torchsal.seeds import derive_seed, draw_seed

from ..data.formats import CLASSES
from ..own_rules import create_rule
from .classifier import Batch, training_progress
from .image_grids import image_rows
from .simulation import LONGEST_PHASE, Simulation
from .sizes import checked_widths, dense_weights, require_room_for_weights

# A black pixel holds its neuron off and a white one holds it on. The output neurons rest at −1.
_BLACK, _WHITE = -6.0, 8.0
_WRONG_CLASS, _RIGHT_CLASS = -2.0, 0.0
_SHOWN = 12


class DigitCircuit(Simulation):
    """Has an input neuron for each pooled pixel, and an output neuron for each class.

    All learning rates fall linearly to zero over the training. It logs ``accuracy`` under ``val/``
    and ``test/``, and ``angle/<layer>``.

    Args:
        image_shape: Channels, height and width. The command line takes it from the data.
        rule: The circuit's own bp, fa or sal, any other name in torchsal.rules.RULES, or a class
            of your own as my_module.MyRule.
        widths: The number of neurons in each hidden layer.
        pooling: The side of the squares of pixels that are averaged.
        lr: W's learning rate, for each layer. A rate of 0 freezes that layer.
        bias_lr: The biases' learning rate, or one for each layer.
        sal_lr: B's learning rate under sal.
        sal_share: Under sal, B learns on a black image for this share of each batch's time.
        apical: How strongly the apical dendrites, which receive the errors, drive the soma.
        limit: Weights and biases are clipped to plus or minus this.
        tau_ref: The refractory time of all neurons, in steps.
        steps: For how many steps each training image is shown.
        window: The steps over which a neuron averages its potentials.
        test_steps: For how many steps each other image is shown.
        classes: How many there are. The command line takes this from the data too.
    """

    changeable_on_resume = ("lr", "bias_lr", "sal_lr", "sal_share", "apical", "test_steps")

    def __init__(
        self,
        image_shape: tuple[int, int, int] = (1, 28, 28),
        rule: str = "sal",
        widths: Sequence[int] = (100,),
        pooling: int = 2,
        lr: Sequence[float] | float = (0.15, 0.004),
        bias_lr: Sequence[float] | float = 0.0,
        sal_lr: float = 0.003,
        sal_share: float = 0.25,
        apical: float = 1.0,
        limit: float | None = None,
        tau_ref: int = 3,
        steps: int = 120,
        window: int = 30,
        test_steps: int = 600,
        classes: int = CLASSES,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.pooling = whole_number("pooling", pooling, 1, min(image_shape[1:]))
        self.input_shape = image_shape[0], image_shape[1] // pooling, image_shape[2] // pooling
        sizes = [math.prod(self.input_shape), *checked_widths(widths), classes]
        require_room_for_weights(dense_weights(sizes), "model.widths")
        self.circuit = Microcircuit(
            sizes,
            rule=rule if rule in OWN_RULES else create_rule(rule),
            lr=lr,
            bias_lr=bias_lr,
            sal_lr=sal_lr,
            apical=apical,
            limit=limit,
            tau_ref=tau_ref,
            steps=steps,
            window=window,
        )
        self.rates = self.circuit.lrs, self.circuit.bias_lrs, sal_lr
        self.sal_share = in_range("sal_share", sal_share, 0, 1)
        self.steps = whole_number("steps", steps, 1, LONGEST_PHASE)
        self.test_steps = whole_number("test_steps", test_steps, window + 1, LONGEST_PHASE)
        self.accuracy = MulticlassAccuracy(classes, average="micro", validate_args=False)
        self.seed = draw_seed()

    def forward(self, pixels: Tensor) -> Tensor:
        """Map ``(batch, channels, height, width)``, from 0 to 1, to each class's mean potential."""
        self.circuit.steps = self.test_steps
        return self.circuit(self._voltages(pixels))

    def on_train_start(self) -> None:
        if self.trainer.max_epochs == self.trainer.max_steps == -1:
            raise ValueError("The learning rates need an end: set trainer.max_epochs or max_steps.")

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        circuit, left = self.circuit, 1 - training_progress(self.trainer, batch_idx)
        circuit.lrs, circuit.bias_lrs = ([left * x for x in each] for each in self.rates[:2])
        circuit.sal_lr, circuit.steps = left * self.rates[2], self.steps

    def learn(self, batch: Batch) -> None:
        voltages, circuit = self._voltages(self._pixels(batch)), self.circuit
        is_right = functional.one_hot(batch[1], circuit.widths[-1]).bool()
        seed = derive_seed(self.seed, self.global_step)
        circuit.learn(voltages, torch.where(is_right, _RIGHT_CLASS, _WRONG_CLASS), seed=seed)
        if circuit.rule == "sal" and (count := math.ceil(self.sal_share * len(voltages))):
            # Input spikes reach the hidden neurons before the outputs, which B would take for W.
            circuit.align(torch.full_like(voltages[:count], _BLACK), seed=derive_seed(seed, "B"))

    def validation_step(self, batch: Batch, *_: Any) -> None:
        self.accuracy.update(self(self._pixels(batch)).argmax(1), batch[1])

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._log_accuracy("val")
        self.record({f"angle/{name}": each.angle for name, each in alignment(self).items()})

    def on_test_epoch_end(self) -> None:
        self._log_accuracy("test")

    def figures(self) -> dict[str, Figure]:
        """Draw the input weights of the first neurons above the input, each on its own scale."""
        weights = self.circuit.layers[0].present_weight()[: 4 * _SHOWN].cpu()
        fields = 0.5 + weights / (2 * weights.abs().amax(1, keepdim=True).clamp(min=1e-12))
        rows = fields.unflatten(1, self.input_shape).split(_SHOWN)
        return {"weights": image_rows(rows, "The weights from the pixels, with 0 in grey")}

    def _pixels(self, batch: Batch) -> Tensor:
        return self.trainer.datamodule.pixels(batch[0])  # type: ignore[attr-defined]

    def _voltages(self, pixels: Tensor) -> Tensor:
        return _BLACK + (_WHITE - _BLACK) * functional.avg_pool2d(pixels, self.pooling).flatten(1)

    def _log_accuracy(self, stage: str) -> None:
        self.record({f"{stage}/accuracy": float(self.accuracy.compute())}, shown=True)
        self.accuracy.reset()
