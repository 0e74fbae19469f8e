"""The leaky integrate-and-fire neuron as a differentiable module."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsal.checks import finite, in_range, one_of, positive
from torchsal.compat import own_buffers, own_parameters
from torchsal.engine.backend import check_backend
from torchsal.hardware import Substrate
from torchsal.neuron.lif import Cell, Kind, LIFState, Surrogate, lif_step, slope_of
from torchsal.nn.spiking import fused
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.ranges import LOG_TIME, Range
from torchsal.nn.spiking.stepping import (
    Recurrence,
    as_float,
    check_sequence,
    check_state,
    check_tuple,
    overrides,
    run_steps,
)

RESETS = ("zero", "subtract")
_TIMES = ("tau_mem", "tau_syn", "tau_adapt")
_THRESHOLD = Range(1e-6, math.inf)


class LIF(Neuron):
    """Leaky integrate-and-fire neurons, which turn currents x into binary spikes S.

    Time is counted in steps, and ξ is standard normal noise::

        i(t) = α·i(t − 1) + x(t) + noise·ξ          α = exp(−1 / tau_syn), or 0
        v(t) = β·v(t − 1)·(1 − S(t − 1)) + i(t)      β = exp(−1 / tau_mem); with reset="zero"
        v(t) = β·v(t − 1) − θ·S(t − 1) + i(t)        with reset="subtract"
        a(t) = ρ·a(t − 1) + S(t − 1)                 ρ = exp(−1 / tau_adapt)
        S(t) = 1 if v(t) > θ + adaptation·a(t)       θ = threshold

    A time constant or threshold is a number that all neurons share, or a tensor, NumPy array or
    list that broadcasts against one sample's neurons. A subclass that overrides :meth:`step` or
    :meth:`cell` runs its own dynamics one step at a time, without the compiled kernel.

    Args:
        tau_mem: The membrane time constant, in steps. With infinity there is no leak.
        threshold: θ, in the unit of the input. It must be above 0.
        tau_syn: The synaptic time constant, in steps. With None the input acts at once.
        reset: "zero" sets v to 0 after a spike, and "subtract" takes θ off it.
        decay_reset: Subtract θ before the leak, as SpikingJelly does, and not after it.
        detach_reset: Let no gradient pass through the S of the reset.
        adaptation: How far each spike raises the threshold. With 0 there is no adaptation.
        tau_adapt: The time constant with which that rise decays, in steps.
        v_rest: The resting potential. v starts there and leaks towards it, so each step adds
            (1 − β)·``v_rest``. A reset still goes to 0. It may differ among neurons, as θ may.
        noise: The standard deviation of the noise on the input, in training and in evaluation.
        surrogate: What stands in for ∂S/∂v: "atan", "sigmoid", "fast_sigmoid", "triangle", or a
            function of v − θ. :func:`spike` has the formulas.
        slope: The steepness of a named surrogate. By default it is 2, 4, 25 or 1, in that order.
        learn_tau: Learn each time constant that is in use, as ``log_tau_mem`` and so on. Each
            stays between 0.1 and a million steps.
        learn_threshold: Learn θ, as the parameter ``threshold``. It stays at 1e-6 or above.
        backend: "numba" for compiled kernels on a CPU, "triton" for those on a GPU, or "torch",
            which runs on any device. By default it is "numba" on a CPU, and else "torch". Kernels
            compute in float32, so float64 runs in torch unless "numba" is named.

    Raises:
        ValueError: If a number is out of range, or a name is unknown.

    Shape:
        - Input: ``(time, batch, *)``.
        - Output: spikes of the same shape.

    Example:
        >>> LIF(tau_mem=10.0)(torch.full((6, 1), 0.4)).flatten().tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """

    threshold: float | Tensor
    v_rest: Tensor
    # Torch stores this number with each state, for the migrations.
    _version = 2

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
        v_rest: float | Tensor = 0.0,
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
                self._keep_time(name, _checked_constant(name, tau, not learn_tau), learn_tau)
        threshold = _checked_constant("threshold", threshold, False)
        if learn_threshold:
            self.threshold = _THRESHOLD.guard(nn.Parameter(torch.as_tensor(threshold)))
        elif isinstance(threshold, Tensor):
            self.register_buffer("threshold", threshold)
        else:
            self.threshold = threshold
        if not isinstance(v_rest, int | float) or v_rest:
            self.register_buffer("v_rest", _checked_rest(v_rest))

    @property
    def tau_mem(self) -> float | Tensor:
        """The present membrane time constant, in steps."""
        return self._time("tau_mem")

    @property
    def tau_syn(self) -> float | Tensor | None:
        """The present synaptic time constant in steps, or None if the input acts at once."""
        return self._time("tau_syn")

    @property
    def tau_adapt(self) -> float | Tensor | None:
        """The present time constant of adaptation in steps, or None without adaptation."""
        return self._time("tau_adapt")

    @property
    def has_rest(self) -> bool:
        """Whether the resting potential differs from 0. Only then is there a buffer ``v_rest``."""
        return "v_rest" in own_buffers(self)

    @property
    def holds_no_weights(self) -> bool:
        """Whether ``convert`` may skip this module. A subclass's own parameters may be weights."""
        return set(own_parameters(self)) <= {"threshold", *(f"log_{name}" for name in _TIMES)}

    @property
    def has_own_step(self) -> bool:
        """Whether :meth:`step`, or a method that it uses, has been overridden."""
        return overrides(self, LIF, "step", "cell", "_kind", "_noisy")

    def forward(self, currents: Tensor, recurrence: Recurrence | None = None) -> Tensor:
        """Run the neurons over a sequence, starting at rest.

        Args:
            currents: The input x, ``(time, batch, *)``.
            recurrence: The connections among these neurons. A recurrent layer passes them.

        Returns:
            Spikes in the shape of ``currents``.

        Raises:
            ValueError: If there are no steps, or a tensor of constants does not fit the neurons.
        """
        if self.has_own_step:
            return self._run_own_step(LIF, currents, recurrence)
        check_sequence(self, currents, "(time, batch, *)", least_dims=1)
        currents = as_float(currents)
        is_fused = not callable(self.surrogate) and fused.can_fuse(self.backend, currents)
        # A kernel widens 16-bit floats as it reads them, unless something is to be added first.
        is_read_as_is = is_fused and recurrence is None and not self.noise and not self.has_rest
        given = currents if is_read_as_is else self._noisy(_widened(currents))
        cell, kind = self.cell(currents[0]), self._kind()
        given = self._from_rest(given, *cell[:2]) if self.has_rest else given
        if is_fused:
            flat, cells = given.reshape(given.shape[0], -1), _stacked(cell, given)
            spikes = fused.lif(flat, cells, kind, self.backend, recurrence)
        else:
            step = functools.partial(lif_step, cell=_as_cell(cell, given), kind=kind)
            spikes = run_steps(step, given, recurrence)
        return self.watch(currents, spikes.view(currents.shape).to(currents.dtype))

    def step(self, currents: Tensor, state: LIFState | None = None) -> tuple[Tensor, LIFState]:
        """Advance the neurons by one step.

        Args:
            currents: The input x(t), ``(batch, *)``.
            state: What the last step returned, or None to start at rest.

        Returns:
            Spikes in the shape of ``currents``, and the next state. Its field ``v`` is v(t).

        Raises:
            TypeError: If ``state`` is not the state of a LIF.
            ValueError: If it belongs to input of another shape.
        """
        currents = as_float(currents)
        given = self._noisy(_widened(currents)[None])[0]
        check_tuple(state, len(LIFState._fields))
        if state is not None:
            check_state(self, state[0], given.shape)
        cell = _as_cell(self.cell(given), given)
        if self.has_rest:
            rest, zeros = self.v_rest.to(given).expand_as(given), torch.zeros_like(given)
            state = state or LIFState(rest, (1 - cell.mem_decay) * rest, zeros, zeros)
            given = given + LIF.current_for(self, rest)
        spikes, state = lif_step(given, state, cell, self._kind())
        self.watch(currents[None], spikes[None])
        # A copy, so that changing the output in place does not change the next step's reset.
        return spikes.to(currents.dtype, copy=True), state

    def cell(self, like: Tensor) -> list[Any]:
        """Compute the coefficients of the equations from the present time constants.

        Args:
            like: A tensor with the shape of one step, ``(batch, *)``.

        Returns:
            The fields of ``torchsal.neuron.lif.Cell``, in order. Each is a float if it is fixed and
            shared by all neurons, and otherwise a tensor.

        Raises:
            ValueError: If a time constant or the threshold does not broadcast to that shape.
        """
        mem, syn, adapt = (_decay_of(getattr(self, name)) for name in _TIMES)
        threshold: Any = self.threshold
        if "threshold" in own_parameters(self):
            threshold = _THRESHOLD.acting(threshold)
        constants = mem, syn, adapt, threshold, self.v_rest if self.has_rest else 0.0
        for name, each in zip((*_TIMES, "threshold", "v_rest"), constants, strict=True):
            if isinstance(each, Tensor) and not _broadcasts(each.shape, like.shape):
                raise ValueError(
                    f"{name} has the shape {tuple(each.shape)}, which does not fit a step of shape "
                    f"{tuple(like.shape)}. Give (n,) for n neurons, or (channels, 1, 1) for images."
                )
        drop = 0.0 if self.reset == "zero" else threshold * (mem if self.decay_reset else 1)
        return [mem, syn, threshold, drop, adapt, self.adaptation]

    def current_for(self, potential: Tensor) -> Tensor:
        """Compute the steady current that shifts the resting potential by a given amount.

        Args:
            potential: The shift of each neuron, in the unit of the threshold.

        Returns:
            The current, potential·(1 − β)·(1 − α).
        """
        return potential * (1 - _decay_of(self.tau_mem)) * (1 - _decay_of(self.tau_syn))

    def check_substrate(self, substrate: Substrate) -> None:
        """Refuse mismatch that LIF neurons outside a spiking layer would ignore.

        Args:
            substrate: The substrate that is about to be applied to the model.

        Raises:
            ValueError: If it has ``offset`` or ``tau_ref``.
        """
        substrate.refuse(("offset", "tau_ref"), "A LIF by itself", "use SpikingLinear")

    def extra_repr(self) -> str:
        """Return the settings that ``print`` shows."""
        values = {name: self._time(name) for name in _TIMES} | {"threshold": self.threshold}
        values |= {"v_rest": self.v_rest} if self.has_rest else {}
        shown = [f"{name}={_formatted(each)}" for name, each in values.items() if each is not None]
        shown += [f"reset={self.reset!r}"]
        shown += [f"{x}={getattr(self, x):g}" for x in ("adaptation", "noise") if getattr(self, x)]
        learned = {"learn_tau": "log_tau_mem", "learn_threshold": "threshold"}
        shown += [f"{k}=True" for k, v in learned.items() if v in own_parameters(self)]
        return ", ".join(shown)

    def _keep_time(self, name: str, tau: float | Tensor, is_learned: bool) -> None:
        """Store a time constant: as its logarithm if it is learned or a tensor, else as a float."""
        if is_learned:
            parameter = nn.Parameter(torch.as_tensor(tau).log())
            self.register_parameter(f"log_{name}", LOG_TIME.guard(parameter))
        elif isinstance(tau, Tensor):
            self.register_buffer(f"log_{name}", tau.log())
        else:
            self._times[name] = tau

    def _time(self, name: str) -> Any:
        if name in self._times:
            return self._times[name]
        key = f"log_{name}"
        if key in own_parameters(self):
            return LOG_TIME.acting(getattr(self, key)).exp()
        return getattr(self, key).exp() if key in own_buffers(self) else None

    def _kind(self) -> Kind:
        is_extended = self.adaptation > 0 or self.tau_syn is not None
        to_zero = self.reset == "zero"
        return Kind(to_zero, self.detach_reset, is_extended, self.surrogate, self.slope)

    def _from_rest(self, currents: Tensor, mem: Any, syn: Any) -> Tensor:
        """Add to a sequence what makes neurons that start and rest at 0 act as if at ``v_rest``.

        The leak towards it is a steady current. The first step also gets what is left of the
        initial potential and of that current. The former must not linger in the synaptic current,
        so the second step takes it out again.
        """
        rest = self.v_rest.to(currents)
        currents = currents + LIF.current_for(self, rest)
        currents[0] += (mem + syn * (1 - mem)) * rest
        currents[1:2] -= syn * mem * rest
        return currents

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


def _checked_constant(name: str, value: Any, may_be_infinite: bool) -> float | Tensor:
    """Return a time constant or threshold as a float, or as a tensor of its own."""
    values = _own_tensor(name, value)
    if values is None:
        return math.inf if may_be_infinite and value == math.inf else positive(name, value)
    if not values.is_meta and not ((values > 0) & (values.isfinite() | may_be_infinite)).all():
        raise ValueError(
            f"{name} must be finite and above 0, but is {values.min():g} to {values.max():g}."
        )
    return values


def _checked_rest(value: Any) -> Tensor:
    values = _own_tensor("v_rest", value)
    values = torch.tensor(finite("v_rest", value)) if values is None else values
    if not values.is_meta and not values.isfinite().all():
        raise ValueError("v_rest must be finite, but has NaN or infinite values.")
    return values


def _decay_of(tau: Any) -> Any:
    """Return the share that is left after one step, which is 0 without a time constant."""
    if isinstance(tau, Tensor):
        return (-1 / _widened(tau)).exp()
    return 0.0 if tau is None else math.exp(-1 / tau)


def _widened(values: Tensor) -> Tensor:
    """Convert 16-bit floats to float32, since a potential would lose its leak to rounding."""
    return values if values.element_size() >= 4 else values.float()


def _broadcasts(own: torch.Size, step: torch.Size) -> bool:
    """Tell whether a constant's shape broadcasts to a step's, without enlarging it."""
    pairs = zip(own[::-1], step[::-1], strict=False)
    return len(own) <= len(step) and all(a in (1, b) for a, b in pairs)


def _as_cell(cell: list[Any], like: Tensor) -> Cell:
    """Return the coefficients with the device and dtype of ``like``."""
    return Cell(*(each.to(like) if isinstance(each, Tensor) else each for each in cell))


def _stacked(cell: list[Any], sequence: Tensor) -> Tensor:
    """Stack the coefficients for the kernel, with a column for each neuron or one for all."""
    like = _widened(sequence.new_empty(()))
    # Each float is filled in on the device, since a tensor made from a list would be uploaded.
    numbers = [x.to(like) if isinstance(x, Tensor) else like.new_full((), x) for x in cell]
    if any(each.numel() != 1 for each in numbers):
        numbers = [each.expand(sequence.shape[1:]) for each in numbers]
    return torch.stack([each.flatten() for each in numbers])


def _formatted(value: float | Tensor) -> str:
    """Return a constant, or the range of its values, for ``print``."""
    if not isinstance(value, Tensor):
        return f"{value:.4g}"
    if value.is_meta:
        return "?"
    low, high = map(float, value.detach().aminmax())
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _own_tensor(name: str, value: Any) -> Tensor | None:
    """Copy a tensor, an array or a list into a tensor of floats. A single number gives None."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        try:
            value = torch.tensor(np.array(value, np.float64), dtype=torch.get_default_dtype())
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold only numbers, but is {value!r}.") from None
    if not isinstance(value, Tensor):
        return None
    if not value.numel():
        raise ValueError(f"{name} is empty. Give one number, or one for each neuron.")
    return as_float(value).detach().clone()
