"""The one interface behind which everything is simulated, and the choice of a backend."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.jobs.circuit import Circuit
from torchsal.engine.jobs.layered import LayeredNeurons
from torchsal.engine.jobs.lif import Drive
from torchsal.engine.jobs.populations import Activity, Network, Plan
from torchsal.engine.jobs.sampling import Sampling, Tally
from torchsal.neuron import Window

BACKENDS = ("numba", "torch")
# Apple's GPU shares its memory with the CPU, so a simulation loses little by moving to the kernels.
_NEAR_THE_CPU = ("cpu", "mps")


class Backend(Protocol):
    """The packages ``reference`` and ``fast``. Jobs on NumPy arrays run on the CPU in float64."""

    @property
    def Layered(self) -> Callable[[Network], LayeredNeurons]:
        """The class that simulates copies of a layered network, for a Boltzmann machine."""

    def run(self, plan: Plan) -> Activity:
        """Let populations fire from their own noise; see ``simulate``."""

    def correlate(self, post: Tensor, pre: Tensor, tau_ref: int, window: Window) -> Tensor:
        """G of two boolean spike trains."""

    def fire(
        self, u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draw spikes for ``(steps, n)`` potentials. Also return who was ready, and the new rest.

        ``noise`` has a uniform number for each potential, or for numba a seed for each step.
        """

    def pass_back(self, u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
        """The error at the spikes, times the slope of the firing probability."""

    def sample(self, job: Sampling) -> Tally:
        """Run a sampling network, and sum up its measured steps."""

    def present(
        self,
        circuit: Circuit,
        voltages: np.ndarray,
        targets: np.ndarray | None,
        seeds: Sequence[int],
    ) -> np.ndarray:
        """Show a microcircuit each row of ``voltages`` in turn, and return the read-outs."""

    def stimulus(
        self, neurons: int, steps: int, drive: Drive, *, seed: int, receivers: int = 0
    ) -> Iterator[Any]:
        """Yield the lower neurons' input spikes, a stretch of time each, in the backend's layout.

        ``receivers`` is the size of the upper population. It only shortens the stretches.
        """

    def fit_lines(
        self,
        weight: np.ndarray,
        lines: np.ndarray,
        stimulus: Iterable[Any],
        lr: float,
        tally: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run RDD from rest. Return the new lines, and the upper neurons' spike counts.

        ``weight`` is W̃ as (out, in). ``lines`` is (out, in, 4), with a⁻, b⁻, a⁺ and b⁺. The
        number of the lower neurons' spikes is added to ``tally``, in place.
        """

    def infer_weights(
        self,
        weight: np.ndarray,
        estimate: np.ndarray,
        stimulus: Iterable[Any],
        lr: float,
        decay: float,
        tally: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run STDWI from rest. Return the new estimate, and the upper neurons' spike counts.

        ``weight`` (W̃) and ``estimate`` are (out, in). The upper neurons' input is W̃·p.
        """


def check_backend(backend: str | None) -> str | None:
    if backend is not None and backend not in BACKENDS:
        raise ValueError(
            f"Unknown backend {backend!r}. Use 'numba' (fast, CPU), 'torch' (any device), "
            "or None to choose by device."
        )
    return backend


def backend_name(backend: str | None, device: torch.device | None = None) -> str:
    """Name the backend of a simulation whose tensors are on ``device``, by default the CPU."""
    is_near = device is None or device.type in _NEAR_THE_CPU
    return check_backend(backend) or ("numba" if is_near else "torch")


def layer_backend_name(backend: str | None, device: torch.device) -> str:
    """Name the backend of a spiking layer.

    Unlike a simulation, a layer would have to move all its activations for each pass. So by default
    it stays on any accelerator.
    """
    return check_backend(backend) or ("numba" if device.type == "cpu" else "torch")


def load_backend(backend: str | None, device: torch.device | None = None) -> Backend:
    """Return the backend that :func:`backend_name` names, and say so if it leaves the device."""
    if backend_name(backend, device) == "numba":
        if backend is None and device is not None and device.type != "cpu":
            warnings.warn(
                "torchsal simulates spikes with its compiled CPU kernels (backend='numba'), while "
                f"the model stays on {device.type}. Pass backend='torch' to simulate there, one "
                "step at a time, or backend='numba' to silence this note.",
                RuntimeWarning,
                stacklevel=1,
            )
        # Imported on first use, so that importing torchsal does not load numba.
        from torchsal.engine import fast

        return fast
    from torchsal.engine import reference

    return reference


def fused_sequences() -> Any:
    """The spiking layers' kernels. Only numba has them: in torch, a layer repeats its own step."""
    from torchsal.engine.fast import sequences

    return sequences
