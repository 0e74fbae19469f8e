"""The benchmarks of gpu.py, which runs each as `gpu_parts.py DEVICE PART`.

On the CPU they only rehearse, at tiny sizes, and their numbers mean nothing.
"""

import importlib.util
import itertools
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from common import angles, median_seconds, seconds
from torch import Tensor, nn

import torchsal
from torchsal.engine import Network, simulate

DEVICE = torch.device(sys.argv[1])
IS_REHEARSAL = DEVICE.type == "cpu"
BACKENDS = "triton", "torch"
# The interpreter takes seconds for each tile of a real phase.
SAL = partial(torchsal.SAL, steps=64, every=10) if IS_REHEARSAL else torchsal.SAL

Job = Callable[[], object]
Loss = Callable[[nn.Module], Tensor]


def size(real: Any, tiny: Any) -> Any:
    return tiny if IS_REHEARSAL else real


def finished(job: Job) -> Job:
    """Wait for the card after a job. Call such a job only while the card is idle."""
    return lambda: (job(), torch.get_device_module(DEVICE).synchronize())


def medians(*jobs: Job, turns: int) -> list[float]:
    return median_seconds(*map(finished, jobs), turns=size(turns, 1))


def beside_target(text: str, target: str, is_met: bool) -> None:
    verdict = "" if IS_REHEARSAL else ", met" if is_met else ", MISSED"
    print(f"  {text} (target: {target}{verdict})")


def versions() -> None:
    if not (IS_REHEARSAL or torch.cuda.is_available()):
        sys.exit("Torch finds no CUDA card. To rehearse without one, pass --device cpu.")
    import triton

    if IS_REHEARSAL:
        print("A rehearsal on the CPU, whose numbers mean nothing.")
    else:
        card = torch.cuda.get_device_properties(DEVICE)
        print(f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB")
    packages = [f"{each.__name__} {each.__version__}" for each in (torch, triton, torchsal)]
    print(f"Python {platform.python_version()}", *packages, f"{os.cpu_count()} cores", sep=", ")


def tiles() -> None:
    count, replicas = size(1400, 1), 64  # ResNet-18 has about as many tiles.
    weight, feedback = (0.05 * torch.randn(2, count, 64, 128, device=DEVICE)).unbind()
    biases = [torch.zeros(count, n, device=DEVICE) for n in (128, 64)]
    network = Network.chain([weight], [feedback], biases, tau_ref=2)
    options = {"pairs": [(1, 0)], "window": torchsal.TriangularWindow(), "check_finite": False}
    for steps in size([64, 1024], [1]):
        run = partial(simulate, network, steps, replicas=replicas, splits=2, **options)
        fast, slow = medians(*(partial(run, backend=each) for each in BACKENDS), turns=3)
        beside_target(
            f"{count} tiles, {replicas} replicas of {steps} steps: triton {1e3 * fast:.2f} ms, "
            f"torch {1e3 * slow:.1f} ms, {slow / fast:.1f} times as fast",
            "20",
            slow >= 20 * fast,
        )
        print(f"    {count * replicas * steps / fast:.2g} steps of a tile's replica in a second")


def both_passes(module: nn.Module, shape: tuple[int, ...]) -> Job:
    x = torch.randn(shape, device=DEVICE, requires_grad=True)
    sources, error = [x, *module.to(DEVICE).parameters()], torch.randn_like(x)
    return lambda: torch.autograd.grad(module(x), sources, error)


def recurrent_layer(width: int, kind: type, backend: str) -> nn.Module:
    return torchsal.SpikingLinear(width, width, neuron=kind(backend=backend), recurrent=True)


def lif() -> None:
    source = torch.empty(size(2**28, 16), device=DEVICE)
    (copying,) = medians(partial(torch.empty_like(source).copy_, source), turns=9)
    bandwidth = 2 * source.nbytes / copying
    print(
        f"  A copy reads and writes {bandwidth / 1e9:,.0f} GB/s. All else is forward and backward."
    )
    shapes = size([(100, 32, 512), (100, 128, 1024), (100, 256, 4096)], [(2, 2, 8)])
    for shape in shapes:
        jobs = [both_passes(torchsal.LIF(backend=each), shape) for each in BACKENDS]
        fast, slow = medians(*jobs, turns=9)
        text = f"LIF {shape}: triton {1e3 * fast:.2f} ms, its plain loop {1e3 * slow:.1f} ms"
        beside_target(f"{text}, {slow / fast:.1f} times as fast", "10", slow >= 10 * fast)
    # It must read the input twice and the error once, and write the spikes and the gradient.
    share = 5 * 4 * torch.Size(shape).numel() / fast / bandwidth
    beside_target(f"LIF {shape}: {share:.0%} of the copy's bandwidth", "50%", share >= 0.5)

    shape = shapes[0]
    for name, make in {
        "GLM(psp)": partial(torchsal.GLM, psp=torchsal.RectPSP()),
        "a recurrent LIF layer": partial(recurrent_layer, shape[-1], torchsal.LIF),
        "a recurrent GLM layer": partial(recurrent_layer, shape[-1], torchsal.GLM),
    }.items():
        fast, slow = medians(*(both_passes(make(backend=x), shape) for x in BACKENDS), turns=5)
        print(f"  {name} {shape}: triton {1e3 * fast:.2f} ms, torch {1e3 * slow:.1f} ms")
    spikingjelly(shapes)


def spikingjelly(shapes: list[tuple[int, ...]]) -> None:
    if importlib.util.find_spec("spikingjelly") is None:
        print("  SpikingJelly is not installed, so its Triton kernel is left out.")
        return
    os.environ["SJ_LIF_CUDA_IMPLEMENTATION"] = "triton"  # It then runs that kernel, or raises.
    from spikingjelly.activation_based import neuron, surrogate

    for shape in shapes:
        node = neuron.LIFNode(10.0, False, 1.0, 0.0, surrogate.ATan(), True, "m")
        node.register_forward_pre_hook(lambda module, _: module.reset())
        (time,) = medians(both_passes(node, shape), turns=9)
        print(f"  SpikingJelly's Triton kernel {shape}: {1e3 * time:.2f} ms")


def resnet18() -> nn.Module:
    if IS_REHEARSAL:
        return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 10))
    from torchvision import models

    return models.resnet18(num_classes=10)


def image_losses() -> Iterator[Loss]:
    """Each class is a faint pattern under noise, so that W keeps learning as it does on photos."""
    patterns = 0.05 * torch.randn(10, 3, 32, 32, device=DEVICE)
    while True:
        labels = torch.randint(10, (size(128, 2),), device=DEVICE)
        images = patterns[labels] + torch.randn(len(labels), 3, 32, 32, device=DEVICE)
        yield lambda model, x=images, y=labels: F.cross_entropy(model(x), y)


def token_losses(vocabulary: int) -> Iterator[Loss]:
    """The tokens follow Zipf's law, and each comes twice in a row."""

    def loss(model: nn.Module) -> Tensor:
        draws = torch.rand(size((8, 512), (1, 2)), device=DEVICE)
        tokens = ((vocabulary**draws).long() - 1).repeat_interleave(2, dim=1)
        with torch.autocast(DEVICE.type, torch.bfloat16):
            return model(input_ids=tokens, labels=tokens).loss

    return itertools.repeat(loss)


def train(model: nn.Module, optimizer: Any, losses: Iterator[Loss], steps: int) -> None:
    for loss in itertools.islice(losses, steps):
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()


def added_time(
    make: Callable[[], nn.Module],
    make_optimizer: Callable[..., Any],
    make_losses: Callable[[], Iterator[Loss]],
    steps: int,
    first_target: float,
) -> None:
    """Time ``steps`` of training after the first few, from the same start under each rule."""

    def timed(rule: Any, steps: int) -> tuple[float, float, nn.Module]:
        torch.manual_seed(0)
        with DEVICE:
            model = make() if rule is None else torchsal.convert(make())
        optimizer, losses = make_optimizer(model.parameters()), make_losses()
        if rule is not None:
            rule.attach(model, optimizer)
        finished(lambda: next(losses)(model).backward())()
        first = seconds(finished(optimizer.step))
        finished(partial(train, model, optimizer, losses, size(5, 0)))()
        rest = seconds(finished(partial(train, model, optimizer, losses, steps)))
        return first, rest / steps, model

    _, stock, _ = timed(None, steps)
    _, routed, _ = timed(torchsal.FA(), steps)
    print(f"  a step: stock {1e3 * stock:.2f} ms, converted with a fixed B {1e3 * routed:.2f} ms")
    timed(SAL(backend="triton"), size(30, 1))  # This compiles the kernels.
    for backend in BACKENDS:
        first, each, model = timed(rule := SAL(backend=backend), steps)
        beside_target(
            f"SAL(), {backend}: the first step with its phase takes {first:.2f} s",
            f"{first_target} s",
            first <= first_target,
        )
        beside_target(
            f"SAL(), {backend}: {1e3 * each:.2f} ms a step, {each / stock - 1:+.0%} on stock and "
            f"{each / routed - 1:+.0%} on a fixed B",
            "+10% on stock",
            each <= 1.1 * stock,
        )
        print(f"    {rule.phases} phases in {steps} steps, angles up to {max(angles(model)):.1f}°")


def resnet() -> None:
    print("  torchvision's, on made-up 32 × 32 images in batches of 128, under SGD with momentum")
    optimizer = partial(torch.optim.SGD, lr=0.02, momentum=0.9)
    added_time(resnet18, optimizer, image_losses, size(300, 1), 0.2)


def gpt2() -> None:
    from transformers import GPT2Config, GPT2LMHeadModel

    print("  on made-up text in batches of 8 × 1,024 tokens, in bfloat16 by autocast, under AdamW")
    tiny = {"n_embd": 8, "n_layer": 0, "n_head": 1, "vocab_size": 16}
    config = GPT2Config(**size({}, tiny), bos_token_id=0, eos_token_id=0, use_cache=False)
    optimizer = partial(torch.optim.AdamW, lr=1e-4, fused=True)
    losses = partial(token_losses, config.vocab_size)
    make = partial(GPT2LMHeadModel, config)
    added_time(make, optimizer, losses, size(100, 1), 2)


def waits_of(job: Job) -> list[str]:
    """Return the place of each call that torch knows to make the host wait for the card."""
    set_mode = size(torch.cuda.set_sync_debug_mode, lambda mode: None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        set_mode("warn")
        job()
        set_mode("default")
    return [
        f"{x.filename}:{x.lineno}" for x in caught if "called a synchronizing" in str(x.message)
    ]


def launches_of(job: Job) -> int:
    """Count the kernels and copies that the profiler sees on the card."""
    finished(lambda: None)()
    activity = getattr(torch.profiler.ProfilerActivity, DEVICE.type.upper())
    with warnings.catch_warnings(action="ignore"):
        with torch.profiler.profile(activities=[activity]) as profile:
            finished(job)()
        events = [each for each in profile.events() if not each.is_user_annotation]
    return sum(each.device_type == torch.autograd.DeviceType.CUDA for each in events)


def steps() -> None:
    probe = torch.ones(1, device=DEVICE)
    assert IS_REHEARSAL or waits_of(probe.item), "Torch's check does not see a plain read."
    if not (IS_REHEARSAL or launches_of(probe.neg)):
        print("  The profiler sees no kernels here, so every count of launches is void.")
    rules = {name: partial(torchsal.rules.create, name) for name in ("fa", "bp", "kp", "scfa")}
    rules["sal"] = partial(SAL, backend="triton")
    rules["sal, following"] = partial(SAL, follow=True, backend="triton")
    waits = [ordinary_steps(name, make()) for name, make in rules.items()]
    for backend in BACKENDS:
        with DEVICE:
            rule = SAL(backend=backend).attach(torchsal.convert(resnet18()))
        for _ in range(size(2, 0)):
            rule.step()
        launches, reads = launches_of(rule.step), len(waits_of(rule.step))
        beside_target(
            f"a later phase on all of ResNet-18, {backend}: {launches} launches, {reads} waits",
            "500 and 2",
            0 < launches <= 500 and reads <= 2,
        )
    waits += [recurrent_passes(kind) for kind in (torchsal.LIF, torchsal.GLM)]
    if any(waits):
        sys.exit(f"An ordinary step waits for the card, at {sorted(set().union(*waits))}.")


def ordinary_steps(name: str, rule: torchsal.Rule) -> list[str]:
    """Return the waits in whole training steps of ResNet-18 in which nothing is simulated."""
    with DEVICE:
        model = torchsal.convert(resnet18())
    optimizer, losses = torch.optim.SGD(model.parameters(), 1e-5, fused=True), image_losses()
    rule.attach(model, optimizer)
    train(model, optimizer, losses, size(3, 1))
    waits, launches = [], []
    for _ in range(size(6, 1)):
        spikes = rule.spikes
        found = waits_of(partial(train, model, optimizer, losses, 1))
        count = launches_of(optimizer.step)
        if rule.spikes == spikes:
            waits, launches = waits + found, [*launches, count]
    assert launches, f"Every step under {name} has simulated."
    text = f"optimizer.step() under {name}: up to {max(launches)} launches"
    beside_target(f"{text}, {len(waits)} waits in {len(launches)} steps", "no wait", not waits)
    return waits


def recurrent_passes(kind: type) -> list[str]:
    layer, length = recurrent_layer(size(256, 4), kind, "triton"), size(50, 1)
    short, long = (both_passes(layer, (n * length, 2, size(256, 4))) for n in (1, 2))
    for job in size(
        [short, long] * 3, []
    ):  # A new layer checks that it is neither silent nor full.
        job()
    each, waits = (launches_of(long) - launches_of(short)) / (2 * length), waits_of(long)
    beside_target(
        f"a recurrent {kind.__name__} layer: {each:.1f} launches for each time step and direction, "
        f"{len(waits)} waits",
        "4 and none",
        0 < each <= 4 and not waits,
    )
    return waits


if __name__ == "__main__":
    torch.manual_seed(0)
    {each.__name__: each for each in (versions, tiles, lif, steps, resnet, gpt2)}[sys.argv[2]]()
