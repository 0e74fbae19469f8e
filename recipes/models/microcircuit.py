"""A microcircuit that learns to answer as a teacher circuit does."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchsal import Microcircuit, alignment
from torchsal.checks import finite, in_range, whole_number
from torchsal.seeds import derive_seed, draw_seed, seeded_generator

from .simulation import LONGEST_EPOCH, LONGEST_PHASE, Simulation

_TRAINING_INPUTS = (-3, -2.5, -2, -0.8, 0.8, 2, 2.5, 3)
_VALIDATION_INPUTS = (-2.7, -1.8, -0.5, 0.5, 1.8, 2.7)
# With several inputs: how many random patterns there are for training and validation.
_RANDOM_PATTERNS = (200, 16)
# The teacher sees each pattern this many times as long, so that its answers are nearly exact.
_TEACHER_PATIENCE = 5


class TeacherTask(Simulation):
    """Logs ``val/loss``, the mean squared error of the read-out, and ``angle/<layer>``.

    With one neuron in each layer, it also logs ``weight/<layer>`` and ``feedback/<layer>``.

    Args:
        rule: bp, fa or sal.
        widths: the input, the hidden layers and the output.
        lr: one rate for each layer. By default 0.2 in hidden layers and 0.003 at the output.
        sal_lr: the learning rate of B.
        apical: the coupling of the apical dendrites.
        nudge: how strongly the target pulls the output.
        tau_ref: the refractory time.
        steps: for which each pattern is shown.
        window: of the moving means.
        patterns: in an epoch, with those for SAL.
        sal_patterns: how many of them, the last, are for SAL under that rule.
        teacher_weight: all the teacher's weights. With null, they are drawn.
        teacher_bound: drawn weights are from U(±teacher_bound / √inputs).
        teacher_seed: draws the teacher, and the patterns of a circuit with several inputs.
    """

    changeable_on_resume = ("lr", "sal_lr", "apical", "nudge", "patterns", "sal_patterns")

    def __init__(
        self,
        rule: str = "sal",
        widths: Sequence[int] = (1, 1, 1),
        lr: Sequence[float] | float | None = None,
        sal_lr: float = 0.001,
        apical: float = 0.02,
        nudge: float = 0.6,
        tau_ref: int = 10,
        steps: int = 20_000,
        window: int = 2_000,
        patterns: int = 20,
        sal_patterns: int = 5,
        teacher_weight: float | None = 2.0,
        teacher_bound: float = 9.0,
        teacher_seed: int = 0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        whole_number("steps", steps, 1, LONGEST_PHASE)
        in_range("teacher_bound", teacher_bound, 0)
        shared: dict[str, Any] = {"apical": apical, "tau_ref": tau_ref, "window": window}
        self.circuit = Microcircuit(
            widths, rule=rule, lr=lr, sal_lr=sal_lr, nudge=nudge, steps=steps, **shared
        )
        self.patterns = whole_number("patterns", patterns, 1, LONGEST_EPOCH)
        self.sal_patterns = 0
        if self.circuit.rule == "sal":
            self.sal_patterns = whole_number("sal_patterns", sal_patterns, minimum=0)
            in_range("sal_patterns", sal_patterns, 0, patterns)
        self.seed, self.teacher_seed = draw_seed(), teacher_seed
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(derive_seed(teacher_seed, "teacher"))
            patient = _TEACHER_PATIENCE * steps
            teacher = Microcircuit(widths, rule="bp", steps=patient, bound=teacher_bound, **shared)
            self.inputs = _inputs(widths[0])
        for layer in teacher.layers if teacher_weight is not None else ():
            layer.weight.fill_(finite("teacher_weight", teacher_weight))
        self._teach = teacher.forward  # Not a submodule, so that only the student is reported.
        self._answers: Tensor | None = None

    @cached_property
    def targets(self) -> dict[str, Tensor]:
        return {
            stage: self._teach(inputs, seed=derive_seed(self.teacher_seed, stage))
            for stage, inputs in self.inputs.items()
        }

    def train_dataloader(self) -> range:
        return range(1)

    def learn(self, batch: int) -> None:
        inputs, epoch = self.inputs["train"], self.current_epoch
        generator = seeded_generator("cpu", self.seed, epoch)
        rounds = range(-(-self.patterns // len(inputs)))
        order = torch.cat([torch.randperm(len(inputs), generator=generator) for _ in rounds])
        taught, aligned = order[: self.patterns].tensor_split([self.patterns - self.sal_patterns])
        self.circuit.learn(inputs[taught], self.targets["train"][taught], seed=self._seed("W"))
        if len(aligned):
            self.circuit.align(inputs[aligned], seed=self._seed("B"))

    def validation_step(self, *_: Any) -> None:
        self._answers = self.circuit(self.inputs["val"], seed=self._seed("val")).cpu()
        loss = (self._answers - self.targets["val"]).square().mean()
        self.record({"val/loss": float(loss)}, shown=True)
        layers = {f"circuit.layers.{k}": layer for k, layer in enumerate(self.circuit.layers)}
        self.record({f"angle/{name}": each.angle for name, each in alignment(layers).items()})
        if max(self.circuit.widths) == 1:
            for number, (name, layer) in enumerate(layers.items()):
                self.record({f"weight/{name}": layer.weight.item()})
                if number:
                    self.record({f"feedback/{name}": layer.feedback.item()})

    def test_step(self, *_: Any) -> None:
        answers = self.circuit(self.inputs["val"], seed=self._seed("test")).cpu()
        self.record({"test/loss": float((answers - self.targets["val"]).square().mean())})
        self._answers = answers

    def figures(self) -> dict[str, Figure]:
        if self._answers is None:
            return {}
        figure = Figure(figsize=(3.6, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="the teacher's read-out", ylabel="the student's")
        axes.plot(self.targets["val"], self._answers, "o", markersize=4)
        start = float(self.targets["val"].mean())
        axes.axline((start, start), slope=1, color="0.3", linewidth=0.8)
        return {"readout": figure}

    def _seed(self, purpose: str) -> int:
        return derive_seed(self.seed, self.current_epoch, purpose)


def _inputs(width: int) -> dict[str, Tensor]:
    if width == 1:
        both = [torch.tensor(each)[:, None] for each in (_TRAINING_INPUTS, _VALIDATION_INPUTS)]
    else:
        both = [6 * torch.rand(count, width) - 3 for count in _RANDOM_PATTERNS]
    return dict(zip(("train", "val"), both, strict=True))
