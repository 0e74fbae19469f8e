"""The two modes: one answers for whatever names a device, the other sees each operation."""

from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from stand_in.card import (
    ANYWHERE,
    HOST,
    THERE,
    is_pinned,
    pinned,
    place_of,
    storage_of,
    unseen,
)

FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
#: Operations whose result, shape or check of errors the host needs at once.
READS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("_linalg_check_errors", "_linalg_svd", "_linalg_eigh"),
}
WRITES_BY_INDEX = {"index_put", "index_put_", "_index_put_impl_"}
INDEXING = {"index", *WRITES_BY_INDEX}
LAUNCH_NOTHING = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_"),
    *("_unsafe_view", "unsafe_split", "unsqueeze_", "squeeze_", "transpose_", "t_", "detach_"),
    *("is_same_size", "_has_compatible_shallow_copy_type"),
}
#: The addresses of the generators that are on the device.
GENERATORS = set()


def _flatten_weights(weights, *_):
    """Move a recurrent layer's parameters into one buffer, as cuDNN does."""
    flat = torch.cat([each.flatten() for each in weights])
    for each, part in zip(weights, flat.split([x.numel() for x in weights]), strict=True):
        each.set_(part.view(each.shape))
    return flat


def _histogram(values, *args):
    return torch.histc(values.double(), *args).to(values.dtype)


ONLY_ON_CUDA = {"_cudnn_rnn_flatten_weight": _flatten_weights, "histc": _histogram}


def tensors_in(*trees):
    return [each for each in tree_leaves(trees) if isinstance(each, Tensor)]


def is_custom(function):
    return isinstance(function, torch._ops.OpOverload) and function.namespace == "torchsal"


def require_generator(generator, place):
    if generator is not None and (generator._cdata in GENERATORS) != (place == THERE):
        raise RuntimeError(f"The generator is not on {place}.")


class _Move(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, card, target, non_blocking):
        card.require_arrived(tensor)
        with unseen():
            result = card.put(tensor.detach().clone(), target)
        if non_blocking and target == HOST:
            pinned(result)
        card.count_copy(tensor, result, non_blocking)
        return result

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.card, ctx.source = inputs[1], place_of(inputs[0])

    @staticmethod
    def backward(ctx, error):
        return _Move.apply(error, ctx.card, ctx.source, False), None, None, None


class Names(TorchFunctionMode):
    """Answers for whatever names a device."""

    def __init__(self, card):
        super().__init__()
        self.card = card
        self.answers = {
            Tensor.device.__get__: card.device,
            Tensor.is_cpu.__get__: False,
            getattr(Tensor, f"is_{card.device.type}").__get__: True,
            Tensor.get_device: 0,
            Tensor.record_stream: None,
        }

    @classmethod
    def back_on(cls, card):
        """Return a context with this mode on. Torch leaves a mode while it handles a call."""
        is_on = any(isinstance(each, cls) for each in _get_current_function_mode_stack())
        return nullcontext() if is_on else cls(card)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if torch._C._is_torch_function_enabled() and any(map(_has_handler, types)):
            return NotImplemented  # Torch then calls the subclass's handler, with this mode on.
        kwargs, card = dict(kwargs or {}), self.card
        if is_custom(function):
            with self:
                return torch._C._dispatch_call_boxed(function._handle, *args, **kwargs)
        own = args[0] if args and isinstance(args[0], Tensor) else None
        if own is None or function in FROM_DATA:
            return self.made(function, args, kwargs)
        place = place_of(own)
        if place == THERE and function in self.answers:
            return self.answers[function]
        if function in (Tensor.numpy, Tensor.__array__, Tensor.tolist):
            if place == THERE and function is not Tensor.tolist:
                raise TypeError("A tensor on the device is no NumPy array.")
            if place == THERE:
                card.count("reads", "tolist")
            card.require_arrived(own)
        if function in (Tensor.to, Tensor.type_as):
            return self.to(own, *args[1:], **kwargs)
        if function in (Tensor.cpu, Tensor.cuda):
            where = "cpu" if function is Tensor.cpu else card.device
            return self.to(own, where, non_blocking=kwargs.get("non_blocking", False))
        if function is Tensor.is_pinned:
            return is_pinned(own)
        if function is Tensor.pin_memory:
            if place == THERE:
                raise RuntimeError("Only the host's memory can be pinned.")
            return pinned(own.clone())
        if function is Tensor.__deepcopy__:
            with unseen():
                return card.put(function(*args, **kwargs), place)
        if kwargs.get("device") is not None or kwargs.get("pin_memory"):
            return self.made(function, args, kwargs)
        return function(*args, **kwargs)

    def made(self, function, args, kwargs):
        """Call what may be a factory, and put its result where the arguments say."""
        card, given, where = self.card, tensors_in(args, kwargs), kwargs.get("device")
        wants_pinned = kwargs.pop("pin_memory", False)
        if given and where is None and not wants_pinned and function not in FROM_DATA:
            return function(*args, **kwargs)
        has_model = bool(args) and isinstance(args[0], Tensor)
        target = place_of(args[0]) if has_model else HOST
        target = target if where is None else card.place_named(where)
        if target == THERE:
            kwargs["device"] = "cpu"
        if function in FROM_DATA:
            return self.from_data(function, args, kwargs, target)
        require_generator(kwargs.get("generator"), target)
        with Operations.making(target):
            result = function(*args, **kwargs)
        return pinned(result) if wants_pinned else result

    def from_data(self, function, args, kwargs, target):
        data = args[function is Tensor.new_tensor]
        source = place_of(data) if isinstance(data, Tensor) else HOST
        if source == THERE:
            self.card.require_dtype(kwargs.get("dtype"))
        with Operations.making(source):
            result = function(*args, **kwargs)
        if result is data or target in (source, ANYWHERE):
            return self.moved(result, target)
        if result.is_leaf:  # It may require a gradient, and must stay a leaf.
            return self.moved(result.detach(), target).requires_grad_(result.requires_grad)
        return self.moved(result, target)

    def to(self, own, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            is_there = place_of(args[0]) == THERE
            args = self.card.device if is_there else args[0].device, args[0].dtype, *args[1:]
        where, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        if own.is_meta or (where is not None and where.type == "meta"):
            return own.to(where if where is None or where.type == "meta" else "cpu", dtype)
        if place_of(own) == THERE:  # On MPS, a move with this cast is reported to copy nothing.
            self.card.require_dtype(dtype)
        converted = own.to(dtype=dtype, copy=copy, memory_format=layout or torch.preserve_format)
        if where is None:
            return converted
        return self.moved(converted, self.card.place_named(where), non_blocking)

    def moved(self, tensor, target, non_blocking=False):
        if target in (place_of(tensor), ANYWHERE):
            return tensor
        if place_of(tensor) == ANYWHERE:
            return self.card.put(tensor, target)
        return _Move.apply(tensor, self.card, target, non_blocking)


def _has_handler(kind):
    return (
        kind is not Tensor and kind.__torch_function__ is not torch._C._disabled_torch_function_impl
    )


class Operations(TorchDispatchMode):
    """Checks and counts each operation, and puts its results where its arguments are."""

    target = None

    def __init__(self, card):
        super().__init__()
        self.card = card

    @classmethod
    @contextmanager
    def making(cls, target):
        """Put all results on ``target``, while a factory runs."""
        before, cls.target = cls.target, target
        try:
            yield
        finally:
            cls.target = before

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if is_custom(operation):  # Look inside it.
            with torch._C._EnableTorchFunction(), Names.back_on(self.card), self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return operation.redispatch(keys, *args, **kwargs)
        with torch._C.DisableTorchFunction():
            return self.run(operation, operation.overloadpacket.__name__, args, kwargs)

    def run(self, operation, name, args, kwargs):
        card, given = self.card, tensors_in(args, kwargs)
        if name in ("set_", "lift_fresh"):
            return operation(*args, **kwargs)
        if name == "copy_":
            self.count_copy(*args, **kwargs)
            return operation(*args, **kwargs)
        place = self.target or _common_place(given)
        if not operation.is_view:
            for each in given:
                card.require_arrived(each)
        if place == THERE:
            if self.target is None:
                _require_one_device(operation, name, given)
                require_generator(kwargs.get("generator"), THERE)
            self.count(operation, name, args, kwargs)
        inputs = [storage_of(each) for each in given]
        is_random = place == THERE and torch.Tag.nondeterministic_seeded in operation.tags
        with self.own_stream(kwargs) if is_random and card.has_own_noise else nullcontext():
            result = ONLY_ON_CUDA.get(name, operation)(*args, **kwargs)
        for each in tensors_in(result):
            if place_of(each) == ANYWHERE or not any(storage_of(each) is x for x in inputs):
                card.put(each, place)
        if name == "_pack_padded_sequence":
            card.put(result[1], HOST)
        return result

    def count_copy(self, target, source, non_blocking=False):
        if place_of(source) == THERE:
            self.card.require_dtype(target.dtype)
        self.card.require_arrived(source)
        if place_of(target) == ANYWHERE:
            self.card.put(target, place_of(source))
        if {place_of(source), place_of(target)} == {HOST, THERE}:
            self.card.count_copy(source, target, non_blocking)
        elif place_of(target) == THERE:
            self.card.count("launches", "copy_")

    def count(self, operation, name, args, kwargs):
        if name in READS or _reads_implicitly(name, args, kwargs):
            self.card.count("reads", name)
        elif name in INDEXING and _uploads_implicitly(name, args):
            self.card.count("blocking_uploads", name)
        if name not in ("_local_scalar_dense", "item", "is_nonzero"):
            is_free = operation.is_view or name in LAUNCH_NOTHING
            self.card.count("views" if is_free else "launches", name)

    @contextmanager
    def own_stream(self, kwargs):
        """On CUDA each call starts at a new offset, so two draws are not the halves of one."""
        host = torch.get_rng_state()
        torch.set_rng_state(self.card.generator.get_state())
        try:
            torch.rand(1, generator=kwargs.get("generator"))
            yield
        finally:
            self.card.generator.set_state(torch.get_rng_state())
            torch.set_rng_state(host)


def _common_place(given):
    places = [place_of(each) for each in given]
    telling = {at for at, each in zip(places, given, strict=True) if at != HOST or each.ndim}
    return next((at for at in (THERE, HOST) if at in (telling or places)), ANYWHERE)


def _require_one_device(operation, name, given):
    """Indices and lengths may stay on the host, and so may a number that is only an operand."""
    for at, each in enumerate(given[:1] if name == "_nested_view_from_jagged" else given):
        is_index = at > 0 and name in (*INDEXING, "_pack_padded_sequence")
        is_written = at == 0 and operation._schema.is_mutable
        is_number = each.ndim == 0 and not is_written and name != "stack"
        if place_of(each) == HOST and not (
            is_number or (is_index and not each.is_floating_point())
        ):
            raise RuntimeError(f"{operation} mixes the host and the device.")


def _is_masked_fill(name, args):
    indices = tensors_in(args[1])
    is_number = name in WRITES_BY_INDEX and args[2].numel() == 1 and place_of(args[2]) != THERE
    return is_number and len(indices) == 1 and indices[0].dtype == torch.bool


def _reads_implicitly(name, args, kwargs):
    if name in INDEXING:  # A mask is turned into indices, whose number the host must know.
        masks = [x for x in tensors_in(args[1]) if x.dtype == torch.bool and place_of(x) == THERE]
        return bool(masks) and not _is_masked_fill(name, args)
    if name == "normal":  # It checks the sign of a tensor of standard deviations.
        return len(args) > 1 and isinstance(args[1], Tensor)
    return name == "repeat_interleave" and kwargs.get("output_size") is None


def _uploads_implicitly(name, args):
    moved = tensors_in(args[1] if _is_masked_fill(name, args) else args[1:])
    return any(place_of(each) == HOST for each in moved)
