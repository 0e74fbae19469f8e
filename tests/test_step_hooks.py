"""The dispatcher of torch's global optimizer hooks."""

import pytest
import torch

from torchsal import step_hooks
from torchsal.step_hooks import Stage, on_steps, uncompiled


@pytest.fixture(autouse=True)
def no_stages(monkeypatch):
    monkeypatch.setattr(step_hooks, "_stages", [(None, None) for _ in Stage])
    torch.compiler.reset()


class Doubling(torch.optim.Optimizer):
    def __init__(self):
        self.weight = torch.nn.Parameter(torch.ones(2))
        super().__init__([self.weight], {})

    @torch.no_grad()
    def step(self, factor=2):
        self.weight.mul_(factor)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_stages_are_nested_in_their_order_and_run_outside_the_compiler(compiled):
    calls = []

    def noting(what):
        return uncompiled(lambda *_: calls.append((what, torch.compiler.is_compiling())))

    for stage in Stage.TRACING, Stage.RULES, Stage.RANGES, Stage.RULES:
        on_steps(stage, before=noting(f"({stage.name}"), after=noting(f"{stage.name})"))
    optimizer = Doubling()
    optimizer.register_step_post_hook(noting("own"))
    step = torch.compile(optimizer.step, backend="eager") if compiled else optimizer.step
    step(), step()
    order = "(RULES", "(RANGES", "(TRACING", "own", "TRACING)", "RANGES)", "RULES)"
    assert calls == [(what, False) for what in order] * 2
    assert optimizer.weight.tolist() == [4, 4]


def test_hooks_can_change_the_arguments_and_stay_in_one_graph():
    def clamp(optimizer):
        optimizer.param_groups[0]["params"][0].detach().clamp_(max=5)

    on_steps(Stage.TRACING, before=lambda optimizer, args, kwargs: (args, {"factor": 3}))
    optimizer = Doubling()
    step = torch.compile(optimizer.step, backend="eager", fullgraph=True)
    step()
    assert optimizer.weight.tolist() == [3, 3]
    on_steps(Stage.RANGES, after=clamp)
    step()
    assert optimizer.weight.tolist() == [5, 5]
