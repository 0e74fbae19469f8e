"""DFA's hooks on the layers. They hold no rule, so a model that has them can be copied alone."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from torchsal import moves
from torchsal.compat import own_parameters
from torchsal.nn.layers.rule_hooks import RuleHook
from torchsal.nn.layers.sharding import is_sharded
from torchsal.rules.baselines.output_errors import OutputTap, is_square
from torchsal.seeds import seeded_generator

__getattr__ = moves.attribute_finder(__name__)


class DirectPath(RuleHook):
    """A module's forward pre-hook, which replaces the gradient of its input by Σ e·R.

    The sum runs over the model's outputs, each with its error e and its own matrix R.

    Args:
        tap: Collects the errors at the model's outputs.
        name: The layer's name, for messages.
        seed: The rule's seed.
        position: The layer's position in the rule. With the seed, it determines R.
        batch_dim: Where the batch lies in the input, or None if the shapes must tell.
        spiking: Whether the module holds a spiking layer's synapses, whose input has time first.
    """

    #: For square outputs, by number: where the samples lie in the output and in the input.
    layouts: Mapping[int, tuple[int, int | None]] = MappingProxyType({})
    #: Whether an input of a shape that DFA cannot read falls back on B, and is no error.
    is_optional = False
    #: Whether the user has said that the batch comes first.
    batch_first = False
    ran = False
    _matrices: Mapping[int, tuple[Any, Tensor]] = MappingProxyType({})

    def __init__(
        self,
        tap: OutputTap,
        name: str,
        seed: int,
        position: int,
        batch_dim: int | None,
        spiking: bool = False,
    ) -> None:
        self.tap, self.name, self.seed, self.position = tap, name, seed, position
        self.batch_dim, self.spiking = 1 if spiking else batch_dim, spiking

    def __call__(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        input = args[0] if args else kwargs.get("input")
        if not (isinstance(input, Tensor) and torch.is_grad_enabled() and input.requires_grad):
            return None
        if any(map(is_sharded, own_parameters(module).values())):  # FSDP has gathered its own.
            raise NotImplementedError(
                f"DFA needs the whole input of layer {self.name!r}, which tensor parallelism has "
                "sharded. Use fully_shard or DistributedDataParallel."
            )
        this_pass, self.ran = self.tap.pass_under_way(), True
        kernel_dims = len(module.kernel_size) if hasattr(module, "kernel_size") else 0
        # A view of its own, so that only this layer's share of the gradient is replaced.
        alias = input.view_as(input)
        alias.register_hook(lambda gradient: self._replace(this_pass, gradient, kernel_dims))
        if this_pass.inputs is not None:
            this_pass.inputs.append((self, alias, input.shape[: -1 - kernel_dims]))
        return ((alias, *args[1:]), kwargs) if args else (args, {**kwargs, "input": alias})

    def _replace(self, this_pass: Any, gradient: Tensor | None, kernel_dims: int) -> Tensor | None:
        """Return the gradient that takes the place of autograd's, or None to keep that one."""
        if this_pass.is_probed or gradient is None:
            return None
        if not this_pass.errors:
            raise RuntimeError(
                f"DFA has no output error for layer {self.name!r}. Attach it to the module that "
                "you call, and compute the loss from that module's output."
            )
        try:
            errors = this_pass.errors.items()
            first, *others = (self._project(at, e, gradient, kernel_dims) for at, e in errors)
        except ValueError:
            if not self.is_optional:
                raise
            self.tap.warn_of([self.name])
            return None
        return sum(others, first)

    def _project(self, number: int, error: Tensor, like: Tensor, kernel_dims: int) -> Tensor:
        """Return e·R for the output with this number, in the shape of the input ``like``."""
        if not self.spiking:
            return self._distribute(number, error, like, kernel_dims)
        # A spiking layer's steps may be folded into the batch, or come one at a time.
        error = error.flatten(2) if error.ndim > 2 else error
        steps = like.reshape(-1, error.shape[-2], *like.shape[-1 - kernel_dims :])
        return self._distribute(number, error, steps, kernel_dims).reshape(like.shape)

    def _distribute(self, number: int, error: Tensor, like: Tensor, kernel_dims: int) -> Tensor:
        """Match the rows of an output's error to those of the layer's input, and multiply by R.

        The input's shape is ``(*lead, *features)`` and the error's is ``(*places, outputs)``.
        With the batch moved to the front of both, ``places`` may be the start of ``lead``, as when
        each token has an error. Otherwise all of a sample's errors are flattened into one row. Any
        further dimensions of ``lead`` share their row's error equally.
        """
        lead, features = like.shape[: -1 - kernel_dims], like.shape[-1 - kernel_dims :]
        batch_dim = None
        if is_square(error) and not self.spiking:
            of_output, batch_dim = self._layout(number)
            error = error.movedim(of_output, 0)
        places = error.shape[:-1]
        if batch_dim is None:
            is_alike = lead == places or (len(places) > 1 and lead[: len(places)] == places)
            batch_dim = 0 if is_alike else self._find_batch(lead, len(error))
        lead = like.movedim(batch_dim, 0).shape[: len(lead)]
        if lead[: len(places)] != places or (lead and not places):
            error, places = error.reshape(len(error), -1), error.shape[:1]
        # Tokens or time steps that have no error of their own share that of their sample.
        shared = lead[len(places) :]
        each = self._times_matrix(number, error, features, like) / math.prod(shared)
        each = each.view(*places, *[1] * len(shared), *features)
        return each.expand(*lead, *features).movedim(0, batch_dim)

    def _layout(self, number: int) -> tuple[int, int | None]:
        """Return where the batch lies in a square output, and where in the layer's input."""
        if number in self.layouts:
            return self.layouts[number]
        if not self.batch_first:
            raise ValueError(
                f"DFA cannot tell samples from tokens for layer {self.name!r}, since the output "
                "has as many of each. If the batch comes first, pass DFA(batch_dim=0). Otherwise "
                "use another batch size."
            )
        return 0, self.batch_dim

    def _find_batch(self, lead: torch.Size, batch: int) -> int:
        """Return which of the input's first two dimensions is the batch, and remember it."""
        fitting = [dim for dim, size in enumerate(lead[:2]) if size == batch]
        if len(fitting) == 1 and (self.batch_dim is None or len(lead) == 1):
            self.batch_dim = fitting[0]
        if self.batch_dim not in fitting:
            raise ValueError(
                f"DFA cannot tell where the batch of {batch} lies in the input of layer "
                f"{self.name!r}, whose leading dimensions are {tuple(lead)}. Keep the batch as a "
                "dimension of its own, and pass DFA(batch_dim=0) or DFA(batch_dim=1)."
            )
        assert self.batch_dim is not None
        return self.batch_dim

    def _times_matrix(
        self, number: int, error: Tensor, features: torch.Size, like: Tensor
    ) -> Tensor:
        """Multiply by R, which is drawn again whenever its seed, shape, dtype or device changes."""
        shape = error.shape[-1], math.prod(features)
        keys = self.seed, self.position, *([number] if number else [])
        key = keys, shape, like.dtype, like.device
        if self._matrices.get(number, (None,))[0] != key:
            generator = seeded_generator("cpu", *keys)
            draw = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
            matrix = ((2 * draw - 1) / math.sqrt(shape[1])).to(like)
            self._matrices = {**self._matrices, number: (key, matrix)}
        return (error.to(like) @ self._matrices[number][1]).unflatten(-1, features)
