"""Bad requests, seeds, threads and memory."""

import signal
import threading
import time
import tracemalloc

import pytest
import torch

from torchsal import AlphaPSP, ExpWindow, TriangularWindow
from torchsal.engine import Network, simulate


@pytest.fixture
def network():
    torch.manual_seed(0)
    return Network.chain(*torch.randn(2, 1, 4, 6), [torch.zeros(6), torch.zeros(4)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -5}, "steps must be"),
        ({"steps": torch.tensor([1, 2])}, "for each of the 1 networks"),
        ({"backend": "cuda"}, "Unknown backend 'cuda'"),
        ({"pairs": [(0, 2)]}, "does not exist"),
        ({"replicas": 3, "splits": 2}, "multiple of splits"),
        ({"state": torch.zeros(1, 1, 5, 10)}, r"\(1, 1, 100, 10\).*\(1, 1, 5, 10\)"),
    ],
)
def test_bad_requests_are_named(network, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(network, **{"steps": 10, **options})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network([torch.zeros(1, 2)], {}, tau_ref=1), "tau_ref .* at least 2"),
        (lambda: Network([torch.zeros(2)], {}), r"\(batch, n\)"),
        (lambda: Network([torch.zeros(1, 2)], {(0, 0): torch.zeros(1, 2, 3)}), r"\(1, 2, 2\)"),
        (lambda: simulate(Network([torch.full((1, 2), torch.nan)], {}), 5), "NaN"),
        (lambda: AlphaPSP(0), "tau_syn"),
        (lambda: ExpWindow(-1), "tau"),
        (lambda: TriangularWindow(1), "holds no pair"),
    ],
)
def test_bad_networks_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_recording_that_cannot_fit_is_refused_with_its_size(network):
    with pytest.raises(MemoryError, match=r"9,313\.2 GiB.*Record fewer steps"):
        simulate(network, 10**12, record=True)


def test_one_seed_gives_the_same_spikes_for_any_thread_count(network, threads):
    runs = []
    for count, seed in (1, 5), (3, 5), (3, 6):
        threads(count)
        runs.append(simulate(network, 500, pairs=[(1, 0)], replicas=6, record=True, seed=seed))
    assert torch.equal(runs[0].spikes, runs[1].spikes)
    assert torch.equal(runs[0].g[1, 0], runs[1].g[1, 0])
    assert not torch.equal(runs[1].spikes, runs[2].spikes)


def test_memory_does_not_grow_with_the_steps(network):
    peaks = []
    for steps in 10, 10_000, 1_000_000:  # the first run compiles
        tracemalloc.start()
        simulate(network, steps, pairs=[(1, 0)], seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_ctrl_c_ends_an_endless_run_and_its_threads(network, request):
    # A shell's background job ignores Ctrl-C, and would run for days.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    simulate(network, 1, seed=0)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        simulate(network, 10**13, replicas=4, seed=0)
    assert time.monotonic() - started < 10  # days, if the kernel did not stop
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("torchsal")]
