"""A small model for each way to multiply by a weight."""

import copy

import torch
import torch.nn.functional as F
from nn.references import Calls
from torch import nn
from torchvision.ops import deform_conv2d

from torchsal import convert
from torchsal.nn.layers.finding import every_layer

MASK = (torch.arange(24).view(4, 6) % 3 > 0).float()


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def blocks(m, x):
    whole = x.new_zeros(6, 8)
    whole[:, :4], whole[:, 4:] = m.w, m.v.T
    return x @ whole


def dropped(m, x):
    with torch.random.fork_rng([x.device] * x.is_cuda):
        torch.manual_seed(0)
        return F.linear(x, F.dropout(m.w))


def image(x):
    return x.reshape(2, 2, 5, 3)


def stacked(m, x):
    rows, ends = (
        F.pad(x.flatten(0, 1), (0, 2)),
        torch.tensor([3, 10], dtype=torch.int32, device=x.device),
    )
    return F.grouped_mm(rows, m.w.mT if m.w.shape[1] == 4 else m.w, offs=ends)


#: Maps that are linear in an input of shape (2, 5, 6).
LINEAR = {
    "matmul": lambda: Calls(lambda m, x: x @ m.w, w=(6, 4)),
    "from the left": lambda: Calls(lambda m, x: (m.w @ x).view(2, -1), w=(3, 5)),
    "mm": lambda: Calls(lambda m, x: x[0].mm(m.w.t()), w=(4, 6)),
    "mv": lambda: Calls(lambda m, x: torch.mv(m.w, x[0, 0]), w=(4, 6)),
    "one row": lambda: Calls(lambda m, x: x @ m.w[1], w=(4, 6)),
    "read-out": lambda: Calls(lambda m, x: x @ m.w, w=(6, 1)),
    "bmm": lambda: Calls(lambda m, x: torch.bmm(x, m.w), w=(2, 6, 4)),
    "broadcast": lambda: Calls(lambda m, x: x[:, None] @ m.w, w=(3, 6, 4)),
    "addmm": lambda: Calls(lambda m, x: torch.addmm(m.b, x[0], m.w), w=(6, 4), b=(4,)),
    "scaled addmm": lambda: Calls(lambda m, x: m.b.addmm(x[0], m.w, alpha=2), w=(6, 4), b=(4,)),
    "addmm_": lambda: Calls(lambda m, x: x[0, :, :4].clone().addmm_(x[1], m.w), w=(6, 4)),
    "baddbmm": lambda: Calls(lambda m, x: torch.baddbmm(x[..., :4], x, m.w), w=(2, 6, 4)),
    "einsum": lambda: Calls(lambda m, x: torch.einsum("bti,hio->bhto", x, m.w), w=(3, 6, 4)),
    "einsum dots": lambda: Calls(lambda m, x: torch.einsum("oi,...i->...o", m.w, x), w=(4, 6)),
    "einsum sum": lambda: Calls(lambda m, x: torch.einsum("bti,io->o", x, m.w), w=(6, 4)),
    "einsum of three": lambda: Calls(
        lambda m, x: torch.einsum("bti,ir,ro->bto", x, m.w, m.v), w=(6, 2), v=(2, 4)
    ),
    "tensordot": lambda: Calls(lambda m, x: torch.tensordot(x, m.w), w=(5, 6, 4)),
    "multi_dot": lambda: Calls(lambda m, x: torch.linalg.multi_dot([x[0], m.w]), w=(6, 4)),
    "aten": lambda: Calls(lambda m, x: torch.ops.aten.mm.default(x[0], m.w), w=(6, 4)),
    "by name": lambda: Calls(lambda m, x: F.linear(input=x, weight=m.w), w=(4, 6)),
    "by broadcasting": lambda: Calls(lambda m, x: (x[..., None, :] * m.w).sum(-1), w=(4, 6)),
    "one sample, broadcast": lambda: Calls(lambda m, x: (x[0, :1] * m.w).sum(-1), w=(4, 6)),
    "multiplied and summed": lambda: Calls(lambda m, x: (x * m.w).sum(-1), w=(5, 6)),
    "multiplied in place": lambda: Calls(lambda m, x: x.clone().mul_(m.w).sum(-1), w=(5, 6)),
    "transposed and summed": lambda: Calls(lambda m, x: (x * m.w).mT.sum(1), w=(1, 6)),
    "dropped and summed": lambda: Calls(lambda m, x: F.dropout(x * m.w, 0.0).sum(-1), w=(5, 6)),
    "negated and summed": lambda: Calls(lambda m, x: (-(x * m.w)).sum(-1), w=(1, 6)),
    "multiplied by name": lambda: Calls(lambda m, x: torch.mul(x, other=m.w).sum(-1), w=(1, 6)),
    "summed whole": lambda: Calls(lambda m, x: (x[0] * m.w).sum(), w=(5, 6)),
    "one head": lambda: Calls(lambda m, x: (x.view(10, 1, 6) * m.w).sum(-1), w=(1, 1, 6)),
    "one score": lambda: Calls(lambda m, x: torch.mean(m.w * x, dim=2), w=(1, 6)),
    "scaled and regrouped": lambda: Calls(
        lambda m, x: ((x * m.w) / 2).flatten(1).sum(1, keepdim=True), w=(1, 5, 6)
    ),
    "expanded": lambda: Calls(lambda m, x: (x[0, :, None].expand(5, 4, 6) * m.w).sum(-1), w=(4, 6)),
    "complex": lambda: Calls(
        lambda m, x: (torch.fft.rfft(x) @ torch.view_as_complex(m.w)).imag + 0, w=(4, 3, 2)
    ),
    "picked": lambda: Calls(lambda m, x: x @ m.w[MASK.T.long(), MASK.T.long() * 2], w=(4, 6)),
    "summed in place": lambda: Calls(lambda m, x: x @ x.new_zeros(6, 4).add_(m.w), w=(6, 4)),
    "grouped": lambda: Calls(stacked, w=(2, 8, 4)),
    "grouped, transposed": lambda: Calls(stacked, w=(2, 4, 8)),
    "sliced": lambda: Calls(lambda m, x: F.linear(x, m.w[1:3, ::2]), w=(4, 12)),
    "chunked": lambda: Calls(lambda m, x: sum(x @ w for w in m.w.chunk(2, 1)), w=(6, 8)),
    "gathered": lambda: Calls(lambda m, x: x @ m.w[torch.tensor([2, 0])], w=(3, 6, 4)),
    "joined": lambda: Calls(lambda m, x: x @ torch.cat([m.w, m.v.T], 1), w=(6, 4), v=(4, 6)),
    "blocks": lambda: Calls(blocks, w=(6, 4), v=(4, 6)),
    "factored": lambda: Calls(lambda m, x: x @ (m.w + m.a @ m.b), w=(6, 4), a=(6, 2), b=(2, 4)),
    "masked": lambda: Calls(lambda m, x: F.linear(x, m.w * MASK.to(x.device) / 2), w=(4, 6)),
    "dropped": lambda: Calls(dropped, w=(4, 6)),
    "cast": lambda: Calls(lambda m, x: x.double() @ m.w.double(), w=(6, 4)),
    "detached": lambda: Calls(lambda m, x: x @ m.w.detach() + x @ m.w.data + m.w[0], w=(6, 4)),
    "tied head": lambda: Calls(lambda m, x: x @ m.words.weight.T, words=nn.Embedding(9, 6)),
    "parent": lambda: Calls(lambda m, x: m.fc(x) @ m.fc.weight, fc=nn.Linear(6, 4, bias=False)),
    "listed": lambda: Calls(lambda m, x: x @ m.ws[0], ws=nn.ParameterList([torch.randn(6, 4)])),
    "own forward": lambda: Doubled(6, 4),
    "conv": lambda: Calls(lambda m, x: F.conv2d(image(x), m.w, None, (2, 1), 1), w=(3, 2, 2, 2)),
    "conv, same": lambda: Calls(lambda m, x: F.conv1d(x, m.w, padding="same"), w=(3, 5, 3)),
    "transposed": lambda: nn.ConvTranspose1d(5, 4, 3, 2, 1, 1, dilation=2),
    "transposed 2d": lambda: Calls(
        lambda m, x: m.up(image(x)), up=nn.ConvTranspose2d(2, 4, 2, (2, 1), groups=2)
    ),
    "transposed 3d, unbatched": lambda: Calls(
        lambda m, x: m.up(image(x)), up=nn.ConvTranspose3d(2, 3, 2)
    ),
    "deformable": lambda: Calls(
        lambda m, x: deform_conv2d(image(x), x.new_full((2, 8, 4, 2), 0.3), m.w), w=(3, 2, 2, 2)
    ),
}


def models(device, name):
    """A converted model with B ≠ W, the stock one, a stock one with B as its W, and an input."""
    stock = LINEAR[name]().to(device)
    model, holding_b = convert(copy.deepcopy(stock)), copy.deepcopy(stock)
    feedbacks = {id(layer.sources()[0]): layer.feedback for layer in every_layer(model).values()}
    for own, other in zip(model.parameters(), holding_b.parameters(), strict=True):
        other.data = feedbacks.get(id(own), own).detach().clone()
    return model, stock, holding_b, torch.randn(2, 5, 6).to(device)
