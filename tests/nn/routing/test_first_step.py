"""The first training step names each weight that errors cross, and later steps pay nothing."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls
from torch import nn
from torch.func import vmap
from torch.overrides import has_torch_function
from torch.utils.checkpoint import checkpoint

import torchsal
from torchsal import audit, convert
from torchsal.compat import forward_hooks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BASIS = torch.linspace(-1, 1, 16).view(4, 4)
SCRIPTED = torch.jit.CompilationUnit("def product(x, w):\n    return x @ w\n")


def endless(w):
    for _ in range(120):
        w = w.sin()
    return w


def mixed_by_broadcasting(m, x):
    return F.linear(x, (x[0, :3, None, None] * m.w).sum(0))


#: Each has the forward pass for an input of shape (2, 6), and the shape of its weight.
LOST = {
    "mixed by the input": (lambda m, x: F.linear(x, (x[0, :3] @ m.w).view(4, 6)), (3, 24)),
    "mixed by einsum": (
        lambda m, x: F.conv1d(x[..., None], torch.einsum("e,eoik->oik", x[0, :3], m.w)),
        (3, 4, 6, 1),
    ),
    "mixed by broadcasting": (mixed_by_broadcasting, (3, 4, 6)),
    "mixed by a constant": (lambda m, x: F.linear(x, BASIS @ m.w), (4, 6)),
    "mixed by a constant, in matmul": (lambda m, x: x @ (BASIS @ m.w).T, (4, 6)),
    "mixed, and squashed": (lambda m, x: F.linear(x, 1 + (BASIS @ m.w).tanh()), (4, 6)),
    "mixed, and added to itself": (lambda m, x: F.linear(x, m.v + BASIS @ m.w), (4, 6)),
    "mixed for each sample": (
        lambda m, x: (x[:, :3] @ m.w).view(2, 4, 6).bmm(x[..., None]),
        (3, 24),
    ),
    "mixed for each sample, by einsum": (
        lambda m, x: torch.einsum("boi,bi->bo", torch.einsum("be,eoi->boi", x[:, :3], m.w), x),
        (3, 4, 6),
    ),
    "summed for each sample": (
        lambda m, x: x[:, None] @ (x[:, :3, None, None] * m.w).sum(1).mT,
        (3, 4, 6),
    ),
    "looked up": (lambda m, x: F.linear(x, F.embedding(torch.arange(3), m.w)), (4, 6)),
    "levels from a table": (lambda m, x: x @ BASIS[0][torch.bucketize(m.w, BASIS[0, :3])], (6, 4)),
    "generated": (lambda m, x: F.linear(x, F.linear(x[0], m.w).view(4, 6)), (24, 6)),
    "rounded by the input": (lambda m, x: x @ (m.w / x.abs().max()).tanh().T, (4, 6)),
    "a vector": (lambda m, x: x @ m.w, (6,)),
    "a folded vector": (lambda m, x: x @ m.w.view(6, 4), (24,)),
    "a folded vector, by broadcasting": (lambda m, x: (x[:, None] * m.w.view(4, 6)).sum(-1), (24,)),
    "mapped over": (lambda m, x: vmap(lambda w: x @ w)(m.w), (2, 6, 4)),
    "an endless formula": (lambda m, x: F.linear(x, endless(m.w)), (4, 6)),
    "not linear": (lambda m, x: torch.cdist(x, m.w), (4, 6)),
    "scripted": (lambda m, x: SCRIPTED.product(x, m.w), (6, 4)),
    "scripted, and routed": (lambda m, x: SCRIPTED.product(x @ m.w, m.w.T).tanh(), (6, 4)),
}


def model_of(case):
    forward, shape = LOST[case]
    return nn.Sequential(nn.Linear(6, 6), Calls(forward, w=shape, v=(4, 6)))


def step(model, optimizer=None):
    model(torch.randn(2, 6)).sum().backward()
    if optimizer:
        optimizer.step()


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(each.message) for each in caught]


def has_hooks(model):
    return any(table for module in model.modules() for table in forward_hooks(module))


@pytest.mark.parametrize(
    ("case", "frozen"),
    [(case, x) for case in LOST for x in (False, True) if not (x and "scripted" in case)],
)
def test_the_first_step_says_it_once(case, frozen):
    model = convert(model_of(case))
    model[1].requires_grad_(not frozen)
    optimizer = torch.optim.SGD(model.parameters(), 0.0)
    torchsal.FA().attach(model, optimizer)
    (message,) = warnings_of(lambda: step(model, optimizer))
    assert "1.w" in message
    assert "backpropagation" in message
    assert not has_hooks(model)
    step(model, optimizer)
    assert audit(model, torch.randn(2, 6))["1.w"] in ("bypassed", "stock")


@pytest.mark.parametrize("case", LOST)
def test_strict_makes_it_an_error_each_time_and_exclude_accepts_it(case):
    model = convert(model_of(case), strict=True)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"1\.w.*strict=True"):
            step(model)
    warnings_of(lambda: audit(model, torch.randn(2, 6)))  # An audit reports, and raises nothing.
    step(convert(model_of(case), exclude="1", strict=True))


@pytest.mark.parametrize("case", ["mixed by a constant", "a vector", "scripted"])
def test_nothing_is_said_if_no_error_crosses_the_weight(case):
    step(convert(model_of(case)[1], strict=True))


HARMLESS = {
    "attention": lambda m, x: (x @ m.w) @ (x @ m.v).T,
    "heads": lambda m, x: (y := (x @ m.w).view(2, 2, 3).transpose(0, 1)) @ y.mT,
    "shared keys": lambda m, x: torch.einsum("thd,sd->hts", (x @ m.w).view(2, 2, 3), x[:, :3]),
    "a normalised input": lambda m, x: ((x.detach() * m.gain)[:, None] * m.w).sum(-1),
    "cosines": lambda m, x: F.linear(m.fc(x), F.normalize(m.fc(x))),
    "gains": lambda m, x: F.linear(x * m.gain, m.w * m.gain) @ (torch.eye(6) * m.gain),
    "a repeated gain": lambda m, x: x[:, None] * m.gain.expand(4, 6),
    "a gain for each head": lambda m, x: x.view(2, 2, 3) * m.gain.view(2, 3),
    "style": lambda m, x: F.linear(x, m.w * m.fc(x[0]).view(6, 1)),
    "a first state": lambda m, x: (torch.zeros(2, 6) @ m.w + x).tanh() @ m.w @ x.T,
    "positions": lambda m, x: x @ (torch.arange(12.0).view(2, 6).sin() @ m.w).T,
    "learned keys": lambda m, x: x.view(4, 3) @ m.fc(m.gain.expand(2, 6)).view(4, 3).T,
    "mapped inputs": lambda m, x: vmap(m.fc)(x) + vmap(lambda row: row @ m.w)(x),
    "scripted signals": lambda m, x: SCRIPTED.product(torch.tensordot(x, m.w, 1), m.fc(x).T),
}


@pytest.mark.parametrize("case", HARMLESS)
@pytest.mark.parametrize("rule", [torchsal.FA, torchsal.BP])
def test_no_false_alarm(case, rule):
    inner = Calls(HARMLESS[case], w=(6, 6), v=(6, 6), gain=(6,), fc=nn.Linear(6, 6))
    model = convert(nn.Sequential(nn.Linear(6, 6), inner), strict=True)
    optimizer = torch.optim.SGD(model.parameters(), 0.0)
    rule().attach(model, optimizer)
    step(model, optimizer)


class Mixing(nn.Module):
    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.randn(4, 6))

    def forward(self, x):
        return SimpleNamespace(parts={"y": [F.linear(x, BASIS @ self.w)]})


def loss_of(call):
    return call(torch.ones(2, 6, requires_grad=True)).parts["y"][0].sum()


def test_the_check_waits_for_a_backward_pass_and_survives_copies_and_failures():
    model = convert(Mixing())
    with torch.no_grad():
        loss_of(model)
    loss_of(model)
    with pytest.raises(RuntimeError):
        model(torch.ones(2, 5))
    assert not has_torch_function((torch.ones(1),))
    assert audit(model, torch.ones(6, requires_grad=True)) == {"w": "bypassed"}
    for each in copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model:
        assert len(warnings_of(loss_of(each).backward)) == 1
        assert not has_hooks(each)
    assert not has_hooks(torchsal.revert(convert(Mixing())))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_module_is_checked_too(reentrant):
    def forward(m, x):
        return checkpoint(m.inner, x, use_reentrant=reentrant)

    model = convert(Calls(forward, inner=model_of("a vector")))
    (message,) = warnings_of(model(torch.ones(2, 6, requires_grad=True)).sum().backward)
    assert "inner.1.w" in message
    assert not has_hooks(model)


class Coder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(6, 6), nn.Linear(6, 6)

    def forward(self, x):
        return self.encoder(x)

    def decode(self, z):
        return self.decoder(z)


class Slotted:
    __slots__ = ("itself", "value")

    def __init__(self, value):
        self.value, self.itself = value, self


def test_an_audit_takes_a_method_or_a_function_and_outputs_of_any_type():
    model, z = convert(Coder()), torch.ones(2, 6, requires_grad=True)
    for arguments in [
        (model.decode, z),
        (model, model.decode, z),
        (model, lambda z: Slotted(model.decode(z)), z),
        (model, lambda: {model.decode(z).sum()}),
        (model, lambda: (model.decode(row) for row in z)),
    ]:
        assert audit(*arguments) == {"encoder": "unused", "decoder": "feedback"}
    assert z.grad is None
    with pytest.raises(TypeError, match="Pass both"):
        audit(lambda z: model.decode(z), z)


def test_a_model_that_takes_a_function_is_still_called_with_it():
    class Solver(Coder):
        def forward(self, f, x):
            return self.decoder(f(x))

    assert (
        audit(convert(Solver()), torch.sin, torch.ones(6, requires_grad=True))["decoder"]
        == "feedback"
    )


@pytest.mark.parametrize("then", [lambda model: None, convert, torchsal.revert])
def test_an_interrupted_pass_is_cleared_up_by_the_next(then):
    def forward(m, x):
        if interruptions:
            raise interruptions.pop()
        return x @ m.w

    model, interruptions = convert(Calls(forward, w=(6, 6))), [KeyboardInterrupt]
    with pytest.raises(KeyboardInterrupt):
        step(model)
    then(model)
    step(model)
    assert not has_torch_function((torch.ones(1),))
    assert not has_hooks(model)


def test_an_error_that_arrives_during_the_next_call_leaves_no_observer_behind():
    def descend(m, x):
        (force,) = torch.autograd.grad(m.fc(x).tanh().sum(), x, retain_graph=True)
        return x - force

    model = convert(Calls(descend, fc=nn.Linear(6, 1)))
    result = model(model(torch.ones(2, 6, requires_grad=True)))
    assert not has_torch_function((torch.ones(1),))
    result.sum().backward()
    assert not has_hooks(model)


@pytest.mark.parametrize("with_gradients", [True, False])
def test_another_thread_may_call_the_model_during_its_first_pass(with_gradients):
    def meanwhile():
        with torch.set_grad_enabled(with_gradients):
            model(torch.ones(2, 6))

    def forward(m, x):
        if calls:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(calls.pop()).result()
        return x @ m.w

    model, calls = convert(nn.Sequential(nn.Linear(6, 6), Calls(forward, w=(6,)))), [meanwhile]
    (message,) = warnings_of(lambda: step(model))
    assert "1.w" in message
    assert not has_torch_function((torch.ones(1),))
    assert not has_hooks(model)


def test_converting_again_checks_what_has_been_unfrozen():
    model = convert(model_of("a vector"))
    model[0].requires_grad_(False)
    step(model)
    feedback = model[0].feedback.clone()
    convert(model.requires_grad_())
    (message,) = warnings_of(lambda: step(model))
    assert "1.w" in message
    assert torch.equal(model[0].feedback, feedback)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(6, 6)

    def forward(self, x):
        return self.fc(x).tanh()


@pytest.mark.parametrize("whole", [False, True])
def test_the_check_adds_no_compilation(whole):
    torch.compiler.reset()
    warnings.filterwarnings("ignore", "The .grad attribute")  # which the compiler itself reads
    graphs = []
    model = convert(nn.Sequential(nn.Linear(6, 6), Block(), Block(), Block()), strict=True)

    def backend(graph, _):
        graphs.append(graph)
        return graph

    if whole:
        model = torch.compile(model, backend=backend, fullgraph=True)
    for part in () if whole else model[1:]:
        part.compile(backend=backend, fullgraph=True)
    for _ in range(2):
        step(model)
    assert len(graphs) == 1
    assert not has_torch_function((torch.ones(1),))
