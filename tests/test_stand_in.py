"""The stand-in for a GPU is as strict as one, and counts what its name says."""

import copy
import io

import pytest
import torch
from stand_in import stand_in

import torchsal

ON_ANY = {
    "a sum": lambda there, here: there + here,
    "a stack": lambda there, here: torch.stack([there[0], here[0]]),
    "a sum in place": lambda there, here: here.sum().add_(there.sum()),
    "indices": lambda there, here: here[there.long()],
    "numpy": lambda there, here: there.numpy(),
    "the host's generator": lambda there, here: there.uniform_(generator=torch.Generator()),
    "its generator": lambda there, here: torch.rand(3, generator=torch.Generator(there.device)),
}
ON_MPS = {
    "a cast": lambda there, here: there.double(),
    "an upload": lambda there, here: here.double().to(there.device),
    "a move with a cast": lambda there, here: there.to("cpu", torch.float64),
    "a move to a tensor": lambda there, here: there.to(here.double()),
    "as_tensor": lambda there, here: torch.as_tensor(there, dtype=torch.float64, device="cpu"),
    "a copy": lambda there, here: here.double().copy_(there),
}


@pytest.mark.parametrize("name", ON_ANY)
def test_it_refuses_mixed_devices(name, card):
    with pytest.raises((RuntimeError, TypeError), match=r"host|device"):
        ON_ANY[name](torch.ones(3, device=card.device), torch.ones(3))


@pytest.mark.parametrize("name", ON_MPS)
def test_only_mps_lacks_float64(name):
    with stand_in("cuda") as card:
        ON_MPS[name](torch.ones(3, device=card.device), torch.ones(3))
    with stand_in("mps") as card, pytest.raises(TypeError, match="float64"):
        ON_MPS[name](torch.ones(3, device=card.device), torch.ones(3))


@pytest.mark.parametrize(
    ("work", "counts"),
    [
        (lambda x: x[1:].view(1, 2).T, {}),
        (lambda x: (x * 2).sum() + torch.tensor(1.0), {"launches": 3}),
        (lambda x: torch.zeros(2, device=x.device), {"launches": 1}),
        (lambda x: torch.ones(3).sum().item(), {}),
        (lambda x: [x[0].item(), x.tolist(), x.cpu()], {"reads": 3}),
        (lambda x: x[x > 0], {"launches": 2, "reads": 1}),
        (lambda x: x.__setitem__(x > 0, 1.0), {"launches": 2}),
        (lambda x: x[[0, 1]], {"launches": 1, "blocking_uploads": 1}),
        (lambda x: [torch.tensor([1], device=x.device), x.new_tensor(1)], {"blocking_uploads": 2}),
        (lambda x: [torch.ones(3).to(x), x.copy_(torch.ones(3))], {"blocking_uploads": 2}),
        (lambda x: torch.ones(3).pin_memory().to(x.device, non_blocking=True), {"uploads": 1}),
        (lambda x: x.to("cpu", non_blocking=True), {"late_reads": 1}),
        (lambda x: torch.empty(3).copy_(x, non_blocking=True), {"reads": 1}),
        (lambda x: torch.empty(3, pin_memory=True).copy_(x, non_blocking=True), {"late_reads": 1}),
    ],
)
def test_it_counts_each_kind_of_work_apart(work, counts, card):
    x = torch.ones(3, device=card.device)
    card.reset()
    work(x)
    kinds = "launches", "reads", "blocking_uploads", "late_reads", "uploads"
    assert {kind: getattr(card, kind) for kind in kinds if getattr(card, kind)} == counts


@pytest.mark.parametrize("is_late", [False, True])
def test_a_late_read_needs_its_event_and_later_work(is_late, card):
    x = torch.ones(3, device=card.device)
    here, event = x.to("cpu", non_blocking=True), torch.cuda.Event()
    event.record()
    with pytest.raises(RuntimeError, match="before its event"):
        here.tolist()
    if is_late:
        x.add_(1)
    event.synchronize()
    assert (here.tolist(), card.waits) == ([1, 1, 1], 0 if is_late else 1)


def test_it_has_random_numbers_of_its_own(card):
    def draw(device):
        torch.manual_seed(0)
        own = torch.Generator(device).manual_seed(0)
        return torch.rand(2, device=device).tolist(), torch.rand(
            2, generator=own, device=device
        ).tolist()

    there, here = draw(card.device), draw("cpu")
    assert there == draw(card.device)
    assert there[0] != here[0]
    assert there[1] != here[1]


def test_copies_stay_on_the_device(card):
    layer, file = torchsal.Reciprocal(2, 3).to(card.device), io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    for each in copy.deepcopy(layer), torch.load(file, weights_only=False):
        assert each.weight.device == each.feedback.device == card.device


@torch.library.custom_op("torchsal::tell_the_device", mutates_args=())
def _tell_the_device(x: torch.Tensor) -> torch.Tensor:
    return torch.full((1,), float(x.is_cuda), device=x.device)


def test_handlers_custom_operations_and_backward_passes_see_the_device(card):
    class Watched(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            with torch._C.DisableTorchFunctionSubclass():
                seen.append(args[0].device)
                return function(*args, **kwargs or {})

    seen, x = [], torch.ones(3, device=card.device, requires_grad=True)
    x.register_hook(lambda error: seen.append(error.device))
    x.as_subclass(Watched).sum().backward()
    assert seen == [card.device] * 2
    told = _tell_the_device(x.detach())
    assert (told.device, told.item()) == (card.device, 1)
