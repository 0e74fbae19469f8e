"""Fakes for the functions of torch that would ask a driver."""

import importlib.util
import time
from contextlib import nullcontext
from types import SimpleNamespace

import torch

from stand_in.card import HOST, THERE, place_of, unseen
from stand_in.modes import GENERATORS, Names, tensors_in


def fakes(card):
    """Return each fake by the full name of what it replaces."""
    parts = _device_module, _events, _autocast, _passes, _kernels, _files
    return {name: fake for part in parts for name, fake in part(card).items()}


def _returning(value):
    return lambda *args, **kwargs: value


def _generator(card):
    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            self = super().__new__(cls)
            self.is_there = card.place_named(device) == THERE
            GENERATORS.update([self._cdata] * self.is_there)
            return self

        def __del__(self):
            GENERATORS.discard(self._cdata)

        @property
        def device(self):
            return card.device if self.is_there else super().device

        def manual_seed(self, seed):
            return super().manual_seed(card.own_seed(seed) if self.is_there else seed)

    return Generator


def _device_module(card):
    kind = card.device.type
    shared = {
        f"torch.{kind}.get_rng_state": lambda device=None: card.generator.get_state(),
        f"torch.{kind}.set_rng_state": lambda state, device=None: card.generator.set_state(state),
        "torch.Generator": _generator(card),
    }
    if kind == "mps":
        return shared | {
            "torch.mps.manual_seed": card.manual_seed,
            "torch.mps.recommended_max_memory": _returning(card.capacity),
        }
    properties = SimpleNamespace(
        name="a stand-in", major=9, minor=0, total_memory=card.capacity, multi_processor_count=132
    )
    properties.memory_clock_rate, properties.memory_bus_width = 2_619_000, 5120
    constants = {
        "is_available": True,
        "is_initialized": True,
        "is_bf16_supported": True,
        "device_count": 1,
        "current_device": 0,
        "_exchange_device": 0,
        "_maybe_exchange_device": 0,
        "get_device_properties": properties,
    }
    functions = {
        "manual_seed": card.manual_seed,
        "manual_seed_all": card.manual_seed,
        "is_current_stream_capturing": lambda: card.is_capturing,
        "mem_get_info": lambda device=None: (card.capacity - card.bytes, card.capacity),
        "memory_allocated": lambda device=None: card.bytes,
        "memory_reserved": lambda device=None: card.bytes,
    }
    functions |= {name: _returning(value) for name, value in constants.items()}
    return shared | {f"torch.cuda.{name}": each for name, each in functions.items()}


def _events(card):
    class Event:
        """Waiting for it counts as a read unless later work has been queued, as by a whole step."""

        def __init__(self, *args, **kwargs):
            self.copies, self.launched, self.time = [], None, None

        def record(self, stream=None):
            self.copies, self.launched = list(card.in_flight), card.launched
            self.time = time.perf_counter()

        def query(self):
            if self.launched == card.launched:
                return False
            card.in_flight[:] = [x for x in card.in_flight if not any(x is y for y in self.copies)]
            return True

        def synchronize(self):
            if not self.query():
                card.count("reads", "Event.synchronize")
            self.launched = None

        def elapsed_time(self, end):
            return 1000 * (end.time - self.time)

    def record_event(event=None):
        event = event or Event()
        event.record()
        return event

    def synchronize(device=None):
        card.count("reads", "synchronize")

    stream = SimpleNamespace(device=card.device, synchronize=synchronize, record_event=record_event)
    stream.is_capturing = lambda: card.is_capturing
    kind = card.device.type
    return {
        "torch.Event": Event,
        f"torch.{kind}.Event": Event,
        f"torch.{kind}.synchronize": synchronize,
        "torch.accelerator.synchronize": synchronize,
        "torch.accelerator.current_stream": _returning(stream),
        "torch.cuda.current_stream": _returning(stream),
        "torch.cuda.stream": nullcontext,
    }


def _autocast(card):
    """The device's autocast is the CPU's, since that is where its tensors really are."""

    def on_the_cpu(function):
        def call(kind="cuda", *args):
            return function("cpu" if kind == card.device.type else kind, *args)

        return call

    names = "is_autocast_enabled set_autocast_enabled get_autocast_dtype set_autocast_dtype"
    return {f"torch.{name}": on_the_cpu(getattr(torch, name)) for name in names.split()}


def _passes(card):
    run_backward = torch.autograd._engine_run_backward
    group = torch._C._group_tensors_by_device_and_dtype

    def backward(*args, **kwargs):
        with Names.back_on(card):
            return run_backward(*args, **kwargs)

    def grouped(*args):  # Optimizers take their device from these keys.
        found = group(*args)
        return {(x[0][0][0].device, dtype): x for (_, dtype), x in found.items()}

    # A checkpoint would compare devices, which it reads now with the mode and now without.
    checks = {"default": lambda x: {"shape": x.shape, "dtype": x.dtype}, "none": lambda x: None}
    return {
        "torch.autograd._engine_run_backward": backward,
        "torch._C._group_tensors_by_device_and_dtype": grouped,
        "torch.utils.checkpoint._allowed_determinism_checks_to_fns": checks,
    }


def _kernels(card):
    if importlib.util.find_spec("triton") is None:
        return {}
    from triton.runtime.interpreter import GridExecutor

    run_kernel = GridExecutor.__call__

    def launch(executor, *args, **kwargs):
        places = {place_of(each) for each in tensors_in(args, kwargs)}
        if {HOST, THERE} <= places:
            raise ValueError(f"The kernel {executor.fn.__name__} mixes the host and the device.")
        if THERE in places:
            card.count("launches", executor.fn.__name__)
        with unseen():
            return run_kernel(executor, *args, **kwargs)

    return {"triton.runtime.interpreter.GridExecutor.__call__": launch}


def _files(card):
    """A tensor that is saved on the device is loaded there."""

    def tag(storage):
        return str(card.device) if getattr(storage, "place", HOST) == THERE else None

    def restore(storage, location):
        is_there = location.startswith(card.device.type)
        return card.put_storage(storage, THERE) if is_there else None

    registry = [(0, tag, restore), *torch.serialization._package_registry]
    return {"torch.serialization._package_registry": registry}
