"""What tests/stored/write.py stores with a release, built from the manual's names alone.

The files name these classes, so leave them be.
"""

import stored_cases
import stored_models
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune

import torchsal
from torchsal.engine import Network, simulate

CHIP = {"gain": 0.2, "synapse": 0.2, "sensor": 0.2, "offset": 0.2, "seed": 3}


class Halved(torchsal.Rule):
    """A user's rule with a state of its own."""

    def feedback(self, layers):
        self.state["calls"] = self.state.get("calls", 0) + 1
        return {name: layer.weight / 2 for name, layer in layers.items()}


class Standardised(nn.Linear):
    def forward(self, x):
        return F.linear(x, (self.weight - self.weight.mean()) / self.weight.std(), self.bias)


class Assorted(nn.Module):
    """Has a learned token that is no weight, and the layers that no other case has."""

    def __init__(self):
        super().__init__()
        self.token, self.up = nn.Parameter(torch.randn(1, 3, 4)), nn.ConvTranspose1d(3, 3, 1)
        self.lstm, self.pair = nn.LSTM(4, 4, batch_first=True), nn.Bilinear(4, 4, 4)
        self.experts = nn.Parameter(torch.randn(2, 4, 4) / 2)
        self.attention = nn.MultiheadAttention(4, 2, kdim=2, vdim=2)

    def forward(self, x):
        x = self.lstm(self.up(x + self.token))[0]
        x = torch.einsum("bti,eoi->bto", self.pair(x, x), self.experts)
        return self.attention(x, x[..., :2], x[..., 2:])[0]


def perceptron():
    layers = nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3)
    return torchsal.convert(nn.Sequential(*layers))


def on_chip(model, **more):
    return torchsal.Substrate(**CHIP, **more).apply(model)


def partly_frozen():
    model = perceptron()
    model[2].requires_grad_(False)
    return model


def computed():
    first, second, third = nn.Linear(6, 6), nn.Linear(6, 6), Standardised(6, 3)
    prune.l1_unstructured(first, "weight", 0.3)
    return torchsal.convert(nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), third))


def parametrised():
    """Torch pickles no parametrised module, so only its state is stored."""
    layers = nn.Linear(6, 6), nn.Tanh(), parametrizations.weight_norm(nn.Linear(6, 3))
    return torchsal.convert(nn.Sequential(*layers))


def tied():
    model = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6))
    model[4].weight = model[2].weight
    return torchsal.convert(model)


def convolutions():
    layers = nn.Conv3d(1, 2, 1), nn.Flatten(1, 2), nn.Conv2d(4, 2, 2, groups=2), nn.BatchNorm2d(2)
    return torchsal.convert(nn.Sequential(*layers))


def learned_lif():
    neuron = torchsal.LIF(5.0, 0.3, learn_tau=True, learn_threshold=True, surrogate="sigmoid")
    first = torchsal.SpikingLinear(6, 8, neuron=neuron, delays=3, recurrent=True)
    return nn.Sequential(first, torchsal.Readout(8, 3))


def loose_neurons():
    filtered = torchsal.GLM(3, psp=torchsal.AlphaPSP(2.0))
    parts = torchsal.Reciprocal(6, 5), filtered, torchsal.PSPFilter(torchsal.ExpPSP(2.0))
    return nn.Sequential(*parts, torchsal.Reciprocal(5, 4), torchsal.LIF(4.0, 0.1, tau_syn=2.0))


def watched():
    model = perceptron()
    model[0].metric = torchsal.AlignmentMetric(model)
    return model


#: Each model with the shape of its input.
MODELS = {
    "perceptron": (perceptron, (2, 6)),
    "strict": (lambda: torchsal.convert(stored_cases.OwnProducts(), strict=True), (2, 4)),
    "excluded": (lambda: torchsal.convert(stored_cases.OwnProducts(), exclude="first"), (2, 4)),
    "own products": (lambda: torchsal.convert(stored_cases.OwnProducts()), (2, 4)),
    "assorted": (lambda: torchsal.convert(Assorted()), (2, 3, 4)),
    "attention": (lambda: torchsal.convert(stored_models.with_attention()), (2, 3, 4)),
    "recurrent": (lambda: torchsal.convert(stored_cases.Recurrent()), (3, 2, 4)),
    "convolutions": (convolutions, (2, 1, 2, 3, 3)),
    "computed": (computed, (2, 6)),
    "tied": (tied, (2, 6)),
    "with a metric": (watched, (2, 6)),
    "spiking": (stored_models.spiking, (2, 1, 3, 3)),
    "learned lif": (learned_lif, (12, 2, 6)),
    "loose neurons": (loose_neurons, (12, 2, 6)),
    "on a chip": (lambda: on_chip(perceptron(), bits=6, drift=0.1, update=0.1), (2, 6)),
    "own products on a chip": (
        lambda: on_chip(torchsal.convert(stored_cases.OwnProducts())),
        (2, 4),
    ),
    "lif on a chip": (lambda: on_chip(learned_lif()), (12, 2, 6)),
    "glm on an uneven chip": (
        lambda: on_chip(torchsal.SpikingLinear(6, 5), tau_ref=0.2, psp=0.2, delay=1),
        (12, 2, 6),
    ),
}

_SHAPES = {"tau_ref": 4, "psp": torchsal.AlphaPSP(1.5), "window": torchsal.TriangularWindow()}
#: Each training's model, rule and shape of input.
TRAININGS = {
    "bp": (perceptron, torchsal.BP, (4, 6)),
    "fa": (perceptron, torchsal.FA, (4, 6)),
    "dfa": (perceptron, torchsal.DFA, (4, 6)),
    "kp": (perceptron, lambda: torchsal.KP(variation=0.2), (4, 6)),
    "kp on a chip": (lambda: on_chip(perceptron(), update=0.1, drift=0.1), torchsal.KP, (4, 6)),
    "scfa": (perceptron, torchsal.SCFA, (4, 6)),
    "usf": (perceptron, torchsal.USF, (4, 6)),
    "brsf": (perceptron, torchsal.BRSF, (4, 6)),
    "weight mirror": (perceptron, lambda: torchsal.WeightMirror(samples=64), (4, 6)),
    "own rule": (perceptron, lambda: Halved(every=2), (4, 6)),
    "rdd": (perceptron, lambda: torchsal.RDD(steps=3000, every=2), (4, 6)),
    "stdwi": (perceptron, lambda: torchsal.STDWI(steps=40_000, every=2), (4, 6)),
    "sal paper": (perceptron, lambda: torchsal.SAL.paper(steps=3000, every=2), (4, 6)),
    "sal": (perceptron, torchsal.SAL, (4, 6)),
    "sal with options": (perceptron, lambda: torchsal.SAL(steps=4000, every=2, **_SHAPES), (4, 6)),
    "sal with variation": (perceptron, lambda: torchsal.SAL(variation=0.3), (4, 6)),
    "sal partly frozen": (partly_frozen, torchsal.SAL, (4, 6)),
    "sal parametrised": (parametrised, torchsal.SAL, (4, 6)),
    "sal computed": (computed, torchsal.SAL, (4, 6)),
    "sal own products": (MODELS["own products"][0], torchsal.SAL, (4, 4)),
    "sal following": (perceptron, lambda: torchsal.SAL(follow=True), (4, 6)),
    "sal spiking": (learned_lif, lambda: torchsal.SAL(follow=True), (12, 2, 6)),
    "sal local": (perceptron, lambda: torchsal.SAL(local=True), (4, 6)),
    "sal on a chip": (lambda: on_chip(perceptron()), torchsal.SAL, (4, 6)),
    "sal following on a chip": (
        lambda: on_chip(perceptron()),
        lambda: torchsal.SAL(follow=True, every=4),
        (4, 6),
    ),
    "sal own neuron": (
        lambda: torchsal.convert(nn.Sequential(nn.Linear(6, 4), nn.Linear(4, 3))),
        lambda: torchsal.SAL(neuron=torchsal.LIF(), steps=150_000),
        (4, 6),
    ),
    "online sal": (
        lambda: on_chip(torchsal.BoltzmannMachine([6, 4])),
        lambda: torchsal.OnlineSAL(),
        (4, 6),
    ),
}


def training(name):
    """Return a new model, its optimizer, and its rule, which is attached."""
    build, make_rule, _ = TRAININGS[name]
    model = build()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    return model, optimizer, make_rule().attach(model, optimizer)


def train(model, optimizer, x, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        if hasattr(model, "wake_sleep"):
            model.wake_sleep(x / 2)
        else:
            (model(x) - 1).square().mean().backward()
        optimizer.step()


def sampler(**options):
    network = torchsal.SamplingNetwork(4, 5, hidden=1, **options)
    learner = torchsal.WakeSleep(network, target=torch.ones(8) / 8, steps=500)
    learner.step(2)
    return learner


def circuit(**options):
    return torchsal.Microcircuit([2, 3, 1], steps=300, window=30, **options)


def _network():
    return Network.chain([torch.ones(1, 1)], [torch.ones(1, 1)], biases=[torch.zeros(1)] * 2)


def _callback():
    from torchsal.lightning import ExactResume, FeedbackLearning

    return FeedbackLearning(torchsal.SAL(), include="2"), ExactResume()


def _spiking_state():
    layer = torchsal.SpikingLinear(6, 4, neuron=torchsal.LIF(), recurrent=True, delays=2)
    with torch.no_grad():
        return layer.step(torch.rand(2, 6))[1]


def _gradient_alignment():
    model = perceptron()
    return torchsal.gradient_alignment(model, lambda: model(torch.ones(2, 6)).sum())


#: Whatever else a user may have pickled.
OBJECTS = {
    "sampler": sampler,
    "sampler on a chip": lambda: sampler(substrate=torchsal.Substrate(**CHIP)),
    "circuit": circuit,
    "circuit on a chip": lambda: circuit(substrate=torchsal.Substrate(**CHIP)),
    "unattached rules": lambda: [torchsal.SAL(), torchsal.SAL.paper(), torchsal.KP()],
    "shapes": lambda: [torchsal.RectPSP(), torchsal.ExpPSP(2.0), torchsal.ExpWindow()],
    "substrate": lambda: torchsal.Substrate.preset("brainscales-2"),
    "alignment": lambda: torchsal.alignment(perceptron()),
    "gradient alignment": _gradient_alignment,
    "audit": lambda: torchsal.audit(perceptron(), torch.ones(2, 6)),
    "operations": lambda: torchsal.count_operations(learned_lif(), torch.ones(4, 2, 6)),
    "readings": lambda: torchsal.Readings(*[torch.ones(2, 2).numpy()] * 4),
    "network": _network,
    "activity": lambda: simulate(_network(), 20, seed=0),
    "spiking state": _spiking_state,
    "callbacks": _callback,
}
