"""A spiking Boltzmann machine that learns images together with their labels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, distributed
from torchmetrics import MeanMetric

from torchsal import BoltzmannMachine
from torchsal.checks import in_range, whole_number
from torchsal.rules.core.ranks import Ranks
from torchsal.seeds import derive_seed, draw_seed

from ..data.formats import CLASSES
from .classifier import Batch, Classifier
from .image_grids import image_rows
from .sizes import checked_widths, dense_weights, require_room_for_weights

_SHOWN, _SAMPLES = 12, 240


class BoltzmannClassifier(Classifier):
    """Has a visible neuron for each pixel, and a few for each class.

    It classifies an image by clamping the pixels, and taking the class whose neurons are most
    active. It completes an image by clamping the upper half. Beside the accuracy it logs
    ``completion``, the mean squared error of the lower half's pixels, which go from 0 to 1.
    ``test/classes_generated`` is the number of classes among 240 free-running samples, as the
    machine itself classifies them.

    Args:
        image_shape: Channels, height and width. The command line takes it from the data.
        widths: The number of neurons in each hidden layer.
        label_neurons: How many visible neurons stand for each class.
        tau_ref: The refractory time of all neurons, in steps.
        threshold: Pixels above this are on. With null, a pixel's value is its chance of being on.
        lr: The learning rate of SGD.
        momentum: That of SGD.
        weight_decay: That of SGD, on the weights alone.
        cosine_decay: Let the learning rate fall to zero over the second half of the training.
        classes: How many there are. The command line takes this from the data too.
    """

    def __init__(
        self,
        image_shape: tuple[int, int, int] = (1, 28, 28),
        widths: Sequence[int] = (500,),
        label_neurons: int = 5,
        tau_ref: int = 5,
        threshold: float | None = 0.5,
        lr: float = 0.1,
        momentum: float = 0.0,
        weight_decay: float = 0.001,
        cosine_decay: bool = True,
        classes: int = CLASSES,
    ) -> None:
        super().__init__(lr, momentum, cosine_decay, classes)
        self.save_hyperparameters(logger=False)
        self.automatic_optimization = False
        self.image_shape, self.classes = image_shape, classes
        self.label_neurons = whole_number("label_neurons", label_neurons, minimum=1)
        self.threshold = None if threshold is None else in_range("threshold", threshold, 0, 1)
        self.weight_decay = in_range("weight_decay", weight_decay, 0)
        visible = math.prod(image_shape) + classes * label_neurons
        sizes = [visible, *checked_widths(widths)]
        options = "model.widths, model.label_neurons or data.size"
        require_room_for_weights(dense_weights(sizes), options)
        self.machine = BoltzmannMachine(sizes, tau_ref)
        for stage in "val", "test":
            self.metrics[f"{stage}/completion"] = MeanMetric()
        self.seed = draw_seed()
        self._pictures: dict[str, Tensor] = {}

    def forward(self, pixels: Tensor) -> Tensor:
        """Map ``(batch, channels, height, width)``, from 0 to 1, to ``(batch, classes)`` logits."""
        filled = self._fill_in(pixels, torch.ones(self.image_shape, dtype=torch.bool))[1]
        return (filled.unflatten(1, (self.classes, -1)).mean(2) + 1e-3).log()

    def complete(self, pixels: Tensor) -> Tensor:
        """Keep the upper half of each image, and let the machine fill in the lower one."""
        known = torch.zeros(self.image_shape, dtype=torch.bool)
        known[:, : self.image_shape[1] // 2] = True
        return self._fill_in(pixels, known)[0]

    def predictions(self, batch: Batch) -> Batch:
        return self(self._pixels(batch[0])), batch[1]

    def schedule(self, progress: float) -> float:
        return super().schedule(max(2 * progress - 1, 0))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights, biases = ([x for x in self.parameters() if x.ndim == k] for k in (2, 1))
        groups: Any = [{"params": weights, "weight_decay": self.weight_decay}, {"params": biases}]
        return torch.optim.SGD(groups, lr=self.lr, momentum=self.momentum)

    def training_step(self, batch: Batch, *_: Any) -> Any:
        pixels, labels = self._pixels(batch[0]).flatten(1), batch[1]
        labels = torch.nn.functional.one_hot(labels, self.classes)
        visible = torch.cat([pixels, labels.repeat_interleave(self.label_neurons, 1)], dim=1)
        seed = derive_seed(self.seed, self.global_step, self.global_rank)
        self.machine.wake_sleep(visible, seed=seed)
        # No backward pass runs, so DDP has not averaged the gradients.
        for gradient in (each.grad for each in self.parameters() if each.grad is not None):
            gradient.copy_(Ranks.current().mean(gradient))
        optimizer: Any = self.optimizers()
        optimizer.step()

    def validation_step(self, batch: Batch, *_: Any) -> None:
        self._score("val", batch)

    def test_step(self, batch: Batch, *_: Any) -> None:
        self._score("test", batch)

    def on_test_epoch_end(self) -> None:
        super().on_test_epoch_end()
        visible = self.machine.generate(_SAMPLES)
        samples = visible[:, : math.prod(self.image_shape)].unflatten(1, self.image_shape)
        classes = self(samples).argmax(1)
        self.log("test/classes_generated", float(len(classes.unique())), sync_dist=True)
        self._pictures["samples"] = samples[: 5 * _SHOWN].cpu()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Each rank has sleeping copies of its own, and the state_dict holds only the first rank's.
        states = [self.machine.get_extra_state()] * self.trainer.world_size
        if len(states) > 1:
            distributed.all_gather_object(states, states[0])
            checkpoint["sleep_by_rank"] = states

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer and self.global_rank < len(states := checkpoint.get("sleep_by_rank", [])):
            checkpoint["state_dict"]["machine._extra_state"] = states[self.global_rank]

    def figures(self) -> dict[str, Figure]:
        """Draw the first test images with their completions, and some free-running samples."""
        if "samples" not in self._pictures:
            return {}
        rows = {name: self._pictures[name] for name in ("image", "given", "completed")}
        samples = self._pictures["samples"].split(_SHOWN)
        return {
            "completions": image_rows(list(rows.values()), "The lower half, filled in", list(rows)),
            "samples": image_rows(samples, "Free-running samples"),
        }

    def _pixels(self, images: Tensor) -> Tensor:
        """Undo the data module's standardisation, and apply the threshold."""
        pixels = self.trainer.datamodule.pixels(images)  # type: ignore[attr-defined]
        return pixels if self.threshold is None else (pixels > self.threshold).to(pixels)

    def _fill_in(self, pixels: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean states of the pixels' and of the labels' neurons, over 60 τ."""
        padding = 0, self.classes * self.label_neurons
        visible, known = (torch.nn.functional.pad(x.flatten(-3), padding) for x in (pixels, known))
        means = self.machine.complete(visible, known, steps=60 * self.machine.tau_ref)
        filled, labels = means.tensor_split([-padding[1]], dim=1)
        return filled.unflatten(1, self.image_shape), labels

    def _score(self, stage: str, batch: Batch) -> None:
        self._step(stage, batch)
        pixels, half = self._pixels(batch[0]), self.image_shape[1] // 2
        completed = self.complete(pixels)
        metric: Any = self.metrics[f"{stage}/completion"]
        metric.update((completed - pixels)[:, :, half:].square().mean(), len(pixels))
        self.log(f"{stage}/completion", metric, batch_size=len(pixels))
        if stage == "test" and "image" not in self._pictures:
            given = pixels.clone()
            given[:, :, half:] = 0.5
            pictures = {"image": pixels, "given": given, "completed": completed}
            self._pictures |= {name: each[:_SHOWN].cpu() for name, each in pictures.items()}
