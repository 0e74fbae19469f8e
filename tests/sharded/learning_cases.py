"""What every rank checks of rules on shards."""

import copy
import math
from functools import partial
from itertools import product

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from sharded_models import (
    angles,
    assert_one_b,
    assert_same_on_all_ranks,
    converted,
    fsdp,
    loss_of,
    mesh,
    mlp,
    sgd,
    tensor_parallel,
    train,
    ways,
    whole,
    whole_state,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.fsdp import fully_shard
from torch.profiler import profile
from torch.testing import assert_close

import torchsal
from torchsal.rules import create

wide = partial(mlp, (6, 131, 67, 45, 1))


def rules_without_noise_give_the_unsharded_b(_):
    for shard in ways():
        for name in "bp", "fa", "scfa", "usf", "kp":
            model, twin = shard(converted()), converted()
            for each in model, twin:
                create(name, every=2).attach(each, optimizer := sgd(each))
                train(each, optimizer, 3)
            assert_close(whole_state(model), whole_state(twin))


def rules_with_noise_keep_one_b_whatever_the_seeds(_):
    rules = [
        partial(torchsal.SAL, follow=True, steps=2000, variation=0.2),
        partial(torchsal.KP, variation=0.2),
        partial(torchsal.WeightMirror, variation=0.2),
        torchsal.BRSF,
    ]
    local = ways()[0], partial(torchsal.SAL, local=True)
    for shard, make in *product(ways(), rules), local:
        model = shard(converted())
        before = whole_state(model)
        torch.manual_seed(dist.get_rank())
        rule = make(every=2).attach(model, optimizer := sgd(model))
        train(model, optimizer, 2)
        assert_one_b(model)
        assert (whole(model[2].feedback) != before["2.feedback"]).all()
        assert_same_on_all_ranks([rule.seed, rule.phases, rule.optimizer_steps])


def shards_draw_different_noise(_):
    layer = fully_shard(torchsal.Reciprocal(5, 12), mesh=mesh())
    torchsal.BRSF().run_once(layer)
    assert len(whole(layer.feedback).abs().unique()) == 60


def sal_and_the_mirror_reach_the_unsharded_angle(_):
    twin, mirrored = converted(wide), converted(wide)
    torchsal.SAL(steps=30_000, distributed=False).run_once(twin)
    torchsal.WeightMirror(distributed=False).run_once(mirrored)
    for shard in ways():
        model = shard(converted(wide))
        torchsal.SAL(steps=30_000).run_once(model)
        # A smaller tile bears a higher gain, so a shard of these small layers may do better.
        ratios = (angles(model) / angles(twin))[1:3]
        assert ((ratios > 0.6) & (ratios < 1.1)).all(), ratios
        torchsal.WeightMirror().run_once(model)
        assert (angles(model) < 1.1 * angles(mirrored))[1:3].all()


def sal_keeps_its_tolerance_when_only_the_last_shard_moves(_):
    for shard in ways():
        model = shard(converted(wide))
        optimizer = torch.optim.SGD(model.parameters(), lr=0)
        torchsal.SAL().attach(model, optimizer)
        loss_of(model).backward()
        optimizer.step()
        first = whole_state(model)
        for _ in range(59):
            optimizer.step()
        assert_close(whole_state(model), first, rtol=0, atol=0)
        assert angles(model)[1:].max() < 15
        if dist.get_rank() == dist.get_world_size() - 1 or shard is not fsdp:
            model[2].weight.detach().to_local().neg_()
        assert angles(model)[1] > 60
        for _ in range(41):
            optimizer.step()
        assert angles(model)[1] < 25
        assert_one_b(model)


def largest_transfer(record):
    """The most floating-point numbers that any of gloo's collectives has taken."""
    return max(
        math.prod(shape)
        for event in record.profiler.kineto_results.events()
        if event.name().startswith("gloo:")
        for shape, kind in zip(event.shapes(), event.dtypes(), strict=True)
        if kind in ("float", "double")
    )


def no_weight_leaves_its_rank_to_be_learned_or_measured(_):
    for rule in torchsal.SAL(follow=True, steps=2000), torchsal.KP(), torchsal.WeightMirror():
        model = fsdp(converted())
        optimizer = sgd(model)
        with profile(record_shapes=True) as in_a_pass:
            loss_of(model).backward()
        with profile(record_shapes=True) as in_the_rule:
            rule.attach(model, optimizer)
            optimizer.step()
            torchsal.alignment(model)
        assert rule.phases == 1
        assert largest_transfer(in_the_rule) == 1 < largest_transfer(in_a_pass)


def alignment_equals_the_unsharded_one(_):
    for shard in ways():
        model, twin = shard(converted()), converted()
        for name, entry in torchsal.alignment(model).items():
            assert vars(entry) == pytest.approx(vars(torchsal.alignment(twin)[name]))


def a_rule_may_be_attached_before_sharding(_):
    for shard in ways():
        for name in "scfa", "kp":
            model, twin = converted(), converted()
            for each in model, twin:
                create(name).attach(each, sgd(each))
            for each in shard(model), twin:
                train(each, sgd(each), 2)
            assert_close(whole_state(model), whole_state(twin))


def a_nan_in_one_shard_stops_all_ranks_and_leaves_b(_):
    for rule in torchsal.KP(), torchsal.SAL(follow=True):
        model = fsdp(converted())
        rule.attach(model, optimizer := sgd(model))
        before = whole(model[2].feedback)
        if dist.get_rank() == 1:
            model[2].weight.detach().to_local()[0, 0] = torch.nan
        with pytest.raises(ValueError, match="Layer '2' has NaN"):
            optimizer.step()
        assert torch.equal(whole(model[2].feedback), before)
        assert angles(model)[1].isnan()


class Halved(torchsal.Rule):
    def feedback(self, layers):
        return {name: layer.weight / 2 for name, layer in layers.items()}


def a_rule_that_needs_whole_layers_is_refused_by_name(_):
    for shard in ways():
        model = shard(converted())
        for rule in torchsal.RDD(), torchsal.STDWI(), torchsal.SAL.paper(), Halved():
            for refused in rule.attach, rule.run_once:
                with pytest.raises(NotImplementedError, match=f"{type(rule).__name__} needs whole"):
                    refused(model)
        with pytest.raises(ValueError, match="distributed=False"):
            torchsal.SAL(distributed=False).attach(model)
        rule.works_on_shards = True
        rule.attach(model).step()
        assert torchsal.alignment(model)["2"].norm_ratio == pytest.approx(0.5)
    model = converted()
    rule = torchsal.RDD().attach(model)
    fsdp(model)
    with pytest.raises(NotImplementedError, match="RDD needs whole layers"):
        rule.step()


def a_copy_of_a_tensor_parallel_training_goes_on(_):
    model = tensor_parallel(converted())
    rule = torchsal.KP(every=2).attach(model, optimizer := sgd(model))
    train(model, optimizer, 2)
    twin, twin_optimizer, _ = copy.deepcopy((model, optimizer, rule))
    train(model, optimizer, 2)
    train(twin, twin_optimizer, 2)
    assert_close(whole_state(model), whole_state(twin), rtol=0, atol=0)


RESUMED = {
    "kp": partial(torchsal.KP, decay=0.01, every=4),
    "scfa": torchsal.SCFA,
    "sal": partial(torchsal.SAL, follow=True, every=2),
}


def resumed(name, shard, path, attaches_first=True):
    torch.manual_seed(1)
    model, rule = shard(torchsal.convert(mlp())), RESUMED[name]()
    optimizer = sgd(model)
    if attaches_first:
        rule.attach(model, optimizer)
    state = {"model": model.state_dict(), "rule": rule}
    dcp.load(state, checkpoint_id=path)
    model.load_state_dict(state["model"])
    rule.attach(model, optimizer)
    assert rule.optimizer_steps == 3
    train(model, optimizer, range(3, 6))
    return model, rule


def a_checkpoint_resumes_to_the_bit(folder):
    for name, make in RESUMED.items():
        model, path = ways()[0](converted()), folder / f"{name}-{dist.get_world_size()}"
        rule = make().attach(model, optimizer := sgd(model))
        train(model, optimizer, 3)
        dcp.save({"model": model.state_dict(), "rule": rule.state_dict()}, checkpoint_id=path)
        saved = {"model": whole_state(model), "rule": rule.state_dict()}
        train(model, optimizer, range(3, 6))
        saved["later"] = whole_state(model)
        if not dist.get_rank():
            torch.save(saved, path / "whole.pt")
        for attaches_first in True, False:
            again, _ = resumed(name, ways()[0], path, attaches_first)
            assert_close(whole_state(again), saved["later"], rtol=0, atol=0)


def the_checkpoint_of_two_ranks_resumes_on_these(folder):
    for name, make in RESUMED.items():
        saved = torch.load(folder / f"{name}-2" / "whole.pt", weights_only=True)
        results = [resumed(name, shard, folder / f"{name}-2")[0] for shard in ways()]
        alone, rule = converted(), make(distributed=False)
        dcp.load({"model": alone, "rule": rule}, checkpoint_id=folder / f"{name}-2")
        rule.attach(alone, optimizer := sgd(alone))
        train(alone, optimizer, range(3, 6))
        for model in *results, alone:
            if name == "sal":
                assert angles(model)[1:].max() < 10
            else:
                assert_close(whole_state(model), saved["later"])
        assert_one_b(results[-1])


def only_a_step_with_a_gradient_on_some_rank_counts_at_a_rate_of_zero(_):
    for shard in ways():
        model = shard(converted())
        optimizer = torch.optim.SGD(model.parameters(), lr=0)
        rule = torchsal.KP().attach(model, optimizer)
        get_state_dict(model, optimizer)
        assert rule.phases == 0
        for parameter in model.parameters():
            parameter.grad = torch.zeros_like(parameter)
        model[2].weight.grad.to_local().fill_(dist.get_rank())
        optimizer.step()
        assert rule.phases == 1


class Summing(torchsal.Rule):
    """B is the sum of all Ws so far. It keeps that by position, as the manual allows."""

    works_on_shards, synapse_state = True, ("sums",)

    def feedback(self, layers):
        sums = self.state.get("sums") or [0] * len(layers)
        self.state["sums"] = [a + x.weight for a, x in zip(sums, layers.values(), strict=True)]
        return dict(zip(layers, self.state["sums"], strict=True))


def an_unsharded_checkpoint_of_an_own_rule_resumes_on_shards(folder):
    model, path = converted(), folder / f"unsharded-{dist.get_world_size()}"
    rule = Summing().attach(model)
    rule.step()
    dcp.save({"rule": rule}, checkpoint_id=path)
    rule.step()
    for shard in ways():
        rule = Summing().attach(sharded := shard(converted()))
        dcp.load({"rule": rule}, checkpoint_id=path)
        rule.step()
        assert_close(whole_state(sharded), whole_state(model))


def a_frozen_sharded_layer_has_a_rule_of_its_own(_):
    model = fsdp(converted(wide))
    model[2].requires_grad_(False)
    torchsal.SAL().attach(model[2], optimizer := sgd(model[0]))
    train(model, optimizer, 1)
    assert angles(model)[1] < 15


class Labelled(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(6, 6), nn.Linear(6, 6)
        self.label_emb = nn.Parameter(torch.randn(7, 6))

    def forward(self, x):
        x = self.second(self.first(x))
        return x @ self.label_emb.T if dist.get_rank() else x + self.label_emb[0]


def a_table_that_the_first_rank_never_multiplies_by_is_learned(_):
    model = fsdp(converted(Labelled))
    rule = torchsal.SAL(every=1).attach(model, optimizer := sgd(model))
    train(model, optimizer, 2)
    table = rule.layers["label_emb"]
    assert (
        torch.cosine_similarity(*(whole(x).flatten() for x in (table.weight, table.feedback)), 0)
        > 0.9
    )
