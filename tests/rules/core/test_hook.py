"""The optimizer hook, with the optimizers and set-ups that people use."""

import copy
import subprocess
import sys

import pytest
import torch
from rule_cases import cheap, feedbacks, loss_of, sgd, small_model, train
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import get_state_dict

import torchsal


def is_transported(model):
    return all(torch.equal(layer.feedback, layer.weight) for layer in model[::2])


class CallsSuper(optim.SGD):
    def step(self, closure=None):
        return super().step(closure)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: optim.AdamW(p, 0.01),
        lambda p: optim.AdamW(p, 0.01, fused=True),
        lambda p: optim.SGD(p, 0.1, fused=True),
        lambda p: optim.LBFGS(p, 0.1, max_iter=3),
        lambda p: optim.SGD([nn.Parameter(torch.ones(1))]) and CallsSuper(p, 0.1),
    ],
)
def test_each_step_counts_once_with_closures_and_schedulers(build, device):
    model = small_model().to(device)
    optimizer = build(model.parameters())
    rule = torchsal.BP().attach(model, optimizer)
    assert "step" not in vars(optimizer)
    scheduler = optim.lr_scheduler.StepLR(optimizer, 1, 0.5)

    def closure():
        optimizer.zero_grad()
        loss = loss_of(model)
        loss.backward()
        return loss

    for _ in range(3):
        optimizer.step(closure)
        scheduler.step()
        optimizer.load_state_dict(optimizer.state_dict())  # replaces the groups
    assert rule.optimizer_steps == 3
    assert is_transported(model)


@pytest.mark.parametrize("fused", [False, True])
def test_accumulated_and_skipped_steps_do_not_count(fused, device):
    model = small_model().to(device)
    optimizer = optim.Adam(model.parameters(), fused=fused)
    rule, scaler = torchsal.KP().attach(model, optimizer), torch.amp.GradScaler(device.type)
    counts = []
    for factor in 1, torch.inf, 1:
        optimizer.zero_grad()
        for part in range(3):
            scaler.scale(factor * loss_of(model, part)).backward()
        scaler.step(optimizer)
        scaler.update()
        counts.append(rule.phases)
    assert counts == [1, 1, 2]


@pytest.mark.parametrize("with_closure", [False, True])
def test_the_first_step_of_a_warm_up_from_zero_counts(with_closure, device):
    model = nn.Sequential(nn.Embedding(4, 6, sparse=True), small_model()).to(device)
    optimizer = optim.SGD(model.parameters(), lr=0)
    rule = torchsal.KP().attach(model[1], optimizer)

    def backward():
        model(torch.arange(3, device=device)).sum().backward()

    backward()
    if with_closure:
        optimizer.zero_grad(set_to_none=False)
    optimizer.step(backward if with_closure else None)
    assert rule.phases == 1


def test_a_copy_without_its_rule_may_be_saved_by_torchs_helper():
    model = small_model()
    torchsal.KP().attach(model, sgd(model))
    twin = copy.deepcopy(model)
    _, saved = get_state_dict(twin, optim.Adam(twin.parameters()))
    assert "0.weight" in saved["state"]


def test_layers_may_have_different_rules_and_optimizers():
    model = small_model()
    optimizers, fixed = [sgd(model[:3]), sgd(model[3:])], model[2].feedback.clone()
    torchsal.FA().attach([model[0], model[2]], optimizers)
    rule = torchsal.BP().attach(model[4], optimizers)
    loss_of(model).backward()
    for optimizer in optimizers:
        optimizer.step()
    assert rule.phases == 1
    assert torch.equal(model[4].feedback, model[4].weight)
    assert torch.equal(model[2].feedback, fixed)


def test_a_failed_attach_gives_the_remedy_and_changes_nothing():
    model = small_model()
    before = feedbacks(model)
    with pytest.raises(ValueError, match=r"torchsal\.convert"):
        torchsal.BP().attach(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="holds none of the weights"):
        torchsal.BP().attach(model, sgd(small_model()))
    with pytest.raises(TypeError, match="Expected a torch optimizer"):
        torchsal.BP().attach(model, "sgd")
    assert torch.equal(feedbacks(model), before)


def test_a_rule_that_was_not_kept_can_be_removed():
    model = small_model()
    optimizer = sgd(model)
    torchsal.BP().attach(model, optimizer)
    torchsal.remove_rules(model)
    train(model, optimizer, 1)
    assert not is_transported(model)


def test_a_compiled_model_and_optimizer_step_like_eager_ones(device):
    results = []
    for compiled in False, True:
        model = small_model().to(device)
        optimizer = sgd(model)
        rule = cheap("sal", seed=0, skip_unused=False).attach(model, optimizer)
        if compiled:
            model[2].compile(backend="aot_eager")
            optimizer.step = torch.compile(optimizer.step, backend="aot_eager")
        train(model, optimizer, 2)
        assert rule.phases == 2
        results.append(feedbacks(model))
    torch.testing.assert_close(*results, atol=0.02, rtol=0)


def test_a_reverted_layer_is_named():
    model = small_model()
    rule = torchsal.KP().attach(model)
    torchsal.revert(model)
    with pytest.raises(RuntimeError, match="has been reverted"):
        rule.step()


@pytest.mark.parametrize("name", ["sal", "sal_paper"])
def test_an_interrupted_phase_leaves_b_and_the_state_whole(name, monkeypatch, device):
    model = small_model().to(device)
    rule = cheap(name).attach(model)
    before, state, calls = feedbacks(model), rule.state_dict(), []

    def interrupted_later(*args, **options):
        calls.append(args)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return torchsal.engine.simulate(*args, **options)

    monkeypatch.setattr("torchsal.hardware.simulated.simulate", interrupted_later)
    with pytest.raises(KeyboardInterrupt):
        rule.step()
    assert torch.equal(feedbacks(model), before)
    assert rule.state_dict() == state


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_loader_workers_run_after_a_phase(threads):
    threads(2)
    torchsal.align(small_model(), steps=2000)
    loader = torch.utils.data.DataLoader(
        range(8), batch_size=2, num_workers=2, multiprocessing_context="fork", timeout=60
    )
    assert torch.cat(list(loader)).tolist() == list(range(8))


def test_importing_torchsal_loads_no_heavy_package():
    code = "import sys, torchsal; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torchsal.rules.sal" in loaded
    assert not {"lightning", "transformers", "wandb", "matplotlib", "numba"} & set(loaded)
