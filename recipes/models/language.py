"""Language models that predict a text's next character."""

from typing import Any

import torch
from torch import Tensor, nn

import torchsal
from torchsal.checks import whole_number

from .classifier import Batch, Classifier
from .sizes import require_room_for_batch, require_room_for_weights

_WARM_UP, _FIRST_FACTOR = 0.3, 0.04
_MOST_LAYERS = 1000


class LanguageModel(Classifier):
    """Trains a ``net`` from (batch, time) characters to (batch, time, vocabulary) logits.

    It uses AdamW in one cycle: the rate rises for 30% of the training, and then falls to zero.
    The loss is in nats for each character.
    """

    changeable_on_resume = ("lr",)

    def __init__(self, net: nn.Module, lr: float) -> None:
        super().__init__(lr, cosine_decay=True)
        self.net = torchsal.convert(net, strict=True)

    def forward(self, characters: Tensor) -> Tensor:
        # Training keeps at least eight vectors for each character and layer.
        layers = self.hparams.get("depth", 1) if self.training else 1
        values = 8 * layers * self.hparams.get("width", 1) * characters.numel()
        options = "data.batch_size, data.context, model.width or model.depth"
        require_room_for_batch(values, characters.device, options)
        return self.net(characters)

    def schedule(self, progress: float) -> float:
        if progress < _WARM_UP:
            return 1 - (1 - _FIRST_FACTOR) * super().schedule(progress / _WARM_UP)
        return super().schedule((progress - _WARM_UP) / (1 - _WARM_UP))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self.lr)

    def predictions(self, batch: Batch) -> Batch:
        return self(batch[0]).flatten(0, 1), batch[1].flatten()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Ahead of the weights, whose shapes would not say that the text is another one.
        data = getattr(self._trainer, "datamodule", None)
        if saved := checkpoint.get(type(data).__qualname__):
            data.load_state_dict(saved)  # type: ignore[union-attr]


class _Transformer(nn.Module):
    def __init__(self, vocabulary: int, context: int, width: int, depth: int, heads: int) -> None:
        super().__init__()
        self.characters, self.positions = (
            nn.Embedding(vocabulary, width),
            nn.Embedding(context, width),
        )
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, heads, 4 * width, 0.0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(depth)
        )
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, vocabulary)

    def forward(self, characters: Tensor) -> Tensor:
        length, device = characters.shape[1], characters.device
        x = self.characters(characters) + self.positions(torch.arange(length, device=device))
        mask = nn.Transformer.generate_square_subsequent_mask(length, device)
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return self.head(self.norm(x))


class _LSTM(nn.Module):
    def __init__(self, vocabulary: int, width: int, depth: int) -> None:
        super().__init__()
        self.characters = nn.Embedding(vocabulary, width)
        self.lstm, self.head = (
            nn.LSTM(width, width, depth, batch_first=True),
            nn.Linear(width, vocabulary),
        )

    def forward(self, characters: Tensor) -> Tensor:
        return self.head(self.lstm(self.characters(characters))[0])


class Transformer(LanguageModel):
    """A causal transformer with learned positions, and layer norm before each part.

    Args:
        vocabulary: the number of characters. The command line takes it from the data.
        context: the longest sequence. Likewise.
        width: of the embeddings. The hidden layer of each block is four times as wide.
        depth: the number of blocks.
        heads: of each attention.
        lr: the highest learning rate of AdamW.
    """

    def __init__(
        self,
        vocabulary: int = 128,
        context: int = 64,
        width: int = 128,
        depth: int = 3,
        heads: int = 4,
        lr: float = 3e-3,
    ) -> None:
        width, depth, heads = _sizes(width=width, depth=depth, heads=heads)
        if width % heads:
            raise ValueError(f"width ({width}) must be a multiple of heads ({heads}).")
        weights = (12 * depth * width + 2 * vocabulary + context) * width
        require_room_for_weights(weights, "model.width, model.depth or data.context")
        super().__init__(_Transformer(vocabulary, context, width, depth, heads), lr)
        self.save_hyperparameters(logger=False)


class LSTM(LanguageModel):
    """Stacked LSTM layers, which start each excerpt from rest.

    Args:
        vocabulary: the number of characters. The command line takes it from the data.
        width: of the embeddings and of each layer.
        depth: the number of layers.
        lr: the highest learning rate of AdamW.
    """

    def __init__(self, vocabulary: int = 128, width: int = 128, depth: int = 2, lr: float = 1e-2):
        width, depth = _sizes(width=width, depth=depth)
        weights = (8 * depth * width + 2 * vocabulary) * width
        require_room_for_weights(weights, "model.width or model.depth")
        super().__init__(_LSTM(vocabulary, width, depth), lr)
        self.save_hyperparameters(logger=False)


def _sizes(**sizes: int) -> list[int]:
    whole_number("depth", sizes["depth"], 1, _MOST_LAYERS)
    return [whole_number(name, size, minimum=1) for name, size in sizes.items()]
