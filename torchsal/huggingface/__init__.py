"""All that torchsal knows of Hugging Face's transformers and PEFT.

Their loaders build unconverted models, which have no place for B. So ``convert`` finishes the load,
by reading B from the files that the model came from. This package registers that step, and imports
neither library until :class:`FeedbackLearning` is asked for.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torch import nn

from torchsal.huggingface import adapters, pretrained
from torchsal.huggingface.adapters import locate_feedback
from torchsal.nn.conversion import converting
from torchsal.nn.layers.finding import every_layer

if TYPE_CHECKING:
    from torchsal.huggingface.callback import FeedbackLearning

__all__ = ["FeedbackLearning", "locate_feedback"]


def __getattr__(name: str) -> Any:
    if name == "FeedbackLearning":
        from torchsal.huggingface.callback import FeedbackLearning

        return FeedbackLearning
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


@contextmanager
def _loading_saved_feedback(model: nn.Module) -> Iterator[None]:
    adapted = {x: adapters.noted_files(x) for x in model.modules() if adapters.saves_adapters(x)}
    before = set(every_layer(model).values())
    yield
    new = [layer for layer in every_layer(model).values() if layer not in before]
    pretrained.load_feedback(model, new)
    for each, files in adapted.items():
        for name, file in files.items():
            adapters.load_feedback(each, name, file, new)
        adapters.take_over_files(each)


converting.AROUND_CONVERT.append(_loading_saved_feedback)
converting.AFTER_REVERT.append(adapters.give_back_files)
