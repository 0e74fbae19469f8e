"""Direct feedback alignment."""

from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchsal.checks import whole_number
from torchsal.nn.layers.base import ReciprocalLayer, Target
from torchsal.nn.spiking.layers import SpikingLayer
from torchsal.rules.baselines.direct_feedback import DirectPath, OutputTap
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.core.optimizer_hook import Optimizers


class DFA(Rule):
    """The output error e reaches each layer's input directly, as e·R (Nøkland, 2016).

    R is a fixed random matrix for each layer, which follows from the seed. B is not used. Attach
    the rule to the module whose output goes into the loss: a tensor, or a tuple or mapping whose
    ``"logits"`` or first entry is that tensor.

    Args:
        batch_dim: 0 or 1, where the batch lies in the inputs of fully connected layers with more
            than two dimensions. Needed only if the first batch is as large as the other dimension.
    """

    draws_noise = True

    def __init__(
        self,
        *,
        batch_dim: int | None = None,
        every: int = 1,
        seed: int | None = None,
        distributed: bool = True,
    ) -> None:
        if batch_dim is not None and whole_number("batch_dim", batch_dim, minimum=0) > 1:
            raise ValueError(f"batch_dim must be 0, 1 or None, but is {batch_dim}.")
        self.batch_dim = batch_dim
        self._paths: list[DirectPath] = []
        self._hooks: list[RemovableHandle] = []
        super().__init__(every=every, seed=seed, distributed=distributed)

    def select(self, target: Target) -> dict[str, ReciprocalLayer]:
        layers = super().select(target)
        if not isinstance(target, nn.Module):
            raise ValueError(
                "DFA needs the model's output error. Attach it to the whole model, not to a list "
                "of layers; convert only the layers that should receive that error."
            )
        return layers

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        super().attach(target, optimizer)
        assert isinstance(target, nn.Module)
        tap = OutputTap()
        length_first = {
            module.out_proj
            for module in target.modules()
            if isinstance(module, nn.MultiheadAttention)
        }
        spiking = {each.synapses for each in target.modules() if isinstance(each, SpikingLayer)}
        self._hooks = [
            target.register_forward_pre_hook(tap.begin_pass),
            target.register_forward_hook(tap.watch_output),
        ]
        for position, (name, layer) in enumerate(self.layers.items()):
            batch_dim = 1 if layer in length_first else self.batch_dim
            self._paths.append(
                DirectPath(tap, name, self.seed, position, batch_dim, layer in spiking)
            )
            self._hooks.append(layer.register_forward_pre_hook(self._paths[-1], with_kwargs=True))
        return self

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {}

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._paths = [], []
        super().remove()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for path in self._paths:
            path.seed = self.seed
