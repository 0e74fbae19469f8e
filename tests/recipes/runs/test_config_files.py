from pathlib import Path

import pytest
import torch

from torchsal_recipes.runs.config_files import read_config

CLEAN = "# Größe\nextends: symmnet/kp\nrule:\n  options:\n    decay: 0.001\n    every: 10\n"


def read(contents):
    Path("mine.yaml").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return read_config("mine.yaml")


def test_extends_keeps_what_is_not_overridden():
    config = read(CLEAN)
    options = {"decay": 0.001, "every": 10}
    assert config["rule"] == {"name": "kp", "include": ["fc*"], "options": options}
    assert config["trainer"]["max_epochs"] == 200


@pytest.mark.parametrize(
    "contents",
    [
        *(f"\ufeff{CLEAN}".encode(name) for name in ("utf-8", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\t\n"),
        CLEAN.replace("  ", "\xa0\xa0"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("10", "010"),
        CLEAN.replace("symmnet/kp", "SymmNet/KP.yaml"),
        "extends: symmnet/kp\nrule.options.decay: 0.001\nrule.options.every: 10",
    ],
    ids=range(10),
)
def test_other_spellings_read_like_the_clean_file(contents):
    assert read(contents) == read(CLEAN)


def test_null_removes_an_inherited_section():
    assert read("extends: symmnet/sal\nrule: null")["rule"] is None


def test_arguments_need_no_init_args_and_another_class_starts_afresh():
    model = read("extends: symmnet/fa\nmodel:\n  lr: 0.5")["model"]
    assert model["init_args"] == {"lr": 0.5, "momentum": 0.9}
    other = read("extends: symmnet/fa\nmodel:\n  class_path: my.Net")["model"]
    assert other == {"class_path": "my.Net"}


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.encode("cp1252"), "Save it as UTF-8"),
        (CLEAN.encode("utf-32"), "Save it as UTF-8"),
        (CLEAN + "    decay: 0.5\n", "line 7: the key 'decay' is given twice"),
        ("rule:\n\tname: kp", "line 2: use spaces"),
        ("rule: [kp", "line 1"),
        ("", "is empty"),
        ("extends: mine.yaml", "extends itself"),
        ("extends: symmnet/sal\nrule:\n#  name: kp", "line 2: 'rule' has no value"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_named_with_the_cause(contents, message):
    with pytest.raises(ValueError, match=f"(?s)mine.yaml.*{message}"):
        read(contents)


def doubling(template):
    return "a0: &a0 {x: 1}\n" + "\n".join(
        f"a{k + 1}: &a{k + 1} " + template.replace("@", f"*a{k}") for k in range(30)
    )


@pytest.mark.parametrize(
    "contents",
    [
        "substrate: &a {gain: *a}",
        doubling("[@, @]"),
        doubling("{<<: [@, @]}"),
        "a: " + "[" * 40 + "]" * 40,
        "a: " + "[" * 600 + "]" * 600,
        "a." * 40 + "a: 1",
        f"a: &a {'x' * 1000}\nb: [{'*a, ' * 200}]",
        "#" * 500_000,
    ],
    ids=range(8),
)
def test_a_config_past_the_limits_is_refused(contents):
    with pytest.raises(ValueError, match="too large, or contains itself"):
        read(contents)


def test_the_limits_hold_for_options_and_checkpoints_too(refuse):
    assert "too large" in refuse("fit", "symmnet/fa", "--substrate.gain", "&a [*a]")
    loop = []
    loop.append(loop)
    ours = {"name": "loop", "config": {"substrate": {"gain": loop}}}
    torch.save({"pytorch-lightning_version": "2.6.0", "torchsal": ours}, "loop.ckpt")
    assert "too large" in refuse("test", "loop.ckpt")


def test_aliases_within_the_limits_are_read():
    assert read("a: &a {x: 1}\nb: {<<: *a, y: 2}")["b"] == {"x": 1, "y": 2}
