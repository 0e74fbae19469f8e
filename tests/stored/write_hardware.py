"""Write models on substrates, SAL's states and sequence runs, as release 0.1.0 stored them.

    PYTHONPATH=tests/support python tests/stored/write_hardware.py FOLDER

Run it once, with that release installed. Never write a folder again.
"""

import contextlib
import copy
import sys
import tarfile
import tempfile
from pathlib import Path

import stored_cases
import torch
from rule_cases import small_model, train
from stored_models import output_and_error
from torch import nn

import torchsal
from torchsal import Substrate
from torchsal_recipes.cli import main

TEXT = "--data.root=text.txt --data.context=8 --data.batches=3 --model.width=8 --model.depth=1"
FITS = {
    "speech/sal_follow": "--data.root=sounds --data.bands=8 --data.batch_size=8 "
    "--model.widths=[8] --model.delays=2",
    "language/lstm_sal": TEXT,
    "language/transformer_sal_follow": f"{TEXT} --model.heads=2",
}


def pickled_models():
    """Each model with an input, its output and error, and its output without gradients."""
    chip = Substrate(**stored_cases.CHIP)
    convolution = nn.Sequential(nn.Conv1d(3, 4, 2), nn.TransformerEncoderLayer(3, 1, 4, 0.0))
    cases = {
        "routed": (torchsal.convert(stored_cases.OwnProducts()), (2, 4)),
        "recurrent-lif": (stored_cases.recurrent_lif(), (20, 2, 4)),
        "placed-layers": (chip.apply(small_model()), (2, 6)),
        "placed-attention": (chip.apply(torchsal.convert(convolution)), (2, 3, 4)),
        "placed-bare": (chip.apply(torchsal.convert(stored_cases.OwnProducts())), (2, 4)),
        "placed-gru": (chip.apply(torchsal.convert(stored_cases.Recurrent())), (3, 2, 4)),
        "placed-lif": (
            Substrate(**stored_cases.SPIKING_CHIP).apply(stored_cases.recurrent_lif()),
            (20, 2, 4),
        ),
    }
    for name, (model, shape) in cases.items():
        x = 2 * torch.rand(shape)
        expected = output_and_error(model, x)
        assert all(each.any() for each in expected)
        with torch.no_grad():
            inferred = model.eval()(x)
        yield name, (model.train(), x, expected, inferred)


def pickled_networks():
    chip = Substrate(**stored_cases.SPIKING_CHIP)
    network = torchsal.SamplingNetwork(4, 5, hidden=1, substrate=chip)
    learner = torchsal.WakeSleep(network, target=torch.ones(8) / 8, steps=500)
    learner.step(2)
    yield "placed-sampler", (learner, network.sample(200, seed=0), network.effective_weight())
    circuit = torchsal.Microcircuit([2, 3, 1], steps=300, window=30, substrate=chip)
    circuit.align(torch.ones(2, 2), seed=0)
    yield "placed-circuit", (circuit, circuit(torch.ones(2, 2), seed=0))


def rule_states():
    """Each rule after two steps, both as state and pickled, and its model two steps later."""
    states = {}
    for name in stored_cases.RULES:
        model, optimizer, rule = stored_cases.with_rule(name)
        train(model, optimizer, 2)
        now = {"model": model.state_dict(), "rule": rule.state_dict()}
        states[name] = copy.deepcopy(now)
        torch.save((model, optimizer, rule), f"rule-{name.replace(' ', '-')}.pickle")
        train(model, optimizer, range(2, 4))
        states[name]["later"] = model.state_dict()
    return states


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def write_runs(archive):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        stored_cases.write_data()
        for name, options in FITS.items():
            assert not main(["fit", "-c", name, "--trainer.max_epochs=1", *options.split()])
        for unneeded in *Path("runs").rglob("*.png"), *Path("runs").rglob("log.txt"):
            unneeded.unlink()
        with tarfile.open(archive, "w:xz") as packed:
            packed.add("runs", filter=anonymous)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    torch.manual_seed(0)
    with contextlib.chdir(folder):
        for name, case in *pickled_models(), *pickled_networks():
            torch.save(case, f"{name}.pickle")
        torch.save(rule_states(), "rules.pt")
    write_runs(folder / "runs.tar.xz")
