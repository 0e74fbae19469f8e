"""The real W&B client in offline mode, and the dashboard up to the request that saves it."""

import json
import os
import struct
import sys
from pathlib import Path

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record
from wandb.sdk.lib.wbauth import write_netrc_auth

from torchsal_recipes.cli import dashboard
from torchsal_recipes.runs import tracking

BLOCK, HEADER = 32768, 7


@pytest.fixture(autouse=True)
def _logged_out(sandbox, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("HOME", "NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("WANDB_X_DISABLE_STATS", "WANDB_X_DISABLE_META", "WANDB_X_DISABLE_MACHINE_INFO"):
        monkeypatch.setenv(name, "true")
    yield
    wandb.teardown()


def records(file, kind):
    """The records of one kind in an offline run, which is a LevelDB log of protocol buffers."""
    data, position, pending, found = file.read_bytes(), HEADER, b"", []
    while position + HEADER <= len(data):
        if 0 < -position % BLOCK < HEADER:
            position += -position % BLOCK
            continue
        length, part = struct.unpack_from("<HB", data, position + 4)
        position += HEADER + length
        pending += data[position - length : position]
        if part in (1, 4):  # whole, or the last of several
            record, pending = Record.FromString(pending), b""
            found += [getattr(record, kind)] * record.HasField(kind)
    return found


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_wandb_is_opt_in_and_never_asks_for_a_key(no_figures, tiny, succeed, refuse, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert not (succeed(*tiny).path / "wandb").exists()
    assert "wandb login" in refuse(*tiny, "--wandb", "online")
    assert "wandb login" in refuse("sweep", *tiny[2:], "--wandb", "online")


@pytest.mark.parametrize("server", [None, "http://localhost:8080"])
@pytest.mark.parametrize("named_in", ["the environment", "the settings"])
def test_a_key_is_found_where_wandb_login_puts_it(server, named_in, monkeypatch):
    write_netrc_auth(host="http://localhost:9090", api_key="1" * 40)
    if server and named_in == "the environment":
        monkeypatch.setenv("WANDB_BASE_URL", server)
    elif server:
        (folder := Path(os.environ["WANDB_CONFIG_DIR"])).mkdir()
        (folder / "settings").write_text(f"[default]\nbase_url = {server}\n")
    assert not tracking.logged_in()
    write_netrc_auth(host=server or wandb.Settings().base_url, api_key="0" * 40)
    assert tracking.logged_in()


def test_an_offline_run_holds_its_config_metrics_images_and_table(tiny, succeed, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "chosenid")
    run = succeed(*tiny, "--wandb", "offline")
    wandb.teardown()
    assert list(Path().rglob("*.ckpt")) == [Path("runs/tiny-1/last.ckpt")]
    (file,) = run.path.glob("wandb/offline-run-*/run-chosenid.wandb")

    about = records(file, "run")[0]
    assert (about.project, about.run_group) == ("torchsal", "tiny")
    assert list(about.tags) == ["tiny", "sal", "sample"]
    config = values(about.config.update)
    assert config["model"]["init_args"]["lr"] == 0.05
    assert config["trainer"]["max_epochs"] == 2

    history = [values(each.item) for each in records(file, "history")]
    for key in "angle/fc2", "val/accuracy", "train/loss", "test/accuracy":
        logged = [
            [(r["epoch"], r[key]) for r in rows if key in r] for rows in (history, run.metrics())
        ]
        assert logged[0] == logged[1] != []
    summary = values(item for each in records(file, "summary") for item in each.update)
    assert run.summary().items() <= summary.items()

    media = {
        key: file.parent / "files" / row[key]
        for row in history
        for key in row
        if key.endswith(".path")
    }
    image = media["figures/alignment.path"]
    assert image.read_bytes() == (run.path / "alignment.png").read_bytes()
    table = json.loads(media["summary_table.path"].read_text())
    assert {metric: value for _, metric, value in table["data"]} == run.summary()


@pytest.mark.slow
def test_a_sweeps_runs_share_a_group_and_seeds_share_an_experiment(command):
    Path("count.yaml").write_text("model.class_path: toy_recipes.Counter\ntrainer.max_epochs: 1")
    options = "--model.stride", 1, 2, "--seeds", 5, "--wandb", "offline"
    assert command("sweep", "count.yaml", *options)[0] == 0
    runs = [records(file, "run")[0] for file in Path("runs").rglob("*.wandb")]
    assert sorted(
        (r.run_group, values(r.config.update)["experiment"], r.display_name) for r in runs
    ) == [("count", f"count model.stride={k}", f"count model.stride={k} seed 5") for k in (1, 2)]


def test_the_dashboard_is_sent_with_its_panels_and_grouping(command, monkeypatch):
    class Service:
        app_url = "https://wandb.example/"

        def execute_graphql(self, query, variables):
            sent.append(variables)
            return {"upsertView": {"view": {"id": "1", "name": variables["name"]}}}

    class Api:
        def __init__(self):
            self._service_api = Service()

    sent = []
    monkeypatch.setattr(wandb, "Api", Api)
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    status, output = command("dashboard", "--entity", "lab", "--group", "symmnet")
    assert status == 0, output.err
    assert "https://wandb.example/lab/torchsal?nw=" in output.out
    (request,) = sent
    assert (request["entityName"], request["projectName"]) == ("lab", "torchsal")
    section = json.loads(request["spec"])["section"]
    (runs,) = section["runSets"]
    assert "experiment" in json.dumps(runs["grouping"])
    assert "symmnet" in json.dumps(runs["filters"])
    panels = json.dumps(section["panelBankConfig"])
    for key in "test/accuracy", "dkl", "^angle/", "figures/alignment", "summary_table":
        assert key in panels
    assert len(section["panelBankConfig"]["sections"]) == len(dashboard.SECTIONS) + 2


def test_the_dashboard_names_what_it_lacks(command, refuse):
    assert "--entity" in refuse("dashboard")
    assert "wandb login" in refuse("dashboard", "--entity", "lab")
    assert "Alignment: 3 panels" in command("dashboard", "--dry-run")[1].out
