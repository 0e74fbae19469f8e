"""Calls that launch the kernels of the spiking layers."""

import torch

from torchsal import GLM, LIF, PSPFilter, SpikingLinear

EVERYTHING = {"tau_syn": 3.0, "adaptation": 0.2, "learn_tau": True, "detach_reset": False}


def run(module, device, width=16, dtype=torch.float32):
    module.to(device)
    given = torch.ones(2, 1, width, dtype=dtype, device=device, requires_grad=True)
    module(given).sum().backward()


def lif(tau_mem=10.0, **options):
    return LIF(tau_mem, backend="triton", **options)


def usual(device):
    run(lif(), device)
    run(SpikingLinear(16, 16, recurrent=True, backend="triton"), device)
    run(GLM(backend="triton"), device)


def others(device):
    """Each branch, and each dtype. A ragged width needs the most registers, for its addresses."""
    run(lif(torch.full((7,), 5.0), surrogate="sigmoid", **EVERYTHING), device, 7)
    run(lif(reset="subtract", surrogate="triangle", **EVERYTHING), device, 16, torch.bfloat16)
    run(lif(surrogate="fast_sigmoid"), device, 1, torch.float16)
    run(SpikingLinear(7, 7, neuron=lif(**EVERYTHING), recurrent=True), device, 7)
    run(SpikingLinear(7, 7, recurrent=True, backend="triton").half(), device, 7, torch.float16)
    run(GLM(backend="triton"), device, 7, torch.bfloat16)
    run(PSPFilter(backend="triton"), device, 1, torch.bfloat16)
