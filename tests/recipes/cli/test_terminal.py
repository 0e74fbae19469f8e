import os
import subprocess
import sys


def test_help_prints_in_ascii_and_a_closed_pipe_is_no_error():
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "torchsal_recipes"]
    text = subprocess.check_output([*command, "study", "DALE", "--help"], env=ascii_only)
    assert b"sigma(b_E)" in text
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*command, "figure"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, b"")


def test_a_config_or_run_needs_no_flag_and_a_study_any_spelling(tiny, succeed, refuse, no_figures):
    run = succeed("fit", tiny[-1], "--seed", 3, "--trainer.max_epochs", 1)
    assert "seed_everything: 3" in (run.path / "config.yaml").read_text("utf-8")
    scored = succeed("test", "--trust-code", run.path)
    assert scored.summary()["test/loss"] == run.summary()["test/loss"]
    resumed = succeed("fit", run.path, "--trust-code", "--trainer.max_epochs", 2)
    assert resumed.metrics()[0] == run.metrics()[0]
    assert "--biases" in refuse("study", "PSP_Shapes", "--biases", 1)
