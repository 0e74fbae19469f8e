"""Small models, the ways to shard them, and comparisons with their unsharded twins."""

import functools
from itertools import pairwise

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsal
from torchsal.nn.layers.finding import every_layer


@functools.cache
def mesh(*shape):
    names = ("outer", "inner") if shape else None
    return init_device_mesh("cpu", shape or (dist.get_world_size(),), mesh_dim_names=names)


def mlp(widths=(6, 11, 7, 5, 1)):
    """No width divides by 2 or 3, and the last layer leaves all ranks but one without a row."""
    layers = [nn.Linear(*pair) for pair in pairwise(widths)]
    return nn.Sequential(*(x for layer in layers for x in (layer, nn.Tanh())))[:-1]


class Mixed(nn.Module):
    """A weight of each kind: tied, convolutional, of attention, recurrent, bare, and a table."""

    def __init__(self):
        super().__init__()
        self.first, self.rnn = nn.Linear(6, 6), nn.GRU(6, 6, batch_first=True)
        self.tied, self.conv = nn.Linear(6, 6), nn.Conv1d(6, 6, 3, padding=1, groups=2)
        self.tied.weight = self.first.weight
        self.attention = nn.MultiheadAttention(6, 2, batch_first=True)
        self.experts, self.table = nn.Parameter(torch.randn(4, 6, 6) / 3), nn.Embedding(5, 6)

    def forward(self, x):
        x = self.rnn(self.first(x + self.table(torch.arange(3))))[0]
        x = checkpoint(self.tied, x, use_reentrant=False)
        x = self.conv(x.mT).mT
        x = torch.bmm(self.attention(x, x, x)[0], self.experts.mT)
        return F.linear(x, self.table.weight)


def fsdp(model, over=None, **options):
    """Give the second child a group of its own, and leave the rest to the outermost module."""
    children = [x for x in model.children() if list(x.parameters())]
    fully_shard(children[1], mesh=over or mesh(), **options)
    return fully_shard(model, mesh=over or mesh(), **options)


def tensor_parallel(model, over=None):
    """Shard layer 2 by rows and layer 4 by columns. Any other stays whole on every rank."""
    plan = {"2": ColwiseParallel(use_local_output=False), "4": RowwiseParallel()}
    return parallelize_module(model, over or mesh(), plan)


def hsdp(model):
    return fsdp(model, mesh(2, 2))


def two_dimensional(model):
    return fsdp(tensor_parallel(model, mesh(2, 2)["inner"]), mesh(2, 2)["outer"])


def replicated_tensor_parallel(model):
    """The copies of a shard lie outside its mesh."""
    return tensor_parallel(model, mesh(2, 2)["inner"])


def regrouped(model):
    return fsdp(model, reshard_after_forward=2)


def ways():
    """The ways to shard a model on the present number of ranks."""
    if dist.get_world_size() == 4:
        return hsdp, two_dimensional, replicated_tensor_parallel, regrouped
    return fsdp, tensor_parallel


def converted(make=mlp):
    torch.manual_seed(0)
    return torchsal.convert(make())


def whole(tensor):
    return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach().clone()


def whole_state(model):
    return {key: whole(each) for key, each in model.state_dict().items()}


def twin_of(model, make=mlp):
    twin = converted(make)
    twin.load_state_dict(whole_state(model))
    return twin


def loss_of(model, step=0):
    """All ranks take the same batch, so that FSDP's mean gradient is the twin's."""
    batch = torch.randn(4, 3, 6, generator=torch.Generator().manual_seed(step))
    return (model(batch) - 1).square().mean()


def train(model, optimizer, steps):
    for step in range(steps) if isinstance(steps, int) else steps:
        optimizer.zero_grad()
        loss_of(model, step).backward()
        optimizer.step()


def sgd(model):
    return torch.optim.SGD(model.parameters(), lr=0.1)


def gradients(model):
    return {name: whole(x.grad) for name, x in model.named_parameters() if x.grad is not None}


def assert_same_gradients(model, twin):
    for each in model, twin:
        each.zero_grad()
        (loss_of(each, 1) + loss_of(each, 2)).backward()
    assert gradients(twin)
    assert_close(gradients(model), gradients(twin))


def assert_same_on_all_ranks(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    assert_close(values, [value] * len(values), rtol=0, atol=0)


def assert_one_b(model):
    """Each rank puts B together from its own copy of a shard, so all copies are compared."""
    assert_same_on_all_ranks({name: whole(x.feedback) for name, x in every_layer(model).items()})


def angles(model):
    return torch.tensor([each.angle for each in torchsal.alignment(model).values()])
