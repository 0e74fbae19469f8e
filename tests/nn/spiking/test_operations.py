"""count_operations, against a slow count and against NeuroBench."""

import copy
import itertools
import warnings

import pytest
import torch
from rule_cases import rng_states
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.rnn import pack_padded_sequence

import torchsal
from torchsal import LIF, Readout, SpikeEncoder, SpikingConv2d, SpikingLinear, count_operations

pytestmark = pytest.mark.filterwarnings("error:.*overrides")


def events(*shape):
    return (torch.rand(shape) < 0.4).float()


def lif():
    return LIF(threshold=0.2, backend="torch")


def slow_count(weight, inputs):
    pairs = itertools.product(inputs.flatten(0, 1).tolist(), weight.tolist())
    return sum(bool(x and w) for row, own in pairs for x, w in zip(row, own, strict=True))


def recurrent_model():
    model = nn.Sequential(
        SpikingLinear(6, 5, neuron=lif(), recurrent=True), Readout(5, 3, psp=None)
    )
    prune.random_unstructured(model[0].synapses, "weight", 0.3)
    model[0].recurrent.weight.data[1] = 0
    return model


def test_linear_recurrent_and_read_out_layers_match_a_slow_count(device):
    model, inputs = recurrent_model().to(device), events(9, 4, 6).to(device)
    counts, fired = count_operations(model, inputs), model[0](inputs)
    first = slow_count(model[0].weight, inputs) + slow_count(model[0].recurrent.weight, fired[:-1])
    assert fired.any()
    assert dict(counts) == {
        "0": (fired.sum() / 4, first / 4),
        "1": (0, slow_count(model[1].synapses.weight, fired) / 4),
    }
    assert counts.total.spikes == counts["0"].spikes
    assert repr(counts).splitlines()[0].split() == ["layer", "spikes", "synaptic", "operations"]
    assert dict(count_operations(torchsal.revert(model), inputs)) == dict(counts)


def test_a_convolution_matches_a_slow_count(device):
    layer = SpikingConv2d(4, 6, 3, stride=2, padding=1, groups=2, neuron=lif()).to(device)
    layer.weight.data[layer.weight.abs() < 0.05] = 0
    inputs, expected = events(3, 2, 4, 5, 6).to(device), 0
    for (out, channel, dy, dx), y, x in itertools.product(
        layer.weight.nonzero().tolist(), range(3), range(3)
    ):
        row, column = 2 * y + dy - 1, 2 * x + dx - 1
        if 0 <= row < 5 and 0 <= column < 6:
            expected += int(inputs[:, :, out // 3 * 2 + channel, row, column].sum())
    assert count_operations(layer, inputs)["layer"] == (layer(inputs).sum() / 2, expected / 2)


def test_the_counts_are_those_of_neurobench():
    metrics = pytest.importorskip("neurobench.metrics.workload")
    from neurobench.models import TorchModel

    conv = SpikingConv2d(4, 6, 3, stride=2, padding=1, groups=2, neuron=lif())
    dense = SpikingLinear(54, 7, neuron=lif(), recurrent=True)
    model = nn.Sequential(conv, nn.Flatten(2), dense, Readout(7, 3, psp=None))
    for layer in conv, dense:
        layer.weight.data[layer.weight.abs() < 0.04] = 0
    inputs = events(8, 4, 4, 5, 6)
    counts, plain = count_operations(model, inputs), torchsal.revert(copy.deepcopy(model))

    class Stepped(nn.Module):
        """The same network, as NeuroBench's models are written."""

        def __init__(self):
            super().__init__()
            self.parts = nn.ModuleList(x.synapses for x in (plain[0], plain[2], plain[3]))
            self.back = plain[2].recurrent

        def forward(self, batch):
            fired, lower, upper = torch.zeros(4, 7), None, None
            for now in batch.unbind(1):
                spikes, lower = conv.neurons.step(self.parts[0](now), lower)
                current = self.parts[1](spikes.flatten(1)) + self.back(fired)
                fired, upper = dense.neurons.step(current, upper)
                self.parts[2](fired)

    wrapped, batch = TorchModel(Stepped()), inputs.transpose(0, 1)
    wrapped.register_hooks()
    with torch.no_grad():
        theirs = metrics.SynapticOperations()(wrapped, wrapped(batch), (batch,))
    assert counts["3"].synaptic_operations > 0 == theirs["Effective_MACs"]
    assert counts.total.synaptic_operations == theirs["Effective_ACs"]


def test_packing_leaves_out_the_padding(device):
    model, inputs, lengths = recurrent_model().to(device), events(9, 2, 6).to(device), [4, 9]
    counts = count_operations(model, pack_padded_sequence(inputs, lengths, enforce_sorted=False))
    alone = [count_operations(model, inputs[:n, [at]]).total for at, n in enumerate(lengths)]
    assert list(counts.total) == torch.tensor(alone).mean(0).tolist()
    cut = count_operations(model[1], torch.ones(9, 2, 5, device=device), lengths)
    assert cut["layer"].synaptic_operations == 6.5 * 15


@pytest.mark.parametrize("is_bare", [False, True])
def test_single_steps_count_as_the_sequence_does(is_bare, device):
    class Stepping(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = lif() if is_bare else recurrent_model()[0]

        def forward(self, inputs, state=None):
            for now in inputs:
                _, state = self.layer.step(now, state=state)

    model, inputs = Stepping().to(device), events(9, 4, 6).to(device)
    counts = count_operations(model, inputs)
    assert counts["layer"].spikes > 0
    assert dict(counts) == dict(count_operations(model.layer, inputs))


def test_the_model_and_the_generator_are_left_as_they_were(device):
    class Counting(nn.BatchNorm1d):
        def forward(self, values):
            self.num_batches_tracked += 1
            return super().forward(values)

    encoder, layer = SpikeEncoder(8, backend="torch"), SpikingLinear(6, 5, backend="torch")
    model, inputs = (
        nn.Sequential(Counting(6), encoder, layer.eval()).to(device),
        torch.randn(4, 6).to(device),
    )
    before = copy.deepcopy(model.state_dict()), rng_states(device)
    attributes = [dict(vars(each)) for each in (layer, encoder, model[0])]
    counts = count_operations(model, inputs)
    torch.testing.assert_close((model.state_dict(), rng_states(device)), before, rtol=0, atol=0)
    assert [vars(each) for each in (layer, encoder, model[0])] == attributes
    assert list(counts) == ["1", "2"]
    assert counts["2"].synaptic_operations == 5 * counts["1"].spikes > 0


def test_nothing_to_count_is_refused():
    with pytest.raises(ValueError, match="no spiking layer"):
        count_operations(nn.Linear(3, 2), torch.ones(1, 3))
    with pytest.raises(ValueError, match="at least one sample"):
        count_operations(lif(), torch.ones(5, 0, 3))


def test_each_mode_comes_back_and_silence_is_still_noticed_afterwards(device):
    model, inputs = recurrent_model().to(device), events(30, 8, 6).to(device)
    nn.init.constant_(model[0].bias, -40)
    model[1].eval()
    with warnings.catch_warnings(action="error"):
        assert count_operations(model, inputs).total.spikes == 0
    assert (model.training, model[0].neurons.training, model[1].training) == (True, True, False)
    with pytest.warns(UserWarning, match="stays silent"):
        model(inputs)
