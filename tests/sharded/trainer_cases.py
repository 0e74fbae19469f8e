"""What every rank checks of whole trainings: in Lightning, of GPT-2, and from the manual."""

from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import lightning.pytorch as lightning
import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import ModelParallelStrategy
from real_models import gpt2
from sharded_models import (
    angles,
    assert_one_b,
    converted,
    fsdp,
    loss_of,
    mesh,
    sgd,
    tensor_parallel,
    whole_state,
)
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torchsal
from torchsal.lightning import FeedbackLearning


class Running(LightningEnvironment):
    """Tells Lightning that the ranks and their process group are there already."""

    creates_processes_externally = True
    main_port = 0

    def local_rank(self):
        return dist.get_rank()

    def teardown(self):
        pass


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = converted()

    def configure_model(self):
        for name, shard in ("tensor_parallel", tensor_parallel), ("data_parallel", fsdp):
            if self.device_mesh[name].size() > 1:
                shard(self.net, self.device_mesh[name])

    def training_step(self, batch):
        return loss_of(self.net, self.global_step)

    def validation_step(self, batch):
        loss_of(self.net)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05, momentum=0.5)


def fit(rule, epochs, data_parallel, resume=None, in_shards=True):
    count, module = dist.get_world_size(), Module()
    strategy = ModelParallelStrategy(data_parallel, count // data_parallel, in_shards)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=count,
        strategy=strategy,
        plugins=Running(),
        callbacks=FeedbackLearning(rule),
        max_epochs=epochs,
        inference_mode=False,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, [torch.zeros(1)] * 3, [torch.zeros(1)], ckpt_path=resume)
    return trainer, module


def lightning_aligns_logs_and_resumes_to_the_bit(folder):
    for data_parallel in 1, 2:
        path = folder / f"lightning-sal-{data_parallel}"
        rules = [torchsal.SAL(follow=True, every=2, seed=0) for _ in range(3)]
        trainer, straight = fit(rules[0], 2, data_parallel)
        assert angles(straight)[1:].max() < 10
        assert_close(trainer.callback_metrics["angle/net.2"], angles(straight)[1])
        assert_one_b(straight)
        fit(rules[1], 1, data_parallel)[0].save_checkpoint(path)
        _, resumed = fit(rules[2], 2, data_parallel, path)
        assert_close(whole_state(resumed), whole_state(straight), rtol=0, atol=0)


def lightning_saves_both_kinds_of_checkpoint(folder):
    for in_shards in True, False:
        trainer, _ = fit(torchsal.KP(every=4), 1, 2, in_shards=in_shards)
        trainer.save_checkpoint(folder / f"lightning-kp-{in_shards}")


def lightning_resumes_them_on_these_ranks(folder):
    _, straight = fit(torchsal.KP(every=4), 2, 1)
    for in_shards in True, False:
        path = folder / f"lightning-kp-{in_shards}"
        _, resumed = fit(torchsal.KP(every=4), 2, dist.get_world_size(), path)
        assert_close(whole_state(resumed), whole_state(straight))


def the_manuals_script_trains_and_resumes(folder):
    page = (Path(__file__).parents[2] / "docs" / "distributed.md").read_text("utf-8")
    exec(page.split("```python\n")[1].split("```")[0], scope := {"__name__": "manual"})
    with redirect_stdout(StringIO()) as printed:
        scope["train"](folder / "manual")
    steps = 10 * (dist.get_world_size() - 1)  # Two ranks come first, and three go on from there.
    assert dist.get_rank() or f"after {steps} steps" in printed.getvalue()


def a_real_transformer_with_a_tied_head_trains_like_its_twin(_):
    model, twin, tokens = converted(gpt2).eval(), converted(gpt2).eval(), torch.randint(50, (2, 8))
    for module in *model.transformer.h, model:
        fully_shard(module, mesh=mesh())
    for each in model, twin:
        torchsal.KP(decay=0.1).attach(each, optimizer := sgd(each))
        for _ in range(2):
            optimizer.zero_grad()
            each(tokens, labels=tokens).loss.backward()
            optimizer.step()
    assert dict(torchsal.audit(model, tokens)) == dict(torchsal.audit(twin, tokens))
    assert_close(whole_state(model), whole_state(twin))
