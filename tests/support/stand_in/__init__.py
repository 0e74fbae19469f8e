"""A stand-in for a GPU: it computes on the CPU, but keeps its tensors apart as a real one would.

It refuses mixed devices, draws other random numbers than the host, and counts what is asked of it.
It cannot show a card's rounding, its libraries such as cuDNN, or anything under the compiler.

A tensor's place is a tag on its storage, and torch itself sees only the CPU. A device that torch
sees too would be sounder, but none serves: a ``PrivateUse1`` backend becomes the accelerator of the
whole process for good, autograd asks the driver about every CUDA tensor, and a wrapper subclass
would be lost when routing changes a weight's class.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch._dynamo  # noqa: F401  Its tables must hold torch's own functions, not our fakes.

from stand_in.card import Card
from stand_in.modes import Names, Operations
from stand_in.runtime import fakes


@contextmanager
def stand_in(like="cuda", *, has_own_noise=True):
    """Yield a :class:`Card` whose ``device`` is of this type, "cuda" or "mps".

    Without ``has_own_noise`` it draws the host's random numbers, so that results can be compared.
    """
    card = Card(like, has_own_noise)
    with ExitStack() as stack:
        for name, fake in fakes(card).items():
            stack.enter_context(mock.patch(name, fake))
        stack.enter_context(Names(card))
        stack.enter_context(Operations(card))
        yield card
