"""A training step of converted models, over that of the stock ones.

A step is zero_grad, forward, backward and AdamW. The two models take turns, and the median of the
turns' ratios is shown. The models are small configs from the tests, which need the extra `dev`.
"""

import argparse
import copy
import statistics
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from common import seconds
from torch import Tensor, nn

import torchsal

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import real_models as real

TARGET, RECURRENT_TARGET = 1.15, 1.5


class Recurrent(nn.Module):
    def __init__(self, kind: type[nn.Module], width: int) -> None:
        super().__init__()
        self.rnn = kind(width, width) if issubclass(kind, nn.RNNCellBase) else kind(width, width, 2)

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(self.rnn, nn.RNNBase):
            return self.rnn(x)[0]
        state = None
        for now in x:
            state = self.rnn(now, state)
        return state[0] if isinstance(state, tuple) else state


def training_step(model: nn.Module, example: dict[str, Tensor]) -> Callable[[], None]:
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-6)

    def step() -> None:
        optimizer.zero_grad()
        real.loss_of(model, example).backward()
        optimizer.step()

    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=128, help="of the text and recurrent models")
    parser.add_argument("--turns", type=int, default=41)
    options = parser.parse_args()
    torch.manual_seed(0)
    width = options.width
    text, images = real.text(8, 64), real.images(8, width // 2)
    sequence = {"x": torch.randn(width // 2, 32, width, requires_grad=True)}
    cases = {
        **{
            make.__name__: (make(width), text)
            for make in (real.gpt2, real.mixtral, real.t5, real.lora)
        },
        **{make.__name__: (make(width // 4), images) for make in (real.swin, real.nfnet)},
        "unet": (real.UNet(width // 8), images),
        **{
            kind.__name__: (Recurrent(kind, width), sequence)
            for kind in (nn.LSTM, nn.GRU, nn.RNN, nn.LSTMCell, nn.GRUCell)
        },
    }
    print(f"threads: {torch.get_num_threads()}\n{'':10}{'stock, ms':>10}{'ratio':>7}{'target':>8}")
    for name, (stock, example) in cases.items():
        models = stock, torchsal.convert(copy.deepcopy(stock), strict=True)
        steps = list(map(partial(training_step, example=example), models))
        turns = [[seconds(step) for step in steps] for _ in range(options.turns + 3)][3:]
        ratio = statistics.median(ours / theirs for theirs, ours in turns)
        target = RECURRENT_TARGET if isinstance(stock, Recurrent) else TARGET
        took = statistics.median(theirs for theirs, _ in turns)
        print(f"{name:10}{1e3 * took:10.1f}{ratio:7.2f}{target:8.2f}", flush=True)


if __name__ == "__main__":
    main()
