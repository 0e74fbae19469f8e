import pytest

from torchsal_recipes.models.boltzmann import BoltzmannClassifier
from torchsal_recipes.models.language import LSTM, Transformer
from torchsal_recipes.models.microcircuit import TeacherTask
from torchsal_recipes.models.spiking import SpikingClassifier
from torchsal_recipes.models.ssn import PatternCompletion, TargetDistribution
from torchsal_recipes.models.symmnet import SymmNet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.mark.parametrize(
    ("model", "arguments", "named"),
    [
        (SpikingClassifier, {"widths": [10**6, 10**6]}, "model.widths"),
        (BoltzmannClassifier, {"widths": [10**6, 10**6]}, "model.widths"),
        (BoltzmannClassifier, {"label_neurons": 10**9}, "model.label_neurons"),
        (SymmNet, {"image_shape": (1, 10**5, 10**5)}, "data.size"),
        (Transformer, {"width": 10**6}, "model.width"),
        (LSTM, {"width": 10**6}, "model.width"),
        (LSTM, {"width": 1, "depth": 10**6}, "depth"),
        (PatternCompletion, {"patterns": ["#."], "clamped": 1, "hidden": 10**6}, "model.hidden"),
        (TargetDistribution, {"cycles_per_epoch": 10**12}, "cycles_per_epoch"),
        (TeacherTask, {"patterns": 10**12}, "patterns"),
    ],
)
def test_an_absurd_model_is_refused_by_its_option(model, arguments, named):
    with pytest.raises((MemoryError, ValueError), match=named):
        model(**arguments)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("accumulate_grad_batches", 0),
        ("check_val_every_n_epoch", 0),
        ("val_check_interval", 0),
        ("max_steps", "null"),
        ("limit_train_batches", -1),
        ("limit_val_batches", 2.5),
        ("overfit_batches", ".nan"),
        ("devices", 0),
        ("devices", "1000000"),
        ("devices", "many"),
        ("max_steps", 10**30),
    ],
)
def test_a_wrong_option_of_the_trainer_is_named(key, value, tiny, refuse):
    assert key in refuse(*tiny, f"--trainer.{key}", value)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--seed -1", "seed_everything (--seed) must be a whole number"),
        ("--trainer.max_time 1:00", "DD:HH:MM:SS"),
        ("--trainer.num_nodes 1000000", "trainer.num_nodes"),
        ("--model.lr 1e300", "model.lr"),
        ("--rule 5", "Unknown rule '5'"),
        ("--model.width 100000000000000", "model.width"),
        ("--config spiking/fa --data.dataset sample --model.steps 1000000000", "steps"),
    ],
)
def test_the_command_says_so_in_one_line(arguments, named, tiny, refuse, monkeypatch):
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    assert named in refuse(*(tiny[:1] if "--config" in arguments else tiny), *arguments.split())


def test_a_study_refuses_an_absurd_count(refuse):
    assert "--updates: must be from 1 to" in refuse("study", "dale", "--updates", 10**9)
