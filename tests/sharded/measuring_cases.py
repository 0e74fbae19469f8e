"""What every rank checks of measurements."""

import pytest
import torch
import torch.nn.functional as F
from sharded_models import (
    Mixed,
    assert_same_gradients,
    converted,
    fsdp,
    gradients,
    loss_of,
    mlp,
    tensor_parallel,
    ways,
    whole_state,
)
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy
from torch.distributed.tensor import DTensor, Replicate
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsal

EXAMPLE = torch.ones(4, 3, 6)


def partly_converted():
    torch.manual_seed(0)
    return torchsal.convert(mlp(), exclude="4")


class Reentrant(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.third = (nn.Linear(6, 6) for _ in range(3))

    def forward(self, x):
        return checkpoint(lambda x: self.third(self.second(x)), self.first(x), use_reentrant=True)


def pairs():
    for shard in ways():
        yield shard(converted()), converted()
        yield shard(partly_converted()), partly_converted()
    for make in Mixed, Reentrant:
        yield fsdp(converted(make)), converted(make)


def measured(model):
    audit = torchsal.audit(model, EXAMPLE)
    reports = torchsal.alignment(model), torchsal.gradient_alignment(model, lambda: loss_of(model))
    numbers = [{name: vars(entry) for name, entry in each.items()} for each in reports]
    return dict(audit), [audit.coverage, *numbers]


def measurements_equal_the_unsharded_ones_and_change_no_gradient(_):
    for model, twin in pairs():
        # The last of these leaves the outermost module gathered.
        for before in id, lambda each: loss_of(each).backward(), loss_of:
            before(model), before(twin)
            (statuses, numbers), expected = measured(model), measured(twin)
            assert statuses == expected[0]
            assert "feedback" in statuses.values()
            assert_close(numbers, expected[1], rtol=1e-4, atol=0.01)
        loss_of(model, 1).backward(), loss_of(twin, 1).backward()
        assert_close(gradients(model), gradients(twin))
        assert_close(whole_state(model), whole_state(twin), rtol=0, atol=0)


def gradients_that_fsdp_is_accumulating_stay_as_they_are(_):
    for policy in MixedPrecisionPolicy(), MixedPrecisionPolicy(torch.bfloat16, torch.float32):
        models = [fsdp(converted(), mp_policy=policy) for _ in range(2)]
        for model in models:
            model.set_requires_gradient_sync(False)
            loss_of(model, 1).backward()
            if model is models[0]:
                measured(model)
            model.set_requires_gradient_sync(True)
            loss_of(model, 2).backward()
        assert_close(*map(gradients, models), rtol=0, atol=0)


class Bypass(nn.Module):
    """Its second layer is multiplied by in a way that the tracer cannot follow."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(6, 6), Opaque()

    def forward(self, x):
        return self.second(self.first(x))


class Opaque(nn.Linear):
    def __init__(self):
        super().__init__(6, 6)

    def forward(self, x):
        return torch.vmap(F.linear, (None, 0))(x, self.weight[None])[0]


class ReadsItsChild(nn.Sequential):
    def forward(self, x):
        weight = self[2].weight
        x = DTensor.from_local(self[0](x), weight.device_mesh, [Replicate()])
        return F.linear(x, weight).full_tensor()


class CallsAndReadsItsChild(ReadsItsChild):
    def forward(self, x):
        return super().forward(x) + nn.Sequential.forward(self, x)


def errors_that_cross_a_sharded_w_are_named(_):
    cases = [
        (fsdp(converted(Bypass)), "second"),
        (tensor_parallel(converted(lambda: ReadsItsChild(*mlp()))), "2"),
        (tensor_parallel(converted(lambda: CallsAndReadsItsChild(*mlp()))), "2"),
    ]
    for model, name in cases:
        assert torchsal.audit(model, EXAMPLE)[name] == "bypassed"
        loss = loss_of(model)
        with pytest.raises(ValueError, match=f"layer {name!r}, by backpropagation"):
            loss.backward()


def dfa_works_under_fsdp_and_refuses_tensor_parallelism(_):
    model, twin, refused = fsdp(converted()), converted(), tensor_parallel(converted())
    for each in model, twin, refused:
        torchsal.DFA(seed=0).attach(each)
    assert_same_gradients(model, twin)
    with pytest.raises(NotImplementedError, match=r"DFA .* tensor parallelism"):
        loss_of(refused)
