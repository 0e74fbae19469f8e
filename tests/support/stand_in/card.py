"""Where tensors are, and the counts."""

import weakref
from contextlib import contextmanager

import torch
from torch._C import _functorch
from torch.utils._python_dispatch import _disable_current_modes

# What torch makes for itself, from no tensor, is on whichever device it is meant for.
HOST, THERE, ANYWHERE = "the host", "the device", "anywhere"


def storage_of(tensor):
    with torch._C.DisableTorchFunction():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        is_plain = tensor.layout == torch.strided and not tensor.is_meta
        return tensor.untyped_storage() if is_plain else None


def place_of(tensor):
    storage = storage_of(tensor)
    return ANYWHERE if storage is None else getattr(storage, "place", HOST)


def is_pinned(tensor):
    return getattr(storage_of(tensor), "is_page_locked", False)


def pinned(tensor):
    storage_of(tensor).is_page_locked = True
    return tensor


@contextmanager
def unseen():
    """Hide the stand-in's own work from it."""
    with torch._C.DisableTorchFunction(), _disable_current_modes():
        yield


class Card:
    """The stand-in's state. All counts start at the last ``reset()``.

    Attributes:
        launches: Operations that compute on the device, and Triton kernels.
        views: Operations on the device that launch nothing: views and allocations.
        reads: Waits for a result, as in ``item``, ``cpu``, ``nonzero`` or ``synchronize``.
        blocking_uploads: Copies to the device that wait for it, as in ``torch.tensor(x, device=)``.
        late_reads: Non-blocking copies to pinned memory. Using one before its event raises.
        uploads: Non-blocking copies from pinned memory.
        log: The count and the name of all of these but the views, in order.
        bytes: The memory in use, whose maximum is ``peak``.
        is_capturing: Set it to act as if a CUDA graph were being captured.
    """

    capacity = 2**34

    def __init__(self, like, has_own_noise):
        self.device = torch.device(like, 0)
        self.has_own_noise = has_own_noise
        self.generator = torch.Generator()
        self.manual_seed(torch.initial_seed())
        self.bytes, self.is_capturing, self.in_flight = 0, False, []
        self.launched = 0  # never reset
        self.reset()

    def reset(self):
        self.launches = self.views = self.reads = self.blocking_uploads = 0
        self.late_reads = self.uploads = 0
        self.peak, self.log = self.bytes, []

    @property
    def waits(self):
        return self.reads + self.blocking_uploads

    def manual_seed(self, seed):
        self.generator.manual_seed(self.own_seed(seed))

    def own_seed(self, seed):
        return seed ^ 0x5DEECE66 if self.has_own_noise else seed

    def count(self, kind, name):
        setattr(self, kind, getattr(self, kind) + 1)
        self.log += [(kind, name)] * (kind != "views")
        self.launched += kind == "launches"
        if kind in ("reads", "blocking_uploads"):
            if self.is_capturing:
                raise RuntimeError(f"{name} waits for the device while a graph is captured.")
            self.in_flight.clear()

    def count_copy(self, source, target, non_blocking):
        """Count a copy between two tensors, of which one is on the host."""
        if place_of(target) == THERE:
            is_late = non_blocking and is_pinned(source)
            self.count("uploads" if is_late else "blocking_uploads", "copy")
        elif non_blocking and is_pinned(target):
            self.count("late_reads", "copy")
            self.in_flight.append(storage_of(target))
        else:
            self.count("reads", "copy")

    def require_arrived(self, tensor):
        if self.in_flight and any(storage_of(tensor) is each for each in self.in_flight):
            raise RuntimeError("A copy from the device is used before its event was awaited.")

    def require_dtype(self, dtype):
        if self.device.type == "mps" and dtype == torch.float64:
            raise TypeError("The device has no float64. Move to the host first, and then cast.")

    def place_named(self, device):
        if isinstance(device, int) or torch.device(device).type == self.device.type:
            return THERE
        return HOST

    def put(self, tensor, place):
        if place == THERE:
            with torch._C.DisableTorchFunction():
                self.require_dtype(tensor.dtype)
        if (storage := storage_of(tensor)) is not None:
            self.put_storage(storage, place)
        return tensor

    def put_storage(self, storage, place):
        if place == THERE and getattr(storage, "place", None) != THERE:
            self.bytes += storage.nbytes()
            self.peak = max(self.peak, self.bytes)
            weakref.finalize(storage, self._free, storage.nbytes())
        storage.place = place
        return storage

    def _free(self, size):
        self.bytes -= size
