"""Cortical microcircuits that carry errors in spikes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.checks import finite, in_range, one_of, whole_number
from torchsal.engine.backend import check_backend, load_backend
from torchsal.engine.jobs.circuit import ALIGN, LEARN, LEARN_AND_COPY, REST, Circuit
from torchsal.engine.memory import require_memory
from torchsal.hardware import Substrate
from torchsal.hardware.placement import Placement
from torchsal.hardware.substrate import TIMING, check_substrate
from torchsal.networks import circuit_on_chip
from torchsal.networks.arrays import finite_array, write
from torchsal.neuron import check_tau_ref
from torchsal.nn import Reciprocal
from torchsal.seeds import derive_seed, run_seed

RULES = ("bp", "fa", "sal")


class Microcircuit(nn.Module):
    """A fully spiking form of the circuit of Sacramento et al. (2018), of any depth and width.

    Input neurons turn voltages into spikes. With κ̂ the PSP-filtered spikes, a bar for the mean
    over the last ``window`` steps, and φ(u) = σ(u − ln τ)::

        hidden    u = b + W·κ̂_below + apical·B·(κ̂_above − κ̂_inter)
        inter     u = b_above + W_above·κ̂_hidden
        output    u = b + W·κ̂_below + nudge·(target − b − v̄),   with v = W·κ̂_below
        learning  ΔW_ji = lr·[φ(ū_j) − φ(b_j + v̄_j)]  at each spike of i

    Each pattern starts from rest. Learning of W and the read-out skip its first window.

    Args:
        widths: The numbers of neurons of the input, the hidden layers and the output.
        rule: B is a copy of W ("bp"), fixed ("fa"), or learned in :meth:`align` ("sal").
        lr: W's learning rate, or one for each layer. By default it is 0.2 in hidden layers and
            0.003 at the output.
        sal_lr: B's learning rate in :meth:`align`.
        apical: How strongly the apical dendrite, which receives the error, drives the soma.
        nudge: How strongly the target pulls on the output neurons.
        tau_ref: τ, the neurons' refractory time in steps.
        steps: For how many steps each pattern is shown.
        window: The steps over which a neuron averages its potentials.
        bias: Every neuron's bias b.
        bound: W and B are first drawn from U(±bound / √inputs).
        backend: "numba", the default, or "torch", which is the readable definition and slow.
        substrate: The hardware. Interneurons stay exact twins, and each call that learns is one
            phase. Its ``tau_ref``, ``psp``, ``delay`` and ``neuron`` must be ideal.

    Attributes:
        layers: The :class:`Reciprocal` layers that hold W, B and b. The first one's B is not used.

    Example:
        >>> circuit = Microcircuit([2, 3, 1], steps=3000)
        >>> circuit(torch.zeros(5, 2)).shape
        torch.Size([5, 1])
    """

    backend: str | None = None  # for one that was pickled without it

    def __init__(
        self,
        widths: Sequence[int],
        *,
        rule: str = "sal",
        lr: float | Sequence[float] | None = None,
        sal_lr: float = 0.001,
        apical: float = 0.02,
        nudge: float = 0.6,
        tau_ref: int = 10,
        steps: int = 20_000,
        window: int = 2_000,
        bias: float = -1.0,
        bound: float = 3.0,
        backend: str | None = None,
        substrate: Substrate | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(widths, Sequence) or len(widths) < 2:
            raise ValueError(f"widths needs an input and an output, as [1, 1, 1], not {widths!r}.")
        self.widths = [whole_number("Each width", each, minimum=1) for each in widths]
        self.rule, self.lrs = one_of("rule", rule, RULES), _rates(lr, len(widths) - 1)
        self.sal_lr = in_range("sal_lr", sal_lr, 0)
        self.apical, self.nudge = in_range("apical", apical, 0), in_range("nudge", nudge, 0)
        self.tau_ref, self.backend = check_tau_ref(tau_ref), check_backend(backend)
        self.window = whole_number("window", window, minimum=1)
        self.steps = whole_number("steps, which must exceed window,", steps, self.window + 1)
        size = 48 * sum(a * b for a, b in pairwise(self.widths)) + 16 * window * sum(self.widths)
        require_memory(size, torch.device("cpu"), "This circuit", "Use smaller widths or window.")

        layers: list[Any] = [Reciprocal(*shape) for shape in pairwise(self.widths)]
        self.layers: Any = nn.ModuleList(layers).requires_grad_(False)
        for layer in layers:
            reach = in_range("bound", bound, 0) / layer.in_features**0.5
            layer.weight.uniform_(-reach, reach)
            layer.feedback.uniform_(-reach, reach)
            layer.bias.fill_(finite("bias", bias))
            if self.rule == "bp":
                layer.feedback.copy_(layer.weight)
        if substrate := check_substrate(substrate):
            substrate.apply(self)

    @property
    def substrate(self) -> Substrate:
        """The hardware that the circuit runs on."""
        return self.layers[0].substrate

    def check_substrate(self, substrate: Substrate) -> None:
        """Refuse a substrate whose timing is uneven, as ``Substrate.apply`` asks.

        Args:
            substrate: The hardware that the circuit is about to be put on.
        """
        substrate.refuse(TIMING, "A Microcircuit")

    def forward(self, inputs: Tensor, *, seed: int | None = None) -> Tensor:
        """Show each pattern, with no target and no learning.

        Args:
            inputs: The input neurons' voltages, as ``(*, in)``.
            seed: For the neurons' noise. By default it is drawn from torch's generator.

        Returns:
            The mean potential of the output neurons, as ``(*, out)``.
        """
        return self._present(inputs, None, False, seed)

    def learn(self, inputs: Tensor, targets: Tensor, *, seed: int | None = None) -> Tensor:
        """Show each pattern in turn with its target, while W learns.

        Args:
            inputs: The input neurons' voltages, as ``(*, in)``.
            targets: The potentials that the output neurons should have, as ``(*, out)``.
            seed: For the neurons' noise. By default it is drawn from torch's generator.

        Returns:
            The mean potential of the output neurons, which the targets have nudged.
        """
        return self._present(inputs, targets, False, seed)

    def align(self, inputs: Tensor, *, seed: int | None = None) -> None:
        """Show each pattern with no target and no interneurons, while B learns from spike times.

        W rests, the apical dendrites couple fully, and ΔB[o, i] = sal_lr·(S_o·x_i − S_i·x_o).

        Args:
            inputs: The input neurons' voltages, as ``(*, in)``.
            seed: For the neurons' noise. By default it is drawn from torch's generator.

        Raises:
            ValueError: If the circuit's rule is not "sal".
        """
        if self.rule != "sal":
            raise ValueError(f"B does not learn under rule={self.rule!r}. Use rule='sal' to align.")
        self._present(inputs, None, True, seed)

    def extra_repr(self) -> str:
        return f"rule={self.rule!r}, tau_ref={self.tau_ref}, steps={self.steps}"

    def _present(
        self, inputs: Tensor, targets: Tensor | None, aligning: bool, seed: int | None
    ) -> Tensor:
        voltages, wanted = self._checked(inputs, targets)
        learning = LEARN_AND_COPY if self.rule == "bp" else LEARN
        weights, feedbacks, biases = self._arrays()
        circuit = Circuit(
            weights=weights,
            feedbacks=feedbacks,
            biases=biases,
            lrs=self.lrs,
            sal_lr=self.sal_lr,
            apical=1.0 if aligning else self.apical,
            nudge=self.nudge,
            tau_ref=self.tau_ref,
            steps=self.steps,
            span=self.window,
            mode=ALIGN if aligning else REST if wanted is None else learning,
        )
        patterns, seed = voltages.reshape(-1, self.widths[0]), run_seed(seed)
        wanted = None if wanted is None else wanted.reshape(-1, self.widths[-1])
        seeds = [derive_seed(seed, number) for number in range(len(patterns))]
        backend, placements = load_backend(self.backend), self._placements()
        if placements:
            readouts = circuit_on_chip.present(
                backend, circuit, placements, patterns, wanted, seeds
            )
        else:
            readouts = backend.present(circuit, patterns, wanted, seeds)
        if circuit.mode != REST:
            for placement in placements:
                placement.count_phase()
            for layer, weight, feedback in zip(self.layers, weights, feedbacks, strict=True):
                write(layer.weight, weight)
                write(layer.feedback, weight if self.rule == "bp" else feedback)
        readouts = readouts.reshape(*voltages.shape[:-1], self.widths[-1])
        return torch.from_numpy(readouts).to(self.layers[0].weight)

    def _placements(self) -> list[Placement]:
        """Return a placement for each layer, or none at all if every layer is ideal."""
        if not any(layer.placement for layer in self.layers):
            return []
        for layer in self.layers:
            self.check_substrate(layer.substrate)
        return [x.placement or Placement(x.substrate, 0, x.layout) for x in self.layers]

    def _checked(self, inputs: Tensor, targets: Tensor | None) -> tuple[np.ndarray, Any]:
        voltages = finite_array("the inputs", inputs)
        if voltages.shape[-1:] != (self.widths[0],):
            raise ValueError(
                f"inputs need the shape (patterns, {self.widths[0]}), but have {voltages.shape}."
            )
        if targets is None:
            return voltages, None
        wanted = finite_array("the targets", targets)
        if wanted.shape != (shape := (*voltages.shape[:-1], self.widths[-1])):
            raise ValueError(f"targets need the shape {shape}, but have {wanted.shape}.")
        return voltages, wanted

    def _arrays(self) -> tuple[list[np.ndarray], ...]:
        """Copy each layer's W, the B that acts, and b."""
        names = "weight", "weight" if self.rule == "bp" else "feedback", "bias"
        return tuple(
            [
                finite_array(f"layers.{number}.{name}", getattr(layer, name))
                for number, layer in enumerate(self.layers)
            ]
            for name in names
        )


def _rates(lr: float | Sequence[float] | None, layers: int) -> list[float]:
    if lr is None:
        return [0.2] * (layers - 1) + [0.003]
    rates = list(lr) if isinstance(lr, Sequence) else [lr] * layers
    if len(rates) != layers:
        raise ValueError(f"lr needs one rate, or one for each of the {layers} layers, not {lr}.")
    return [in_range("lr", each, 0) for each in rates]
