import random

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsal
from torchsal.lightning import FeedbackLearning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

BATCHES = 4


class Model(lightning.LightningModule):
    """Draws from all three global generators, and never calls its own forward."""

    def __init__(self, optimizer=torch.optim.AdamW, seed=0):
        super().__init__()
        lightning.seed_everything(seed, verbose=False)
        layers = nn.Conv1d(1, 2, 3), nn.Flatten(), nn.Linear(8, 5), nn.Dropout(0.2), nn.Linear(5, 3)
        self.net = torchsal.convert(nn.Sequential(*layers))
        self.optimizer_class = optimizer

    def training_step(self, batch):
        inputs, labels = batch
        inputs = inputs + 0.1 * (random.random() + np.random.rand())
        return nn.functional.cross_entropy(self.net(inputs), labels)

    def validation_step(self, batch):
        self.log("val/output", self.net(batch[0]).mean())

    def configure_optimizers(self):
        optimizer = self.optimizer_class(self.parameters(), lr=0.05)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)]


def loader():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(8 * BATCHES, 1, 6, generator=generator)
    return DataLoader(TensorDataset(inputs, inputs[:, 0, :3].argmax(1)), 8, shuffle=True)


def make_trainer(callbacks, epochs=1, **options):
    saving = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=saving,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


def fit(model, callbacks, epochs=1, validate=False, ckpt_path=None, **options):
    trainer = make_trainer(callbacks, epochs, **options)
    trainer.fit(model, loader(), loader() if validate else None, ckpt_path=ckpt_path)
    return trainer


@pytest.mark.parametrize(
    ("selection", "learned"),
    [
        ({}, {"net.0", "net.2", "net.4"}),
        ({"include": "net.[24]"}, {"net.2", "net.4"}),
        ({"include": nn.Conv1d}, {"net.0"}),
        ({"include": "net", "exclude": [nn.Conv1d, "*.4"]}, {"net.2"}),
    ],
)
def test_only_the_selected_layers_learn_and_all_angles_are_logged(selection, learned):
    trainer = fit(Model(), [FeedbackLearning(torchsal.BP(), **selection)])
    angles = {k.removeprefix("angle/"): v for k, v in trainer.callback_metrics.items()}
    assert set(angles) == {"net.0", "net.2", "net.4"}
    assert {name for name, angle in angles.items() if angle < 0.1} == learned


def test_each_callback_brings_its_own_rule():
    model = Model()
    sizes = model.net[2].feedback.abs()
    callbacks = [
        FeedbackLearning(torchsal.SCFA(), include="net.2"),
        FeedbackLearning(torchsal.BP(), include="net.4"),
    ]
    fit(model, callbacks)
    assert torch.equal(model.net[2].feedback, sizes * model.net[2].weight.sign())
    assert torch.equal(model.net[4].feedback, model.net[4].weight)


def test_phases_by_epoch_come_before_the_epoch():
    class Witness(torchsal.Rule):
        def feedback(self, layers):
            steps.append(model.global_step)
            return {}

    steps, model = [], Model()
    fit(model, [FeedbackLearning(Witness(), every_n_epochs=2)], epochs=5)
    assert steps == [0, 2 * BATCHES, 4 * BATCHES]


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, torch.optim.LBFGS])
@pytest.mark.parametrize("accumulated", [1, 2])
def test_one_count_for_each_real_step(optimizer, accumulated):
    rule = torchsal.BP()
    fit(Model(optimizer), [FeedbackLearning(rule)], accumulate_grad_batches=accumulated)
    assert rule.optimizer_steps == rule.phases == BATCHES // accumulated


def test_manual_optimization_with_a_second_optimizer():
    class Manual(Model):
        def training_step(self, batch):
            self.manual_backward(super().training_step(batch))
            for optimizer in self.optimizers():
                optimizer.step()
                optimizer.zero_grad()

        def configure_optimizers(self):
            return [torch.optim.SGD(part.parameters(), 0.1) for part in (self.net[:3], self.net[4])]

    model, rule = Manual(), torchsal.BP()
    model.automatic_optimization = False
    fit(model, [FeedbackLearning(rule, include="net.4")])
    assert rule.phases == BATCHES
    assert torch.equal(model.net[4].feedback, model.net[4].weight)


def test_a_gan_that_toggles_its_optimizers_counts_each_networks_own_steps():
    class GAN(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False
            self.maker = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 6))
            self.judge = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 4))

        def training_step(self, batch):
            for_maker, for_judge = self.optimizers()
            for optimizer, sign in (for_judge, 1), (for_judge, 1), (for_maker, -1):
                with self.toggled_optimizer(optimizer):
                    optimizer.zero_grad()
                    self.manual_backward(sign * self.judge(self.maker(torch.randn(8, 4))).mean())
                    optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.Adam(part.parameters(), 1e-4) for part in (self.maker, self.judge)]

    lightning.seed_everything(0, verbose=False)
    counting = torchsal.KP()
    callbacks = [
        FeedbackLearning(counting, include="maker"),
        FeedbackLearning(torchsal.SAL(), include="judge"),
    ]
    logged = fit(torchsal.convert(GAN()), callbacks).callback_metrics
    assert counting.optimizer_steps == BATCHES
    assert max(logged["angle/judge.0"], logged["angle/judge.2"]) < 20


def test_a_second_fit_adds_no_second_hook_and_frees_the_layers():
    model, rule = Model(), torchsal.BP()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    model.configure_optimizers = lambda: optimizer
    trainer = fit(model, [FeedbackLearning(rule)])
    trainer.fit_loop.max_epochs = 2
    trainer.fit(model, loader())
    assert rule.phases == trainer.global_step == 2 * BATCHES

    fit(model, [FeedbackLearning(torchsal.KP())])
    assert rule.phases == 2 * BATCHES


def test_a_failed_fit_frees_the_layers():
    model, first = Model(), torchsal.BP()
    with pytest.raises(ValueError, match="only one rule"):
        fit(model, [FeedbackLearning(first), FeedbackLearning(torchsal.KP(), include="net.2")])
    assert not first.layers


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"'fc\*' matches no"):
        fit(Model(), [FeedbackLearning(torchsal.BP(), include="fc*")])
    with pytest.raises(ValueError, match=r"none of the reciprocal layers: net\.0"):
        fit(Model(), [FeedbackLearning(torchsal.BP(), include=nn.Dropout)])
    with pytest.raises(ValueError, match=r"torchsal\.convert"):
        fit(torchsal.revert(Model()), [FeedbackLearning(torchsal.BP())])
    with pytest.raises(ValueError, match="optimizer holds none"):
        fit(
            Model(lambda parameters, lr: torch.optim.SGD(list(parameters)[:1], lr)),
            [FeedbackLearning(torchsal.BP(), include="net.4")],
        )
    with pytest.raises(TypeError, match=r"SAL\(\)"):
        FeedbackLearning(torchsal.SAL)
    with pytest.raises(ValueError, match="every_n_epochs"):
        FeedbackLearning(torchsal.BP(), every_n_epochs=0)


def test_dfa_watches_the_network_that_include_names():
    def first_weight(feedback):
        model = Model()
        model.net[2].feedback.fill_(feedback)
        fit(model, [FeedbackLearning(torchsal.DFA(seed=0), include="net")])
        return model.net[0].weight

    assert torch.equal(first_weight(0.0), first_weight(1.0))
    assert not torch.equal(first_weight(0.0), Model().net[0].weight)


@pytest.mark.parametrize("saved", ["epoch end", "validation end", "no validation", "after fit"])
def test_two_epochs_and_two_resumed_equal_four(saved, tmp_path):
    def train(epochs, seed=0, ckpt_path=None, extra=()):
        model = Model(seed=seed)
        callbacks = [
            FeedbackLearning(torchsal.KP(variation=0.3, every=3), include="net.0"),
            FeedbackLearning(torchsal.SAL(steps=200, every=3), include="net.2"),
            FeedbackLearning(torchsal.SAL.paper(steps=500), include="net.4", every_n_epochs=1),
        ]
        trainer = fit(model, [*callbacks, *extra], epochs, saved != "no validation", ckpt_path)
        return trainer, model.state_dict()

    file = tmp_path / "two.ckpt"
    if saved == "after fit":
        train(2)[0].save_checkpoint(file)
    else:
        at_epoch_end = saved != "validation end"
        train(2, extra=[ModelCheckpoint(tmp_path, "two", save_on_train_epoch_end=at_epoch_end)])
    assert torch.load(file, weights_only=True)["torchsal"]["format"] == 1

    resumed = train(4, seed=1, ckpt_path=file)[1]
    torch.testing.assert_close(resumed, train(4)[1], rtol=0, atol=0)


def test_a_newer_checkpoint_is_refused(tmp_path):
    file = tmp_path / "newer.ckpt"
    fit(Model(), [FeedbackLearning(torchsal.BP())]).save_checkpoint(file)
    checkpoint = torch.load(file, weights_only=True)
    checkpoint["torchsal"]["format"] += 1
    torch.save(checkpoint, file)
    with pytest.raises(ValueError, match="Upgrade torchsal"):
        fit(Model(), [FeedbackLearning(torchsal.BP())], epochs=2, ckpt_path=file)


class Tunable(Model):
    lr = 0.05

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr)

    def on_train_batch_end(self, *_):
        self.seen.append(torchsal.alignment(self)["net.4"].angle)


def test_the_learning_rate_finder_trains_with_the_rule_and_leaves_it_unspent(tmp_path):
    model, rule = Tunable(), torchsal.SAL()
    model.seen, before = [], model.net[4].feedback.clone()
    trainer = make_trainer([FeedbackLearning(rule)], default_root_dir=tmp_path)
    Tuner(trainer).lr_find(model, loader(), num_training=BATCHES, max_lr=0.1, update_attr=False)
    assert len(model.seen) == BATCHES
    assert max(model.seen) < 30
    assert (rule.phases, rule.layers) == (0, {})
    assert torch.equal(model.net[4].feedback, before)
    trainer.fit(model, loader())
    assert (rule.optimizer_steps, rule.phases) == (BATCHES, 1)


def test_a_finder_that_runs_without_the_rule_is_named(tmp_path):
    model, callback = Tunable(), FeedbackLearning(torchsal.SAL(), every_n_epochs=1)
    model.seen, trainer = [], make_trainer([callback], default_root_dir=tmp_path)
    with pytest.warns(UserWarning, match="finder runs without SAL"):
        Tuner(trainer).lr_find(model, loader(), num_training=3, update_attr=False)


def test_weights_that_are_no_layers_are_selected_by_their_module_and_routed_in_training_step():
    class Bare(Model):
        def __init__(self):
            super().__init__()
            self.cell, self.w = nn.GRUCell(3, 3), nn.Parameter(torch.eye(3))
            torchsal.convert(self)

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.cell(self.net(batch[0])) @ self.w, batch[1])

    model, trainer = Bare(), make_trainer([FeedbackLearning(torchsal.BP(), include="cell")])
    trainer.fit(model, loader())
    aligned = [key for key, angle in trainer.callback_metrics.items() if angle == 0]
    assert aligned == ["angle/cell.weight_ih", "angle/cell.weight_hh"]
    assert torchsal.nn.layers.finding.named_layers(model)["w"].sends_errors


def test_gradient_angles_are_logged_and_change_nothing():
    class Logging(Model):
        def training_step(self, batch, batch_idx):
            self.log("steps", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
            return {"loss": super().training_step(batch)}

    def run(rule, option):
        model = Logging()
        trainer = fit(model, [FeedbackLearning(rule, gradient_alignment=option)], epochs=2)
        return model.state_dict(), trainer.callback_metrics

    (state, logged), (expected, unlogged) = run(torchsal.FA(), True), run(torchsal.FA(), False)
    torch.testing.assert_close(state, expected, rtol=0, atol=0)
    assert logged.keys() - unlogged.keys() == {f"gradient_angle/net.{at}" for at in (0, 2, 4)}
    assert logged["steps"] == BATCHES
    assert logged["gradient_angle/net.4"] < 1e-3 < 20 < logged["gradient_angle/net.2"]
    _, logged = run(torchsal.BP(), lambda module, batch: module.net(batch[0]).square().sum())
    assert logged["gradient_angle/net.0"] == 0


def test_a_training_step_that_optimizes_is_not_called_for_gradient_angles():
    model = Model()
    model.automatic_optimization = False
    with pytest.raises(ValueError, match="manual optimization"):
        fit(model, [FeedbackLearning(torchsal.FA(), gradient_alignment=True)])


@pytest.mark.parametrize("automatic", [True, False])
def test_a_weight_that_the_training_step_mixes_is_refused(automatic):
    class Mixing(Model):
        def training_step(self, batch):
            loss = (self.net[:4](batch[0]) @ (torch.eye(3) @ self.net[4].weight).T).sum()
            return loss if automatic else self.manual_backward(loss)

    model = Mixing()
    model.automatic_optimization = automatic
    with pytest.raises(ValueError, match=r"Errors pass through .*4', by backpropagation"):
        fit(model, [FeedbackLearning(torchsal.FA())])
