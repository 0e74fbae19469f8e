"""Run a model once for a measurement, and leave no trace of that."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

from torchsal.nn.spiking.activity import ActivityMonitor


@contextmanager
def trial_run(model: nn.Module) -> Iterator[None]:
    """Evaluate without gradients, and then restore modes, buffers and random generators."""
    modules = list(model.modules())
    modes = [module.training for module in modules]
    buffers = [dict(module._buffers) for module in modules]
    values = [(x, x.clone()) for x in model.buffers() if not nn.parameter.is_lazy(x)]
    records = {x: x._record for x in modules if isinstance(x, ActivityMonitor)}
    owned = (x for module in modules for x in vars(module).values())
    generators = {x: x.get_state() for x in owned if isinstance(x, torch.Generator)}
    devices = {x.device for x in (*model.parameters(), *model.buffers())}
    with ExitStack() as stack, torch.no_grad():
        stack.enter_context(torch.random.fork_rng(devices=[]))
        for device in devices:
            if device.type in ("cuda", "mps", "xpu"):
                stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        try:
            for neurons in records:
                neurons.stop_watching()
            model.eval()
            yield
        finally:
            model.train(modes[0])
            for module, mode, own in zip(modules, modes, buffers, strict=True):
                module.training = mode
                module._buffers.update(own)
            for buffer, value in values:
                # Writing to an unchanged buffer would spoil a backward pass that has saved it.
                if not torch.equal(buffer, value):
                    buffer.copy_(value)
            for neurons, record in records.items():
                vars(neurons)["_record"] = record
            for generator, state in generators.items():
                generator.set_state(state)
