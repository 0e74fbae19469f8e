import json
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from commands import recipe_of

from torchsal_recipes.runs.folder import Run
from torchsal_recipes.training.checkpoints import read_checkpoint

TESTS = Path(__file__).parents[2]

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]


def last(run):
    return torch.load(run.path / "last.ckpt", weights_only=True)


def assert_same_bits(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def untimed(run):
    return [{k: v for k, v in row.items() if not k.startswith("seconds")} for row in run.metrics()]


@pytest.mark.parametrize(
    "options",
    [
        [],
        [
            "--rule.name=sal_paper",
            "--rule.include=fc2",
            "--rule.every_n_epochs=1",
            '--rule.options={"steps": 500}',
        ],
    ],
)
def test_two_epochs_and_two_resumed_equal_four(options, tiny, succeed):
    straight = succeed(*tiny, *options, "--seed_everything=7", "--trainer.max_epochs=4")
    half = succeed(*tiny, *options, "--seed_everything=7")
    before = (half.path / "last.ckpt").read_bytes()
    resumed = succeed("fit", "--trust-code", "--ckpt_path", half.path, "--trainer.max_epochs=4")

    assert_same_bits(last(resumed)["state_dict"], last(straight)["state_dict"])
    assert untimed(resumed) == untimed(straight)
    assert resumed.summary()["seconds/train"] > half.summary()["seconds/train"]
    assert (half.path / "last.ckpt").read_bytes() == before


def test_a_run_killed_after_its_last_epoch_resumes_to_its_summary_and_model(tiny, succeed):
    run = succeed(*tiny)
    summary = run.summary()
    (run.path / "summary.json").unlink()
    resumed = succeed("fit", run.path, "--trust-code")
    assert resumed.summary() == pytest.approx(summary)
    assert resumed.summary()["test/loss"] == summary["test/loss"]
    assert_same_bits(last(resumed)["state_dict"], last(run)["state_dict"])


def test_a_fit_of_no_epochs_has_its_model(tiny, succeed):
    assert "fc2.feedback" in last(succeed(*tiny, "--trainer.max_epochs=0"))["state_dict"]


def test_an_override_takes_effect_or_is_refused(tiny, succeed, refuse):
    resume = ("fit", "--trust-code", "--ckpt_path", succeed(*tiny).path, "--trainer.max_epochs=3")
    plain = last(succeed(*resume))["state_dict"]["fc2.feedback"]
    for change in (
        "--model.lr=0.01",
        "--model.cosine_decay=true",
        "--data.batch_size=8",
        "--data.augment=false",
        "--rule.options.steps=50",
    ):
        changed = last(succeed(*resume, change))["state_dict"]["fc2.feedback"]
        assert not torch.equal(changed, plain), change
    for change in (
        "--model.width=9",
        "--data.holdout=10",
        "--rule.name=kp",
        "--rule.include=fc1",
        "--rule.options.seed=1",
        "--seed_everything=1",
    ):
        assert f"{change[2:].partition('=')[0]} cannot change" in refuse(*resume, change)


def test_bad_checkpoints_are_refused(tiny, succeed, refuse):
    run = succeed(*tiny)
    good = last(run)
    Path("cut.ckpt").write_bytes((run.path / "last.ckpt").read_bytes()[:5000])
    assert "cut.ckpt is truncated" in refuse("fit", "--ckpt_path=cut.ckpt")
    torch.save({**good, "extra": Path("harmless")}, "object.ckpt")
    assert "unsafe" in refuse("fit", "--ckpt_path=object.ckpt")
    torch.save({**good, "torchsal": {"format": 2}}, "newer.ckpt")
    assert "checkpoint has format 2" in refuse("fit", "--ckpt_path=newer.ckpt")
    good["torchsal"]["config"]["rule"]["options"]["psp"] = {"class_path": "fractions.Fraction"}
    torch.save(good, "class.ckpt")
    assert "not torchsal's" in refuse("fit", "--ckpt_path=class.ckpt")
    (run.path / "run.json").write_text(json.dumps({"format": 2}))
    assert "has format 2" in refuse("fit", "--trust-code", "--ckpt_path", run.path)


def test_a_psp_given_in_the_config_is_built_and_resumes(tiny, succeed):
    psp = json.dumps({"class_path": "torchsal.AlphaPSP", "init_args": {"tau_syn": 2}})
    options = ("--rule.name=sal_paper", "--rule.include=fc2", "--rule.options.steps=500")
    plain, run = succeed(*tiny, *options), succeed(*tiny, *options, f"--rule.options.psp={psp}")
    assert run.summary()["angle/fc2"] != plain.summary()["angle/fc2"]
    assert (
        last(succeed("fit", "--trust-code", "--ckpt_path", run.path, "--trainer.max_epochs=3"))[
            "epoch"
        ]
        == 2
    )


def test_a_kill_in_the_middle_of_a_write_leaves_the_last_checkpoint(tiny, succeed):
    file = succeed(*tiny).path / "last.ckpt"
    before = file.read_bytes()
    writer = recipe_of(str(tiny[-1])).trainer.strategy.checkpoint_io

    def write_until_killed():
        # The kernel ends the process with no chance to clean up, once a file passes this size.
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)
        writer.save_checkpoint(checkpoint, file)

    resource, checkpoint = pytest.importorskip("resource"), read_checkpoint(file)
    process = multiprocessing.get_context("fork").Process(target=write_until_killed)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGXFSZ
    assert [draft.stat().st_size for draft in file.parent.glob(".*.part")] == [len(before) // 2]
    assert file.read_bytes() == before


def test_the_stored_checkpoint_of_format_1_resumes(succeed):
    file = TESTS / "stored" / "dc4af2b" / "tiny.ckpt"
    old = torch.load(file, weights_only=True)
    new = last(succeed("fit", "--trust-code", "--ckpt_path", file, "--trainer.max_epochs=3"))
    rules = [key for key in old["callbacks"] if key.startswith("FeedbackLearning")]
    assert old["torchsal"]["format"] == 1
    assert sorted(old["callbacks"][key]["rule"] for key in rules) == ["KP", "SAL"]
    for key in rules:
        before, after = old["callbacks"][key], new["callbacks"][key]
        assert (before["optimizer_steps"], after["optimizer_steps"]) == (8, 12)
        assert after["seed"] == before["seed"]
        assert after["phases"] > before["phases"]
    assert not torch.equal(new["state_dict"]["fc2.feedback"], old["state_dict"]["fc2.feedback"])


THREE_RUNS = """
import os
from torchsal_recipes.cli import main

seed = f"--seed_everything={os.environ.get('LOCAL_RANK', 0)}"
fit = ["fit", "--config=ddp.yaml", seed, "--trainer.strategy=ddp", "--trainer.devices=2"]
assert main([*fit, "--trainer.max_epochs=1"]) == 0
assert main(["fit", "--trust-code", "--ckpt_path=runs/ddp-1", "--trainer.max_epochs=2"]) == 0
each_rank = ["--trainer.callbacks+=toy_recipes.SaveEachRank", "--trainer.callbacks.folder=."]
assert main([*fit, *each_rank]) == 0
"""


@pytest.mark.slow
def test_ddp_keeps_one_b_and_one_folder_and_resumes_exactly(tiny):
    Path("ddp.yaml").write_text(f"extends: {json.dumps(str(tiny[-1]))}")
    Path("three_runs.py").write_text(THREE_RUNS)
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback}
    environment |= {"PYTHONPATH": str(TESTS / "support"), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "three_runs.py"]
    subprocess.run(command, env={**os.environ, **environment}, check=True, timeout=300)

    first, second = (torch.load(f"rank{rank}.pt") for rank in range(2))
    assert first["labels"] != second["labels"]
    assert_same_bits(first["model"], second["model"])
    _, resumed, straight = map(Run, sorted(Path("runs").iterdir()))
    assert straight.summary()["angle/fc2"] < 45
    assert_same_bits(last(resumed)["state_dict"], first["model"])
