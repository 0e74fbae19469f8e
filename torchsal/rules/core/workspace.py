"""What lets a rule work on a GPU without making the host wait: late reads, and a clock.

The host queues a GPU's work far ahead. To read a result at once, it would have to wait until the
queue is empty, and the GPU would then idle until the host has filled it again. A *late read* only
queues a copy to the host. Its numbers are used on the next optimizer step, when a whole forward and
backward pass lie behind it in the queue.
"""

import time
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


class _LateRead(NamedTuple):
    values: Tensor
    arrival: torch.Event
    names: frozenset[str]
    use: Callable[[Any], None]
    may_raise: bool


class Workspace:
    """What a rule has in flight or at hand on its device. A copy starts with none of that."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._seconds = seconds
        self._spans: deque[tuple[torch.cuda.Event, torch.cuda.Event]] = deque()
        self._reads: list[_LateRead] = []
        self._kept: dict[Hashable, tuple[Any, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.seconds,)

    def kept(self, slot: Hashable, key: Any, make: Callable[[], Value]) -> Value:
        """Return what ``make`` gave for this slot. It is made anew once ``key`` has changed."""
        entry = self._kept.get(slot)
        if entry is None or entry[0] != key:
            entry = self._kept[slot] = key, make()
        return entry[1]

    def clear(self) -> None:
        """Complete the rule's state, and let go of all else."""
        self.settle_state()
        self._reads, self._kept = [], {}

    # Late reads

    def read_late(
        self,
        values: Tensor,
        names: Collection[str],
        use: Callable[[Any], None],
        may_raise: bool = False,
    ) -> None:
        """Have ``use(values.tolist())`` called before the next step on any of the named layers.

        It is called sooner if the values are on the host, or if the rule's state is asked for. So
        it only takes a note, and leaves all decisions to that step. Then a run does not depend on
        when it is looked at or saved. A check that ``may_raise`` is no part of the state.
        """
        if values.is_cpu:
            return use(values.tolist())
        copy = values.to("cpu", non_blocking=True)  # Torch pins its memory.
        arrival = torch.accelerator.current_stream(values.device).record_event()
        self._reads.append(_LateRead(copy, arrival, frozenset(names), use, may_raise))

    def settle(self, names: Collection[str]) -> None:
        """Use all that was read for these layers. Another optimizer's reads may be too recent."""
        self._use([each for each in self._reads if not each.names.isdisjoint(names)])

    def settle_state(self) -> None:
        """Use all reads that belong to the rule's state."""
        self._use([each for each in self._reads if not each.may_raise])

    def _use(self, reads: list[_LateRead]) -> None:
        for read in reads:
            read.arrival.synchronize()
            self._reads = [each for each in self._reads if each is not read]
            read.use(read.values.tolist())

    # The clock

    @contextmanager
    def timed(self, device: torch.device) -> Iterator[None]:
        """Add the time of the block to ``seconds``.

        On CUDA that is the time between two events in the queue. It leaves out what was queued
        before, and includes the block's kernels and any time that the GPU idles for the host.
        """
        if device.type != "cuda":
            started = time.perf_counter()
            yield
            self._seconds += time.perf_counter() - started
            return
        while self._spans and self._spans[0][1].query():
            self._add_span()
        start = _timestamp(device)
        yield
        self._spans.append((start, _timestamp(device)))

    @property
    def seconds(self) -> float:
        """The time of all blocks so far. This waits for those that are still queued."""
        while self._spans:
            self._spans[0][1].synchronize()
            self._add_span()
        return self._seconds

    @seconds.setter
    def seconds(self, value: float) -> None:
        self._seconds = value
        self._spans.clear()

    def _add_span(self) -> None:
        start, end = self._spans.popleft()
        self._seconds += start.elapsed_time(end) / 1000


def _timestamp(device: torch.device) -> torch.cuda.Event:
    event = torch.cuda.Event(enable_timing=True)
    event.record(torch.cuda.current_stream(device))
    return event
