"""Absurd sizes are refused at once by their option's name, and NumPy's numbers are numbers."""

import numpy as np
import pytest
import torch

import torchsal
from torchsal import (
    GLM,
    LIF,
    SAL,
    AlphaPSP,
    BoltzmannMachine,
    ExpPSP,
    ExpWindow,
    Microcircuit,
    PSPFilter,
    Readout,
    SamplingNetwork,
    SpikeEncoder,
    SpikingConv2d,
    SpikingLinear,
    Substrate,
    TriangularWindow,
    WakeSleep,
    theory,
)
from torchsal.engine import Network, memory, simulate

HUGE = 10**9


@pytest.fixture(autouse=True)
def _small_machine(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda device: 2**32)


def lone(n=1, **options):
    return Network([torch.zeros(1, n)], {}, **options)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: SpikingLinear(1, 1, delays=HUGE), "delays"),
        (lambda: SpikingLinear(1000, 1000, delays=5000), "delays"),
        (lambda: SpikingLinear(1, 1, tau_ref=HUGE), "tau_ref"),
        (lambda: SpikingLinear(10**5, 10**5), "in_features"),
        (lambda: SpikingLinear(1, 10**5, recurrent=True), "out_features"),
        (lambda: SpikingConv2d(10**5, 10**5, 3), "out_channels"),
        (lambda: SpikingConv2d(2, 2, (10**5, 10**5)), "kernel_size"),
        (lambda: Readout(10**5, 10**5), "in_features"),
        (lambda: Readout(1, 1, tau_ref=HUGE), "tau_ref"),
        (lambda: GLM(HUGE), "tau_ref"),
        (lambda: PSPFilter(tau_ref=HUGE), "tau_ref"),
        (lambda: SpikeEncoder(HUGE), "steps"),
        (lambda: SpikeEncoder(10**6)(torch.zeros(32, 784)), "fewer steps"),
        (lambda: SAL(tau_ref=HUGE), "tau_ref"),
        (lambda: SAL(tau_ref=10**6), "tau_ref"),
        (lambda: SAL(psp=ExpPSP(10**6)), "tau_syn"),
        (lambda: SAL(window=TriangularWindow(10**6)), "width"),
        (lambda: SAL.paper(tau_ref=HUGE), "tau_ref"),
        (lambda: ExpPSP(HUGE), "tau_syn"),
        (lambda: AlphaPSP(10**400), "tau_syn"),
        (lambda: ExpWindow(HUGE), "tau"),
        (lambda: TriangularWindow(HUGE), "width"),
        (lambda: Substrate(delay=HUGE), "delay"),
        (lambda: BoltzmannMachine([10**5, 10**5]), "widths"),
        (lambda: BoltzmannMachine([2, 2], HUGE), "tau_ref"),
        (lambda: BoltzmannMachine([2, 2]).generate(HUGE), "count"),
        (lambda: Microcircuit([10**5, 10**5]), "widths"),
        (lambda: Microcircuit([2, 2], window=HUGE, steps=2 * HUGE), "window"),
        (lambda: SamplingNetwork(10**6), "smaller n"),
        (lambda: SamplingNetwork(2).sample(10**12), "steps"),
        (
            lambda: WakeSleep(SamplingNetwork(2, hidden=1), target=[0.5, 0.5], batch_size=HUGE),
            "batch_size",
        ),
        (lambda: simulate(lone(), 10**30), "steps"),
        (lambda: simulate(lone(), 1, replicas=HUGE), "replicas"),
        (lambda: simulate(lone(1000, tau_ref=10**6), 1), "tau_ref"),
        (lambda: theory.stdd(0, 0, 0, 0, max_lag=HUGE), "max_lag"),
        (lambda: theory.mean_deviation(0, 0, points=HUGE), "points"),
    ],
)
def test_an_absurd_size_is_refused_by_name(call, named):
    with pytest.raises((ValueError, MemoryError), match=named):
        call()


def test_a_large_layer_that_fits_is_built():
    assert SpikingConv2d(10**5, 10**5, 1, groups=10**5).weight.shape == (10**5, 1, 1, 1)


@pytest.mark.parametrize("name", ["tau_mem", "threshold", "tau_syn", "tau_adapt"])
@pytest.mark.parametrize("learns", [False, True])
def test_a_lif_takes_arrays_and_lists_as_it_takes_tensors(name, learns):
    options = {"adaptation": 0.1, "learn_tau": learns, "learn_threshold": learns}
    x, values = 2 * torch.rand(9, 2, 3), np.array([3, 2, 1])[::-1]
    for given in values, values.astype(float), values.tolist(), np.array(2.0), np.float32(2):
        lif = LIF(**options, **{name: given})
        same = LIF(**options, **{name: torch.tensor(np.array(given, np.float32))})
        assert torch.equal(lif(x), same(x))
        assert {each.dtype for each in lif.state_dict().values()} <= {torch.float32}


@pytest.mark.parametrize("number", [np.int64, np.float32, np.array, torch.tensor])
def test_a_scalar_of_numpy_or_torch_is_a_number(number):
    assert {ExpPSP(number(3)), ExpWindow(number(3))} == {ExpPSP(3), ExpWindow(3)}
    assert Substrate(gain=number(1), delay=number(2)) == Substrate(gain=1, delay=2)
    layer = SpikingLinear(number(3), number(2), tau_ref=number(4), delays=number(2))
    assert repr(layer) == repr(SpikingLinear(3, 2, tau_ref=4, delays=2))
    assert torchsal.SAL(tau_ref=number(4), follow=np.False_).tau_ref == 4


def test_widths_and_rates_may_be_arrays():
    assert BoltzmannMachine(np.array([3, 2])).widths == [3, 2]
    assert Microcircuit(np.array([3, 2, 1]), lr=np.array([0.5, 0.25])).lrs == [0.5, 0.25]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LIF(np.array([1.0, -1.0])), "tau_mem must be finite and above 0, but is -1 to 1"),
        (lambda: LIF(np.array(["slow"])), "tau_mem must hold only numbers"),
        (lambda: LIF(threshold=[]), "threshold is empty"),
        (lambda: LIF(noise=np.ones(2)), "noise must be a number"),
        (lambda: GLM(np.array([3, 4])), "tau_ref must be a whole number"),
        (lambda: ExpPSP(np.ones(2)), "tau_syn must be a finite number"),
        (lambda: SpikeEncoder(3, gain=np.ones(2)), "gain must be a finite number"),
        (lambda: SpikingLinear(-1, 2), "in_features must be a whole number"),
    ],
)
def test_an_array_in_the_wrong_place_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
