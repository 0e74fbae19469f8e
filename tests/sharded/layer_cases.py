"""What every rank checks of sharded layers."""

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from sharded_models import (
    Mixed,
    assert_one_b,
    assert_same_gradients,
    converted,
    fsdp,
    gradients,
    loss_of,
    mesh,
    mlp,
    sgd,
    tensor_parallel,
    train,
    twin_of,
    ways,
    whole,
    whole_state,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import Replicate
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.utils.parametrizations import weight_norm
from torch.testing import assert_close

import torchsal
from torchsal.nn import LIF, SpikingLinear
from torchsal.nn.layers.finding import every_layer


def spiking():
    return nn.Sequential(nn.Linear(6, 7), SpikingLinear(7, 5, neuron=LIF(), recurrent=True))


def b_is_sharded_like_w_and_gradients_equal_the_twins(_):
    for shard in ways():
        for converts_first in True, False:
            torch.manual_seed(0)
            model = mlp() if converts_first else shard(mlp())
            torch.manual_seed(1 + dist.get_rank())
            torchsal.convert(model)
            model = shard(model) if converts_first else model
            torchsal.FA().attach(model)
            for _ in range(2):
                for layer in model[2], model[4]:
                    assert layer.feedback.placements == layer.weight.placements
                    own = layer.feedback.to_local()
                    assert own.shape == layer.weight.to_local().shape
                    assert own.untyped_storage().nbytes() == own.nbytes
                assert_one_b(model)
                assert_same_gradients(model, twin_of(model))


def sharding_keeps_the_first_ranks_b_without_any_rule(_):
    model = mlp()
    torch.manual_seed(dist.get_rank())
    first = [whole_state(torchsal.convert(model))]
    dist.broadcast_object_list(first)
    assert_close(whole_state(ways()[0](model)), first[0], rtol=0, atol=0)


def every_kind_of_weight_is_routed_and_learned(_):
    for make in Mixed, spiking:
        for converts_first in True, False:
            torch.manual_seed(0)
            model = fsdp(converted(make)) if converts_first else torchsal.convert(fsdp(make()))
            twin = twin_of(model, make)
            assert_same_gradients(model, twin)
            for each in model, twin:
                torchsal.KP(decay=0.1).attach(each, optimizer := sgd(each))
                train(each, optimizer, 2)
            assert list(torchsal.alignment(model)) == list(torchsal.alignment(twin))
            assert_close(whole_state(model), whole_state(twin))


def tied():
    model = mlp((6, 6, 6, 6))
    model[4].weight = model[2].weight
    return model


def layers_that_are_tied_again_after_tensor_parallelism_have_one_b(_):
    model, style = converted(tied), ColwiseParallel(output_layouts=Replicate())
    if dist.get_rank():
        model[2].feedback.neg_()
    parallelize_module(model, mesh(), {"2": style, "4": style})
    model[4].weight = model[2].weight
    assert list(torchsal.alignment(model)) == ["0", "2"]
    assert_same_gradients(model, converted(tied))


def the_gathered_b_is_freed_with_w(_):
    model = fsdp(converted())
    model[2].register_forward_hook(lambda x, *_: seen.append(x.feedback_in_use()), prepend=True)
    seen = []
    loss = loss_of(model)
    assert seen[0].shape == (7, 11)
    assert seen[0].untyped_storage().nbytes() == 0
    loss.backward()
    assert seen[0].untyped_storage().nbytes() == 0


def a_rule_works_while_fsdp_keeps_the_outermost_module_gathered(_):
    model = fsdp(converted())
    optimizer = sgd(model)
    with torch.no_grad():
        loss_of(model)
    rule, twin = torchsal.USF().attach(model, optimizer), converted()
    torchsal.USF().attach(twin)
    assert torchsal.alignment(model)["4"].sign_agreement == 1
    assert_same_gradients(model, twin)
    optimizer.step()
    assert rule.phases == 1


def a_model_that_is_built_on_the_meta_device_gets_one_b(_):
    for converts_first in True, False:
        with torch.device("meta"):
            model = fsdp(converted()) if converts_first else torchsal.convert(fsdp(mlp()))
        torch.manual_seed(dist.get_rank())
        model.to_empty(device="cpu")
        assert 0.1 < whole(model[2].feedback).std() < 0.25  # That of U(±1/√11) is 0.17.
        for layer in model[::2]:
            layer.reset_parameters()
        assert_one_b(model)
        assert_same_gradients(model, twin_of(model))


def a_whole_b_can_be_loaded_or_assigned(_):
    for shard in ways():
        model, twin = shard(converted()), torchsal.convert(mlp())
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
        set_model_state_dict(model, twin.state_dict(), options=options)
        assert_same_gradients(model, twin)
        twin[2].feedback.neg_()
        model.load_state_dict(model.state_dict() | {"2.feedback": twin[2].feedback})
        model[4].feedback = twin[4].feedback.mul_(2).clone()
        assert_same_gradients(model, twin)


def mixed_precision_keeps_b_in_float32(_):
    model = fsdp(converted(), mp_policy=MixedPrecisionPolicy(torch.bfloat16, torch.float32))
    twin = converted()
    for each in model, twin:
        loss_of(each).backward()
    assert model[2].feedback.dtype == torch.float32
    assert_close(gradients(model), gradients(twin), rtol=0.05, atol=0.01)


def a_compiled_layer_uses_the_gathered_b(_):
    model = converted()
    model[2].compile(backend="aot_eager")
    assert_same_gradients(fsdp(model), converted())


class OwnLinear(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight, self.bias)


def what_cannot_be_sharded_is_refused_by_name(_):
    model = converted()
    weight_norm(model[2])
    with pytest.raises(NotImplementedError, match="'2' is sharded, and its W is computed"):
        torchsal.SAL().attach(fsdp(model))

    for shard in ways():
        model = shard(torchsal.Substrate(gain=0.1).apply(converted()))
        for refused in torchsal.SAL().attach, torchsal.alignment:
            with pytest.raises(NotImplementedError, match="sharded and lies on a substrate"):
                refused(model)
    with pytest.raises(NotImplementedError, match="substrate acts on whole layers"):
        loss_of(model)

    model = converted(lambda: nn.Sequential(nn.Linear(6, 6), OwnLinear(6, 6)))
    parallelize_module(model, mesh(), {"1": ColwiseParallel()})
    with pytest.raises(NotImplementedError, match=r"Tensor parallelism .* OwnLinear\.weight"):
        loss_of(model)
    loss_of(torchsal.revert(model)).backward()


def fsdp1_is_refused_by_name(_):
    for use_orig_params in False, True:
        model, rule = converted(), torchsal.KP()
        rule.attach(model)
        wrapped = FullyShardedDataParallel(
            model, device_id=torch.device("cpu"), use_orig_params=use_orig_params
        )
        with pytest.raises(NotImplementedError, match="FSDP1"):
            rule.step()
        rule.remove()
        for target in wrapped, model:
            for refused in torchsal.SAL().attach, torchsal.align, torchsal.alignment:
                with pytest.raises(NotImplementedError, match="FSDP1"):
                    refused(target)


def a_reverted_model_backpropagates(_):
    for shard in tensor_parallel, lambda model: fully_shard(model, mesh=mesh()):
        model = torchsal.revert(shard(converted()))
        assert not every_layer(model)
        assert_same_gradients(model, torchsal.revert(converted()))
