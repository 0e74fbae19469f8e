"""A stand-in for a GPU: it computes on the CPU, but keeps its tensors apart as a real one would.

It refuses mixed devices and float64, as Apple's MPS does, and counts operations, reads to the host
and memory. It also refuses to move to the host and cast to float64 in one call, which is reported
to copy nothing there (pytorch/pytorch#197715). A tensor's place is a tag on its storage.
"""

import weakref
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("mps", 0)
HOST, THERE, ANYWHERE = "the host", "the device", "anywhere"
FACTORIES = {
    getattr(torch, name)
    for name in "zeros ones empty full arange linspace eye rand randn randint randperm".split()  # noqa: SIM905
} | {torch.tensor}
READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "bincount"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_Generator = torch.Generator


def is_there(device):
    return device is not None and torch.device(device).type == DEVICE.type


def refuse_one_step(source, dtype):
    if source == THERE and dtype == torch.float64:
        raise TypeError("The device has no float64. Move to the host first, and then cast.")


class StandIn:
    device = DEVICE

    def __init__(self):
        self.operations = self.reads = self.bytes = self.peak = 0
        self.places, self.generators = {}, set()

    def reset(self):
        self.operations = self.reads = 0
        self.peak = self.bytes

    def place_of(self, tensor):
        with torch._C.DisableTorchFunction():
            if tensor.layout != torch.strided:
                return ANYWHERE
            return self.places.get(id(tensor.untyped_storage()), (HOST,))[0]

    def put(self, tensor, place):
        with torch._C.DisableTorchFunction():
            if place == THERE and tensor.dtype == torch.float64:
                raise TypeError("The device has no float64.")
            if tensor.layout != torch.strided:
                return tensor
            storage = tensor.untyped_storage()
        if id(storage) not in self.places:
            weakref.finalize(storage, self._forget, id(storage))
        self._forget(id(storage))
        self.places[id(storage)] = place, storage.nbytes() * (place == THERE)
        self.bytes += self.places[id(storage)][1]
        self.peak = max(self.peak, self.bytes)
        return tensor

    def _forget(self, key):
        self.bytes -= self.places.pop(key, (HOST, 0))[1]


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, device, source, target):
        ctx.back = device, target, source
        device.reads += source == THERE
        return device.put(tensor.detach().clone(), target)

    @staticmethod
    def backward(ctx, error):
        return _Move.apply(error, *ctx.back), None, None, None


class _Names(TorchFunctionMode):
    """Answers for whatever names a device."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, device, own = dict(kwargs or {}), self.device, args[0] if args else None
        place = device.place_of(own) if isinstance(own, torch.Tensor) else None
        if place == THERE:
            if function in (torch.Tensor.device.__get__, torch.Tensor.is_cpu.__get__):
                return DEVICE if function == torch.Tensor.device.__get__ else False
            if function in (torch.Tensor.numpy, torch.Tensor.__array__):
                raise TypeError("A tensor on the device is no NumPy array.")
            device.reads += function is torch.Tensor.tolist
        if function is torch.Tensor.cpu:
            return self.moved(own, place, HOST)
        if function is torch.Tensor.to:
            return self.to(own, place, args[1:], kwargs)
        if kwargs.get("device") is None and function not in FACTORIES:
            return function(*args, **kwargs)
        if function in (torch.as_tensor, torch.asarray, torch.tensor):
            refuse_one_step(place, kwargs.get("dtype"))
        target = THERE if is_there(kwargs.get("device")) else HOST
        if target == THERE:
            kwargs["device"] = "cpu"
        if (generator := kwargs.get("generator")) and target != self.place_of_generator(generator):
            raise RuntimeError(f"The generator is not on {target}.")
        result = function(*args, **kwargs)
        if not isinstance(result, torch.Tensor) or result.is_meta:
            return result
        if function is torch.as_tensor:
            return self.moved(result, place or HOST, target)
        return device.put(result, target)

    def place_of_generator(self, generator):
        return THERE if generator._cdata in self.device.generators else HOST

    def to(self, own, place, args, kwargs):
        copy = kwargs.pop("copy", False)
        if args and isinstance(args[0], torch.Tensor):
            there = self.device.place_of(args[0]) == THERE
            args = DEVICE if there else args[0].device, args[0].dtype
        where, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        target = place if where is None else THERE if is_there(where) else HOST
        refuse_one_step(place, dtype)
        converted = own.to(dtype=dtype, copy=copy, memory_format=layout or torch.preserve_format)
        return self.moved(converted, place, target)

    def moved(self, tensor, source, target):
        if target in (source, ANYWHERE):
            return tensor
        return _Move.apply(tensor, self.device, source, target)


class _Operations(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        device, name, kwargs = self.device, operation.overloadpacket.__name__, kwargs or {}
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        places = [device.place_of(x) for x in given]
        device.operations += 1
        if name in INDEXING:
            device.reads += places[0] == THERE and any(x.dtype == torch.bool for x in given[1:])
        if name == "copy_":
            refuse_one_step(places[1], given[0].dtype)
            device.reads += places == [HOST, THERE]
        elif THERE in places:
            device.reads += name in READS
            # A number may stay on the host, and so may indices.
            fixed = [x.ndim and not (name in INDEXING and at) for at, x in enumerate(given)]
            if any(is_fixed and at == HOST for is_fixed, at in zip(fixed, places, strict=True)):
                raise RuntimeError(f"{operation} mixes the host and the device.")
            if (generator := kwargs.get("generator")) and generator._cdata not in device.generators:
                raise RuntimeError(f"{operation} has a generator on the host.")
        result = operation(*args, **kwargs)
        # What torch makes for itself, from no tensor, is on whichever device it is meant for.
        telling = {
            at for at, x in zip(places, given, strict=True) if at != HOST or x.ndim
        } or places
        place = next((x for x in (THERE, HOST) if x in telling), ANYWHERE)
        if name != "copy_" and not (operation.is_view and place != THERE):
            for each in tree_leaves(result):
                if isinstance(each, torch.Tensor) and not each.is_meta:
                    device.put(each, place)
        return result


@contextmanager
def stand_in():
    device, run_backward = StandIn(), torch.autograd._engine_run_backward

    class Generator(_Generator):
        def __new__(cls, where="cpu"):
            generator = _Generator()
            device.generators.discard(generator._cdata)
            device.generators.update([generator._cdata] * is_there(where))
            return generator

    def backward(*args, **kwargs):  # Torch leaves the mode while it handles backward().
        with _Names(device):
            return run_backward(*args, **kwargs)

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.Generator", Generator))
        stack.enter_context(mock.patch("torch.autograd._engine_run_backward", backward))
        stack.enter_context(mock.patch("torch.mps.recommended_max_memory", return_value=2**34))
        stack.enter_context(mock.patch("torch.mps.get_rng_state"))
        stack.enter_context(mock.patch("torch.mps.set_rng_state"))
        stack.enter_context(_Names(device))
        stack.enter_context(_Operations(device))
        yield device
