import os
import subprocess
import sys

SHOW = "import os; {}; print(os.environ.get('GOMP_SPINCOUNT'))"


def spin_count(code, **settings):
    inherited = {k: v for k, v in os.environ.items() if "OMP_" not in k}
    command = [sys.executable, "-c", SHOW.format(code)]
    return subprocess.check_output(command, env=inherited | settings, text=True).split()[-1]


def test_only_the_command_line_keeps_threads_from_spinning_and_the_user_has_the_last_word():
    command = "from torchsal_recipes.cli import main; main([])"
    assert int(spin_count(command)) < 300_000
    assert spin_count(command, GOMP_SPINCOUNT="7") == "7"
    assert spin_count(command, OMP_WAIT_POLICY="active") == "None"
    assert spin_count("import torchsal, torchsal_recipes.cli") == "None"
