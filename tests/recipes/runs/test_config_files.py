from pathlib import Path

import pytest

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
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\t\n"),
        CLEAN.replace("  ", "\xa0\xa0"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("10", "010"),
        CLEAN.replace("symmnet/kp", "SymmNet/KP.yaml"),
        "extends: symmnet/kp\nrule.options.decay: 0.001\nrule.options.every: 10",
    ],
    ids=range(12),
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
        (CLEAN.encode("cp1252"), "line 1: .*Save it as UTF-8"),
        (CLEAN + "    decay: 0.5\n", "line 7: the key 'decay' is given twice"),
        ("rule:\n\tname: kp", "line 2: indent with spaces"),
        ("rule: [kp", "line 2"),
        ("", "is empty"),
        ("extends: mine.yaml", "extends itself"),
        ("extends: symmnet/sal\nrule:\n#  name: kp", "line 2: 'rule' has no value"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_named_with_the_cause(contents, message):
    with pytest.raises(ValueError, match=f"mine.yaml.*{message}"):
        read(contents)
