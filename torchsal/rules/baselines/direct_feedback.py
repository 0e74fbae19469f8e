"""The module hooks behind DFA. They hold no rule, so a model with them still copies and pickles."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsal.seeds import seeded_generator


class _Pass:
    """One forward pass. Its output error arrives when the backward pass starts."""

    error: Tensor | None = None

    def keep(self, error: Tensor) -> None:
        self.error = error.detach()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pass, ()


class OutputTap:
    def __init__(self) -> None:
        self.current = _Pass()

    def begin_pass(self, *_: Any) -> None:
        self.current = _Pass()

    def watch_output(self, _model: nn.Module, _inputs: Any, output: Any) -> None:
        if isinstance(output, Mapping) and output:
            output = output.get("logits", next(iter(output.values())))
        elif isinstance(output, tuple | list) and output:
            output = output[0]
        if isinstance(output, Tensor) and output.requires_grad:
            output.register_hook(self.current.keep)


class DirectPath:
    """A layer's pre-forward hook, which swaps the gradient of its input for e·R."""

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
        self._matrix: tuple[tuple[Any, ...], Tensor] | None = None

    def __call__(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        input = args[0] if args else kwargs["input"]
        if not (torch.is_grad_enabled() and input.requires_grad):
            return None
        this_pass, kernel_dims = self.tap.current, layer.feedback.ndim - 2
        # A view of its own, so that only this layer's share of the gradient is replaced.
        alias = input.view_as(input)
        alias.register_hook(lambda stock: self._project(this_pass.error, stock, kernel_dims))
        return ((alias, *args[1:]), kwargs) if args else (args, {**kwargs, "input": alias})

    def _project(self, error: Tensor | None, like: Tensor, kernel_dims: int) -> Tensor:
        if error is None:
            raise RuntimeError(
                f"DFA has no output error for layer {self.name!r}. Attach it to the module that "
                "you call, and compute the loss from that module's output."
            )
        if not self.spiking:
            return self._spread(error, like, kernel_dims)
        # A spiking layer's steps may be folded into the batch, or come one at a time.
        error = error.flatten(2) if error.ndim > 2 else error
        steps = like.reshape(-1, error.shape[-2], *like.shape[-1 - kernel_dims :])
        return self._spread(error, steps, kernel_dims).reshape(like.shape)

    def _spread(self, error: Tensor, like: Tensor, kernel_dims: int) -> Tensor:
        lead, features = like.shape[: -1 - kernel_dims], like.shape[-1 - kernel_dims :]
        if lead == error.shape[:-1]:
            return self._times_matrix(error, features, like).view(like.shape)
        batch_dim = self._find_batch(lead, len(error))
        lead = like.movedim(batch_dim, 0).shape[: len(lead)]
        if lead == error.shape[:-1]:
            return self._times_matrix(error, features, like).movedim(0, batch_dim)
        # Tokens or time steps share the error of their sample.
        each = self._times_matrix(error.reshape(len(error), -1), features, like)
        each = each.view(lead[0], *[1] * (len(lead) - 1), *features) / math.prod(lead[1:])
        return each.expand(*lead, *features).movedim(0, batch_dim)

    def _find_batch(self, lead: torch.Size, batch: int) -> int:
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

    def _times_matrix(self, error: Tensor, features: torch.Size, like: Tensor) -> Tensor:
        shape = error.shape[-1], math.prod(features)
        key = self.seed, shape, like.dtype, like.device
        if self._matrix is None or self._matrix[0] != key:
            generator = seeded_generator("cpu", self.seed, self.position)
            draw = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
            self._matrix = key, ((2 * draw - 1) / math.sqrt(shape[1])).to(like)
        return (error.to(like) @ self._matrix[1]).unflatten(-1, features)
