"""NIR files: ours come back or are refused, and those of other libraries load as meant."""

import os
import tarfile
import warnings
from pathlib import Path

import h5py
import nir
import numpy as np
import pytest
import snntorch
import torch
from snntorch.export_nir import export_to_nir
from torch import nn
from torch.testing import assert_close

from torchsal import LIF, Readout, SpikingConv2d, SpikingLinear
from torchsal.nir import EachStep, export, load

SHARED = Path(__file__).parents[2] / "shared" / "data"
published = pytest.mark.skipif(not (SHARED / "nir").is_dir(), reason="needs the published files")


@pytest.fixture
def stored(tmp_path):
    def write(graph):
        nir.write(tmp_path / "model.nir", graph)
        return tmp_path / "model.nir"

    return write


def conv(*args, **options):
    return SpikingConv2d(2, 3, *args, neuron=LIF(threshold=0.3), **options)


def pooled(*args, **options):
    return nn.Sequential(conv(1), EachStep(nn.AvgPool2d(*args, **options)))


def called_twice():
    pool, lif = EachStep(nn.AvgPool2d(2, 1)), LIF(threshold=0.3)
    return nn.Sequential(conv(1), pool, lif, pool, lif)


def alike_names():
    model = nn.Sequential()
    model.add_module("a", nn.Sequential(conv(1), LIF()))
    model.add_module("a_1", LIF(3.0))
    model.add_module("a/1", LIF(2.0))
    return model


class Transposing(nn.Sequential):
    def forward(self, x):
        return self[1](self[0](x).mT)


def hooked():
    layer = conv(1)
    layer.register_forward_hook(lambda module, args, output: 2 * output)
    return layer


def diverged():
    layer = conv(1)
    nn.init.constant_(layer.weight, torch.nan)
    return layer


KEPT = {
    "oblong": lambda: nn.Sequential(conv((1, 3)), nn.Flatten(2), Readout(105, 2)),
    "uneven geometry": lambda: conv((3, 2), (2, 1), (0, 2), (1, 2)),
    "same padding": lambda: conv((1, 3), padding="same"),
    "flattened last": lambda: nn.Sequential(conv(2), nn.Flatten(2)),
    "padded mean": lambda: pooled((3, 2), (1, 2), 1),
    "padded sum": lambda: pooled(3, 2, 1, count_include_pad=False, divisor_override=1),
    "options without effect": lambda: pooled(3, 2, 0, True, False, 9),
    "a module called twice": called_twice,
    "alike names": alike_names,
    "resting": lambda: LIF(v_rest=torch.tensor([0.5, -2.0])[:, None, None], tau_syn=2.0),
}


@pytest.mark.parametrize("name", KEPT)
def test_an_export_comes_back_from_a_file(name, stored):
    model, x = KEPT[name](), torch.rand(12, 2, 2, 7, 7)
    assert model(x).std() > 0
    assert_close(load(stored(export(model, x)))(x), model(x))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: pooled(2, ceil_mode=True), "ceil_mode"),
        (lambda: pooled(3, 1, 1, count_include_pad=False), "count_include_pad"),
        (lambda: pooled(2, divisor_override=3), "divisor_override"),
        (lambda: EachStep(nn.MaxPool2d(2)), "MaxPool2d"),
        (lambda: nn.Sequential(conv(1), nn.AvgPool3d((1, 2, 2))), "AvgPool3d.*EachStep"),
        (lambda: Transposing(conv(1), LIF()), "an operation in forward"),
        (lambda: nn.Sequential(nn.Flatten(2), Readout(98, 2), LIF()), "Readout the last"),
        (hooked, "an operation in forward"),
        (diverged, "weight has NaN"),
    ],
)
def test_what_would_not_come_back_is_refused(make, named):
    with pytest.raises(NotImplementedError, match=named):
        export(make(), torch.rand(3, 2, 2, 7, 7))


def test_a_threshold_that_training_has_pushed_down_comes_back(stored):
    layer, x = SpikingLinear(3, 4, neuron=LIF(learn_threshold=True)), torch.randn(12, 2, 3)
    layer.neurons.threshold.grad = torch.tensor(5.0)
    torch.optim.SGD(layer.parameters(), lr=1).step()
    assert torch.equal(load(stored(export(layer, x)))(x), layer(x))


def test_export_leaves_the_model_and_torchs_generator_alone():
    layer, x = conv(1), torch.rand(3, 2, 2, 7, 7)
    before = torch.get_rng_state()
    export(layer, x)
    assert torch.equal(torch.get_rng_state(), before)
    assert all(module.training for module in layer.modules())
    layer(x)  # A hook that was left would refuse a second call.


@pytest.mark.parametrize("has_synapse", [False, True])
@pytest.mark.parametrize("subtracts", [False, True])
def test_neurons_start_at_rest_and_reset_as_asked(has_synapse, subtracts):
    rng, dt, x = np.random.default_rng(0), 0.001, torch.rand(60, 3, 5)
    tau, r, leak, threshold, reset = rng.uniform(
        [0.005, 20, -60, -55, -70], [0.02, 40, -56, -50, -65], (5, 5)
    ).T
    node = nir.LIF(tau, r, leak, threshold, reset)
    node = nir.CubaLIF(tau / 2, tau, r, leak, threshold, reset) if has_synapse else node
    v, current, train = leak, 0, []
    for now in x.numpy():
        current = current + 2 * dt / tau * (now - current) if has_synapse else now
        v = v + dt / tau * (leak - v + r * current)
        train.append(v > threshold)
        v = np.where(train[-1], v - (threshold - reset) if subtracts else reset, v)
    options = {"reset": "subtract", "decay_reset": True} if subtracts else {}
    (layer,), state = load(nir.NIRGraph.from_list(node), dt=dt, **options), None
    assert 0.02 < np.mean(train) < 0.5
    assert np.array_equal(layer(x).detach(), train)
    for now, expected in zip(x, train, strict=True):
        spikes, state = layer.step(now, state)
        assert np.array_equal(spikes.detach(), expected)


def test_a_checkpoint_that_holds_the_leak_in_its_bias_gives_its_old_spikes():
    old, x = nn.Sequential(SpikingLinear(2, 2, neuron=LIF())), torch.randn(30, 3, 2)
    state = old.state_dict()
    state._metadata["0.neurons"]["version"] = 1
    tau = np.full(2, 1 / (1 - np.exp(-0.1)))
    nodes = nir.Linear(np.eye(2)), nir.LIF(tau, tau, np.full(2, 0.5), np.ones(2))
    new = load(nir.NIRGraph.from_list(*nodes), dt=1)
    new.load_state_dict(state)
    assert old(x).any()
    assert torch.equal(new(x), old(x))


def test_snntorchs_subtracting_reset_is_an_argument():
    leaky = snntorch.Leaky(torch.full((9,), 0.8), torch.full((9,), 0.9), init_hidden=True)
    theirs, x = nn.Sequential(nn.Linear(6, 9), leaky), torch.rand(40, 3, 6)
    expected, graph = torch.stack([theirs(now) for now in x]), export_to_nir(theirs, x[0, 0])
    assert torch.equal(load(graph, reset="subtract")(x), expected)
    assert not torch.equal(load(graph)(x), expected)
    with pytest.raises(ValueError, match="reset must be one of zero, subtract"):
        load(graph, reset="soft")


ONES = np.ones(20)


@pytest.mark.parametrize(
    "nodes",
    [
        [nir.Linear(np.eye(20)), nir.IF(ONES, ONES)],
        [nir.IF(ONES, ONES)],
        [nir.Linear(np.eye(20)), nir.LIF(10 * ONES, 10 * ONES, 0 * ONES, ONES)],
    ],
)
def test_a_graph_that_counts_in_steps_points_to_dt(nodes):
    graph, x = nir.NIRGraph.from_list(*nodes), torch.rand(50, 4, 20)
    with pytest.warns(UserWarning, match="10,000 steps.*dt=1 "):
        model = load(graph)
    for silent in model, load(graph, dt=0.001):
        with pytest.warns(UserWarning, match="stays silent.*dt=1 "):
            silent(x)
    with warnings.catch_warnings(action="error"):
        assert load(graph, dt=1)(x).any()


def unchecked(*nodes):
    return nir.NIRGraph.from_list(*nodes, type_check=False)


def test_batch_dimensions_and_shared_constants_are_read_as_meant(stored):
    rng, x = np.random.default_rng(0), torch.rand(9, 2, 2, 3, 3)
    kernel, matrix, each = rng.random((3, 2, 1, 1)), rng.random((4, 27)) / 9, 1 + rng.random(3)

    def graph(batch, threshold, one):
        return unchecked(
            nir.Input(np.array([*batch, 2, 3, 3])),
            nir.Conv2d((3, 3), kernel, 1, 0, 1, 1, np.zeros(3)),
            nir.IF(np.ones_like(threshold), threshold),
            nir.Flatten(np.array([*batch, 3, 3, 3]), len(batch)),
            nir.Linear(matrix),
            nir.IF(one, one, 0 * one),
            nir.Output(np.array([*batch, 4])),
        )

    expected = load(graph((), each[:, None, None] * np.ones((3, 3)), np.ones(4)), dt=1)(x)
    assert 0 < expected.mean() < 1
    for other in graph((1,), each, np.ones((1, 1, 4))), graph((1, 1), each, np.float64(1)):
        assert torch.equal(load(stored(other), dt=1)(x), expected)


def test_an_oblong_kernel_in_a_subgraph_and_a_graph_without_ends_load(stored):
    layer, x = conv((1, 3)), torch.rand(9, 2, 2, 5, 5)
    whole = nir.NIRGraph({"inner": export(layer, x)}, [], type_check=False)
    assert torch.equal(load(stored(whole))(x), layer(x))


def test_an_integrator_sums_its_input(stored):
    model, x = load(nir.NIRGraph.from_list(nir.I(np.full(2, 4.0))), dt=0.5), torch.rand(5, 1, 2)
    assert_close(load(stored(export(model, x)))(x), 2 * x.cumsum(0))


def test_a_file_is_called_damaged_only_if_it_is(stored):
    with pytest.raises(ValueError, match=r"IF node 'if' does not fit.*\(3,\).*\(2,\)"):
        load(stored(unchecked(nir.Linear(np.eye(2)), nir.IF(np.ones(3), np.ones(3)))))
    with pytest.raises(ValueError, match="Linear node 'linear_1' does not fit"):
        load(file := stored(unchecked(nir.Linear(np.eye(2)), nir.Linear(np.eye(3)))))
    with h5py.File(file, "r+") as content:
        content["node/nodes/linear/type"][()] = "Future"
    with pytest.raises(ValueError, match="upgrade nir"):
        load(file)
    os.truncate(file, file.stat().st_size // 2)
    with pytest.raises(ValueError, match="is damaged"):
        load(file)


@published
@pytest.mark.parametrize(("writer", "lateness"), [("norse", 0), ("rockpool", 20)])
def test_a_published_neuron_fires_when_the_exact_solution_does(writer, lateness):
    """Rockpool's file has r·W = 0.96 where the exact neuron has 1, so it needs further inputs."""
    given, _, exact = np.loadtxt(SHARED / "nir/lif_exact.csv", delimiter=",", dtype="f4").T
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = load(SHARED / f"nir/lif_{writer}.nir")
    spikes = model(torch.tensor(given)[:, None, None]).flatten()
    assert spikes.nonzero().flatten().tolist() == pytest.approx(exact.nonzero()[0], abs=lateness)


def frames_of(recording):
    """Count an N-MNIST file's events, which take five bytes each, in steps of 1 ms."""
    x, y, first, second, third = np.frombuffer(recording, np.uint8).reshape(-1, 5).T.astype(int)
    steps = ((first & 127) << 16 | second << 8 | third) // 1000
    frames = np.zeros((340, 2, 34, 34), np.float32)
    np.add.at(frames, (steps, first >> 7, y, x), 1)
    return torch.from_numpy(frames)


@published
@pytest.mark.slow
def test_sinabs_published_network_reads_digits():
    with pytest.warns(UserWarning, match="dt=1 "):
        load(SHARED / "nir/cnn_sinabs.nir")
    model, hits = load(SHARED / "nir/cnn_sinabs.nir", dt=1, reset="subtract"), []
    with tarfile.open(SHARED / "nmnist-small.tar.xz") as archive, torch.no_grad():
        for file in archive:
            if file.isfile() and "/Test/" in file.name:
                counts = model(frames_of(archive.extractfile(file).read())[:, None]).sum(0)
                hits.append(counts.argmax().item() == int(Path(file.name).parent.name))
    assert np.mean(hits) > 0.9
