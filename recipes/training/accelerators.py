"""Where a recipe runs when its config leaves the accelerator at ``auto``."""

from lightning.pytorch.accelerators import MPSAccelerator
from torch import nn

from torchsal import BoltzmannMachine, Microcircuit, Neuron, SamplingNetwork, SpikeEncoder

_SPIKING = (Neuron, SpikeEncoder, BoltzmannMachine, Microcircuit, SamplingNetwork)


def is_spiking(model: nn.Module) -> bool:
    return any(isinstance(module, _SPIKING) for module in model.modules())


def passes_over_mps(accelerator: object, model: nn.Module) -> bool:
    """Whether to take the CPU where Lightning would take Apple's GPU.

    Spiking neurons have compiled kernels on the CPU only. Elsewhere they run in a Python loop that
    starts several small operations for each time step.
    """
    return accelerator == "auto" and is_spiking(model) and MPSAccelerator.is_available()


def describe_choice(accelerator: object, model: nn.Module, device_type: str) -> str | None:
    """Tell the user of a spiking model with a GPU where it runs, and how to choose otherwise."""
    if passes_over_mps(accelerator, model):
        return (
            "Running on the CPU, where spiking neurons have compiled kernels, and not on MPS. "
            "To use the GPU, add --trainer.accelerator mps."
        )
    if device_type != "cpu" and is_spiking(model):
        return (
            f"Running on {device_type.upper()}, where spiking neurons have no compiled kernels. "
            "--trainer.accelerator cpu may be faster."
        )
    return None
