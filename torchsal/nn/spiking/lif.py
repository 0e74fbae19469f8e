"""The leaky integrate-and-fire neuron as a differentiable module."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsal.checks import in_range, one_of, positive
from torchsal.engine.backend import check_backend
from torchsal.hardware import Substrate
from torchsal.neuron.lif import Cell, Kind, LIFState, lif_step
from torchsal.neuron.surrogates import Surrogate, slope_of
from torchsal.nn.spiking.fused.common import can_fuse
from torchsal.nn.spiking.fused.lif import fused, stepwise
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.shapes import as_float, check_sequence, check_state
from torchsal.nn.spiking.stepping import Recurrence, overrides

RESETS = ("zero", "subtract")
_TIMES = ("tau_mem", "tau_syn", "tau_adapt")


class LIF(Neuron):
    """Currents x ``(time, batch, *)`` → binary spikes of that shape. Time is in steps::

        i(t) = α·i(t − 1) + x(t) + noise·ξ          α = exp(−1 / tau_syn), or 0
        v(t) = β·v(t − 1)·(1 − S(t − 1)) + i(t)      β = exp(−1 / tau_mem); with reset="zero"
        v(t) = β·v(t − 1) − θ·S(t − 1) + i(t)        with reset="subtract"
        a(t) = ρ·a(t − 1) + S(t − 1)                 ρ = exp(−1 / tau_adapt)
        S(t) = 1 if v(t) > θ + adaptation·a(t)       θ = threshold

    A time constant or threshold is a number that all neurons share, or a tensor that broadcasts
    against one sample's neurons. A ``tau_mem`` of infinity has no leak.

    Args:
        decay_reset: subtract θ before the leak, as SpikingJelly does, and not after it.
        detach_reset: let no gradient pass through the S of the reset.
        surrogate: the stand-in for ∂S/∂v: "atan", "sigmoid", "fast_sigmoid", "triangle", or a
            function of v − θ. Its ``slope`` is by default 2, 4, 25 or 1.
        learn_tau: learn each time constant that is in use, as ``log_tau_mem`` and so on.
        backend: "numba", the default on a CPU below float64, or "torch", which runs anywhere.

    >>> LIF(tau_mem=10.0)(torch.full((6, 1), 0.4)).flatten().tolist()
    [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """

    holds_no_weights = True
    threshold: float | Tensor

    def __init__(
        self,
        tau_mem: float | Tensor = 10.0,
        threshold: float | Tensor = 1.0,
        *,
        tau_syn: float | Tensor | None = None,
        reset: str = "zero",
        decay_reset: bool = False,
        detach_reset: bool = True,
        adaptation: float = 0.0,
        tau_adapt: float | Tensor = 100.0,
        noise: float = 0.0,
        surrogate: Surrogate = "atan",
        slope: float | None = None,
        learn_tau: bool = False,
        learn_threshold: bool = False,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.reset, self.backend = one_of("reset", reset, RESETS), check_backend(backend)
        self.decay_reset, self.detach_reset = bool(decay_reset), bool(detach_reset)
        self.adaptation = in_range("adaptation", adaptation, 0)
        self.noise = in_range("noise", noise, 0)
        self.surrogate, self.slope = surrogate, slope_of(surrogate, slope)
        self._times: dict[str, float] = {}
        in_use = tau_mem, tau_syn, tau_adapt if adaptation > 0 else None
        for name, tau in zip(_TIMES, in_use, strict=True):
            if tau is not None or name == "tau_mem":
                self._keep_time(name, _checked(name, tau, not learn_tau), learn_tau)
        threshold = _checked("threshold", threshold, False)
        if learn_threshold:
            self.threshold = nn.Parameter(torch.as_tensor(threshold))
        elif isinstance(threshold, Tensor):
            self.register_buffer("threshold", threshold)
        else:
            self.threshold = threshold

    @property
    def tau_mem(self) -> float | Tensor:
        return self._time("tau_mem")

    @property
    def tau_syn(self) -> float | Tensor | None:
        return self._time("tau_syn")

    @property
    def tau_adapt(self) -> float | Tensor | None:
        return self._time("tau_adapt")

    @property
    def has_own_step(self) -> bool:
        return overrides(self, LIF, "step", "cell", "_kind", "_noisy")

    def forward(self, currents: Tensor, recurrence: Recurrence | None = None) -> Tensor:
        if self.has_own_step:
            return super().forward(currents, recurrence)
        check_sequence(self, currents, "(time, batch, *)", least_dims=1)
        currents = as_float(currents)
        given, cell, kind = self._noisy(_widened(currents)), self.cell(currents[0]), self._kind()
        if callable(self.surrogate) or not can_fuse(self.backend, given):
            spikes = stepwise(given, _as_tensors(cell, given), kind, recurrence)
        else:
            spikes = fused(given.reshape(len(given), -1), _stacked(cell, given), kind, recurrence)
        return self.watch(currents, spikes.view(currents.shape).to(currents.dtype))

    def step(self, currents: Tensor, state: LIFState | None = None) -> tuple[Tensor, LIFState]:
        """One step: ``(batch, *)`` → its spikes, and the next step's state. ``state.v`` is v(t)."""
        currents = as_float(currents)
        given = self._noisy(_widened(currents)[None])[0]
        if state is not None:
            if not isinstance(state, tuple) or len(state) != len(LIFState._fields):
                raise TypeError(
                    f"Pass the state that the last step returned, not a {type(state).__name__}."
                )
            check_state(self, state[0], given.shape)
        spikes, state = lif_step(given, state, _as_tensors(self.cell(given), given), self._kind())
        self.watch(currents[None], spikes[None])
        return spikes.to(currents.dtype), state

    def cell(self, like: Tensor) -> list[Any]:
        """The fields of a ``Cell`` for one step of this shape. Fixed shared ones are floats."""
        mem, syn, adapt = (_decay(getattr(self, name)) for name in _TIMES)
        threshold = self.threshold
        for name, each in zip((*_TIMES, "threshold"), (mem, syn, adapt, threshold), strict=True):
            if isinstance(each, Tensor) and not _broadcasts(each.shape, like.shape):
                raise ValueError(
                    f"{name} has the shape {tuple(each.shape)}, which does not fit a step of shape "
                    f"{tuple(like.shape)}. Give (n,) for n neurons, or (channels, 1, 1) for images."
                )
        drop = 0.0 if self.reset == "zero" else threshold * (mem if self.decay_reset else 1)
        return [mem, syn, threshold, drop, adapt, self.adaptation]

    def current_for(self, potential: Tensor) -> Tensor:
        """The steady current that shifts the resting potential by this much."""
        return potential * (1 - _decay(self.tau_mem)) * (1 - _decay(self.tau_syn))

    def check_substrate(self, substrate: Substrate) -> None:
        substrate.refuse(("offset", "tau_ref"), "A LIF by itself", "use SpikingLinear")

    def extra_repr(self) -> str:
        values = {name: self._time(name) for name in _TIMES} | {"threshold": self.threshold}
        shown = [f"{name}={_shown(each)}" for name, each in values.items() if each is not None]
        shown += [f"reset={self.reset!r}"]
        shown += [f"{x}={getattr(self, x):g}" for x in ("adaptation", "noise") if getattr(self, x)]
        learned = {"learn_tau": "log_tau_mem", "learn_threshold": "threshold"}
        return ", ".join(shown + [f"{k}=True" for k, v in learned.items() if v in self._parameters])

    def _keep_time(self, name: str, tau: float | Tensor, is_learned: bool) -> None:
        if is_learned:
            self.register_parameter(f"log_{name}", nn.Parameter(torch.as_tensor(tau).log()))
        elif isinstance(tau, Tensor):
            self.register_buffer(f"log_{name}", tau.log())
        else:
            self._times[name] = tau

    def _time(self, name: str) -> Any:
        if name in self._times:
            return self._times[name]
        key = f"log_{name}"
        return getattr(self, key).exp() if key in self._parameters or key in self._buffers else None

    def _kind(self) -> Kind:
        is_extended = self.adaptation > 0 or self.tau_syn is not None
        to_zero = self.reset == "zero"
        return Kind(to_zero, self.detach_reset, is_extended, self.surrogate, self.slope)

    def _noisy(self, currents: Tensor) -> Tensor:
        if not self.noise:
            return currents
        if torch.compiler.is_compiling():
            return currents + self.noise * torch.randn_like(currents)
        # One draw for each step, so that a sequence gets the same noise whole and in parts.
        noise = torch.empty(currents.shape, dtype=currents.dtype, device=currents.device)
        for step in noise:
            step.normal_(std=self.noise)
        return currents + noise


def _checked(name: str, value: Any, may_be_infinite: bool) -> float | Tensor:
    if not isinstance(value, Tensor):
        return math.inf if may_be_infinite and value == math.inf else positive(name, value)
    values = as_float(value).detach().clone()
    if not values.is_meta and not ((values > 0) & (values.isfinite() | may_be_infinite)).all():
        raise ValueError(
            f"{name} must be finite and above 0, but is {values.min():g} to {values.max():g}."
        )
    return values


def _decay(tau: Any) -> Any:
    if isinstance(tau, Tensor):
        return (-1 / _widened(tau)).exp()
    return 0.0 if tau is None else math.exp(-1 / tau)


def _widened(values: Tensor) -> Tensor:
    """A 16-bit potential would lose its leak to rounding."""
    return values if values.element_size() >= 4 else values.float()


def _broadcasts(own: torch.Size, step: torch.Size) -> bool:
    return len(own) <= len(step) and all(
        a in (1, b) for a, b in zip(own[::-1], step[::-1], strict=False)
    )


def _as_tensors(cell: list[Any], like: Tensor) -> Cell:
    return Cell(*(each.to(like) if isinstance(each, Tensor) else each for each in cell))


def _stacked(cell: list[Any], sequence: Tensor) -> Tensor:
    """As the kernel takes them: a column for each neuron, or one for all."""
    if not any(isinstance(each, Tensor) for each in cell):
        return sequence.new_tensor(cell)[:, None]
    numbers = [x.to(sequence) if isinstance(x, Tensor) else sequence.new_full((), x) for x in cell]
    is_shared = all(each.numel() == 1 for each in numbers)
    return torch.stack(
        [(x if is_shared else x.expand(sequence.shape[1:])).flatten() for x in numbers]
    )


def _shown(value: float | Tensor) -> str:
    if not isinstance(value, Tensor):
        return f"{value:.4g}"
    if value.is_meta:
        return "?"
    low, high = map(float, value.detach().aminmax())
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
