import json
import math
import os
import sys
from pathlib import Path

import pytest

from torchsal_recipes.runs import Run


def test_metrics_gain_columns_and_survive_a_half_written_line():
    rows = [{"epoch": 0, "loss": 0.5}, {"epoch": 1, "rule": 'a, "b"'}, {"loss": 0.25}]
    with Run.start("runs", "a/b", {}) as run:
        for row in rows:
            run.log(row)
    with (run.path / "metrics.csv").open("a") as stream:
        stream.write("2,0.12")
    assert Run("runs/a-b-1").metrics() == rows


def test_a_failed_run_keeps_its_results_but_has_no_summary():
    def fail():
        with Run.start("runs", "failing", {}) as run:
            run.log({"loss": 1.0})
            raise RuntimeError

    with pytest.raises(RuntimeError):
        fail()
    assert Run("runs/failing-1").metrics() == [{"loss": 1.0}]
    assert not Path("runs/failing-1/summary.json").exists()


def test_the_summary_is_strict_json():
    with Run.start("runs", "diverged", {}) as run:
        run.finish({"loss": math.nan, "accuracy": 0.1})
    assert run.summary() == {"loss": None, "accuracy": 0.1}


def test_a_newer_or_foreign_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not a run folder"):
        Run(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        Run(tmp_path)


@pytest.fixture
def logged_out(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("HOME", "NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("WANDB_X_DISABLE_STATS", "WANDB_X_DISABLE_META", "WANDB_X_DISABLE_MACHINE_INFO"):
        monkeypatch.setenv(name, "true")


def test_wandb_is_opt_in_and_never_asks_for_a_key(
    logged_out, no_figures, tiny, succeed, refuse, monkeypatch
):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert not (succeed(*tiny).path / "wandb").exists()
    assert "wandb login" in refuse(*tiny, "--wandb", "online")


def test_wandb_offline_records_the_run_inside_its_folder(logged_out, tiny, succeed, monkeypatch):
    import wandb

    monkeypatch.setenv("WANDB_RUN_ID", "chosenid")
    try:
        run = succeed(*tiny, "--wandb", "offline")
    finally:
        wandb.teardown()
    assert list(Path().rglob("*.ckpt")) == [Path("runs/tiny-1/last.ckpt")]
    (record,) = run.path.glob("wandb/offline-run-*/run-chosenid.wandb")
    for text in ("angle/fc2", "test/accuracy", "toy_recipes.Tiny", "figures/alignment"):
        assert text.encode() in record.read_bytes()
