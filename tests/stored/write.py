"""Write what a release stores: PYTHONPATH=tests/support python tests/stored/write.py FOLDER

Run it once for each new format, with that release installed. Never write a folder again.
"""

import contextlib
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import stored_models
import torch
from rule_cases import cheap, sgd, small_model, train

import torchsal
from torchsal.rules import RULES
from torchsal_recipes.cli import main

FEW_BATCHES = (
    "--data.dataset=sample --data.batch_size=4 --trainer.limit_train_batches=2 "
    "--trainer.limit_val_batches=1 --trainer.limit_test_batches=1"
)
SHORT_SCORES = "--model.val_steps=1000 --model.test_steps=1000 --model.steps=500"
OWN_SHAPES = (
    '--rule.options.psp={"class_path":"torchsal.kernels.AlphaPSP","init_args":{"tau_syn":2}}'
)
FITS = {
    "symmnet/sal": f"{FEW_BATCHES} --model.lr=1e-30 --model.momentum=0 --rule.include=fc3 "
    f"--rule.options.steps=2000 {OWN_SHAPES}",
    "spiking/sal": f"{FEW_BATCHES} --model.widths=[2,4]",
    "ssn/synaptic_sal": f"{SHORT_SCORES} --model.cycles_per_epoch=3",
    "ssn/patterns": f"{SHORT_SCORES} --model.cycles_per_epoch=2 --model.tau_ref=5",
    "microcircuit/sal": "--model.steps=300 --model.window=50",
}


def pickled_models():
    traced = torch.nn.Sequential(torchsal.ReciprocalConv1d(3, 3, 1), torchsal.Reciprocal(4, 2))
    direct, watched = small_model(), small_model()
    torchsal.DFA().attach(direct)
    watched[0].metric = torchsal.AlignmentMetric(watched)
    cases = {
        "attention": (torchsal.convert(stored_models.with_attention()), torch.randn(2, 3, 4)),
        "traced": (torch.fx.symbolic_trace(traced), torch.randn(2, 3, 4)),
        "spiking": (stored_models.spiking(), torch.randn(2, 1, 3, 3)),
        "direct feedback": (direct, torch.randn(2, 6)),
        "with a metric": (watched, torch.randn(2, 6)),
    }
    return {name: (*case, stored_models.output_and_error(*case)) for name, case in cases.items()}


def pickled_networks():
    teachings = {"target": torch.ones(8) / 8}, {"data": torch.eye(3)}
    learners = [
        torchsal.WakeSleep(torchsal.SamplingNetwork(4, 5, hidden=1), steps=500, **teaching)
        for teaching in teachings
    ]
    circuit = torchsal.Microcircuit([2, 3, 1], steps=300, window=30)
    for learner in learners:
        learner.step(2)
    return {
        "learners": [(each, each.network.sample(50, seed=0)) for each in learners],
        "circuit": (circuit, circuit(torch.ones(2, 2), seed=0)),
    }


def rule_states(make):
    """Each rule after two steps, and its model then and two steps later."""
    states = {}
    for name in RULES:
        model = make()
        optimizer = sgd(model)
        rule = cheap(name).attach(model, optimizer)
        snapshots = []
        for steps in range(2), range(2, 4):
            train(model, optimizer, steps)
            copied = {key: value.clone() for key, value in model.state_dict().items()}
            snapshots.append({"model": copied, "rule": rule.state_dict()})
        states[name] = snapshots[0] | {"later": snapshots[1]["model"]}
    return states


def repeating(tensor, low, high, generator=None):
    """Weights with a short period, so that SymmNet's checkpoint packs into a few kilobytes."""
    period = low + (high - low) * torch.rand(101, generator=generator)
    return tensor.copy_(period[torch.arange(tensor.numel()) % 101].view(tensor.shape))


def write_runs(archive):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, options in FITS.items():
            with mock.patch.object(torch.Tensor, "uniform_", repeating):
                assert not main(["fit", "-c", name, "--trainer.max_epochs=1", *options.split()])
        assert not main(["sweep", *stored_models.SWEEP])
        for picture in Path("runs").rglob("*.png"):
            picture.unlink()
        for log in Path("runs").rglob("log.txt"):
            log.unlink()
        assert not main(["study", "two-layer", "--seconds=20", "--seeds=1", "--width=5"])
        with tarfile.open(archive, "w:xz") as packed:
            packed.add("runs")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    torch.manual_seed(0)
    torch.save(pickled_models(), folder / "models.pickle")
    torch.save(pickled_networks(), folder / "networks.pickle")
    torch.save(rule_states(small_model), folder / "rules.pt")
    partly_routed = rule_states(lambda: torchsal.convert(stored_models.PartlyRouted()))
    torch.save(partly_routed, folder / "rules-partly-routed.pt")
    write_runs(folder / "runs.tar.xz")
