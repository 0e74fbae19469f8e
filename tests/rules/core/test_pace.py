"""A rule of their own for frozen layers, which the optimizer does not hold."""

import copy
import pickle

import pytest
import torch
from rule_cases import angles, loss_of, sgd, small_model, train

import torchsal
from torchsal.rules.core.optimizers import NotBuiltYet


def frozen_top(rule):
    model = small_model()
    model[2:].requires_grad_(False)
    optimizer = sgd(model[0])
    return model, optimizer, rule.attach(model[2:], optimizer)


def test_sal_aligns_frozen_layers_on_the_first_step():
    model, optimizer, _ = frozen_top(torchsal.SAL(seed=0))
    train(model, optimizer, 1)
    assert max(angles(model)[1:]) < 20


def test_only_the_given_optimizer_counts_also_once_it_is_rebuilt():
    model, optimizer, rule = frozen_top(torchsal.BRSF(every=2))
    other = small_model()
    train(model, optimizer, 2)
    train(other, sgd(other), 5)
    train(model, sgd(model[0]), 1)
    assert (rule.optimizer_steps, rule.phases) == (3, 2)


def test_one_trainable_layer_that_the_optimizer_lacks_is_still_an_error():
    model = small_model()
    model[4].requires_grad_(False)
    with pytest.raises(ValueError, match="holds none of the weights"):
        torchsal.BP().attach(model[2:], sgd(model[0]))


def test_several_optimizers_count_as_the_fastest():
    model = small_model()
    slow, fast = sgd(model[0]), sgd(model[2])
    rule = torchsal.BRSF().attach(model[4].requires_grad_(False), [slow, fast])
    for optimizer in [slow, fast, fast, fast] * 3:
        optimizer.step()
    assert rule.optimizer_steps == 9


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_counts_the_steps_of_its_own_optimizer(copied):
    model, optimizer, rule = frozen_top(torchsal.BRSF())
    train(model, optimizer, 1)
    twin, twin_optimizer, twin_rule = copied((model, optimizer, rule))
    train(twin, twin_optimizer, 3)
    train(model, optimizer, 1)
    assert (rule.optimizer_steps, twin_rule.optimizer_steps) == (2, 4)


@pytest.mark.parametrize("has_own_optimizer", [False, True])
def test_a_layer_that_is_unfrozen_follows_its_steps_once(has_own_optimizer):
    model, optimizer, rule = frozen_top(torchsal.KP(decay=0))
    train(model, optimizer, 2)
    top, optimizers = model[4].requires_grad_(), [optimizer]
    if has_own_optimizer:
        optimizers.insert(0, sgd(top))
    else:
        optimizer.add_param_group({"params": top.parameters()})
    weight, gap = top.weight.detach().clone(), (top.weight - top.feedback).detach()
    for _ in range(3):
        loss_of(model).backward()
        for each in optimizers:
            each.step()
    assert [rule.steps_of(at) for at in range(2)] == [5, 5]
    assert not torch.equal(top.weight, weight)
    torch.testing.assert_close(top.weight - top.feedback, gap)


def test_an_optimizer_that_is_built_later_counts():
    model = small_model()
    rule = torchsal.BRSF().attach(model[4].requires_grad_(False), NotBuiltYet())
    train(model, sgd(model[0]), 2)
    assert rule.optimizer_steps == 2


def test_training_that_passes_the_optimizer_by_is_named():
    model, _, _ = frozen_top(torchsal.BRSF())
    for _ in range(99):
        loss_of(model).backward()
        model[0].bias.data += 0.01
    with pytest.warns(UserWarning, match="hears of no optimizer step"):
        loss_of(model).backward()


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_lightning_runs_a_rule_for_the_frozen_layers():
    lightning = pytest.importorskip("lightning.pytorch")
    from torchsal.lightning import FeedbackLearning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = small_model()
            self.net[4].requires_grad_(False)

        def training_step(self, batch):
            return loss_of(self.net)

        def configure_optimizers(self):
            return sgd(self.net[:4])

    module, frozen, trained = Module(), torchsal.SAL(), torchsal.KP()
    callbacks = [
        FeedbackLearning(frozen, include="net.4"),
        FeedbackLearning(trained, exclude="net.4"),
    ]
    trainer = lightning.Trainer(accelerator="cpu", max_steps=3, callbacks=callbacks, barebones=True)
    trainer.fit(module, [torch.zeros(1)] * 3)
    assert frozen.optimizer_steps == trained.optimizer_steps == 3
    assert angles(module)[-1] < 20


def test_hugging_faces_trainer_runs_a_rule_while_only_biases_are_trained(tmp_path):
    transformers = pytest.importorskip("transformers")
    from real_models import gpt2

    from torchsal.huggingface import FeedbackLearning

    model, rule = torchsal.convert(gpt2()), torchsal.BRSF()
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name.endswith("bias"))
    arguments = transformers.TrainingArguments(tmp_path, max_steps=3, use_cpu=True, report_to=[])
    data = [{"input_ids": row, "labels": row} for row in torch.randint(50, (8, 8))]
    callbacks = [FeedbackLearning(rule)]
    transformers.Trainer(model, arguments, train_dataset=data, callbacks=callbacks).train()
    assert rule.optimizer_steps == rule.phases == 3
