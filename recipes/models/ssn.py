"""Spiking sampling networks that learn a target distribution, or binary patterns."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchsal import SamplingNetwork, WakeSleep, kl_divergence
from torchsal.checks import in_range, whole_number
from torchsal.networks import states
from torchsal.seeds import derive_seed, seeded_generator

from .simulation import LONGEST_EPOCH, LONGEST_PHASE, LONGEST_SAMPLE, Simulation
from .sizes import require_room_for_weights

_CYCLES_PER_BATCH = 50
# A completion records every state for this many refractory times, and at most this many steps.
_COMPLETION_TAUS, _LONGEST_COMPLETION = 2000, 20_000_000


class _WakeSleepRecipe(Simulation):
    changeable_on_resume = (
        "lr",
        "sal_lr",
        "kp_decay",
        "cycles_per_epoch",
        "val_steps",
        "test_steps",
    )

    def __init__(
        self,
        learner: WakeSleep,
        target: Tensor,
        cycles_per_epoch: int,
        val_steps: int,
        test_steps: int,
    ) -> None:
        super().__init__()
        self.learner, self.target = learner, target
        whole_number("steps", learner.steps, 1, LONGEST_PHASE)
        self.cycles_per_epoch = whole_number("cycles_per_epoch", cycles_per_epoch, 1, LONGEST_EPOCH)
        self.val_steps = whole_number("val_steps", val_steps, 1, LONGEST_SAMPLE)
        self.test_steps = whole_number("test_steps", test_steps, 1, LONGEST_SAMPLE)
        self.sampled: Tensor | None = None

    @property
    def network(self) -> SamplingNetwork:
        return self.learner.network

    def train_dataloader(self) -> list[int]:
        full, rest = divmod(self.cycles_per_epoch, _CYCLES_PER_BATCH)
        return [_CYCLES_PER_BATCH] * full + [rest] * bool(rest)

    def learn(self, batch: int) -> None:
        self.learner.step(batch)

    def validation_step(self, *_: Any) -> None:
        self.record(self._scores(self.val_steps), shown=True)

    def test_step(self, *_: Any) -> None:
        self.record(self._scores(self.test_steps))

    def figures(self) -> dict[str, Figure]:
        figure = Figure(figsize=(3.4, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="$W_{ij}$", ylabel="$W_{ji}$", aspect="equal")
        weight, pairs = self.network.effective_weight().cpu(), self.network.mask.cpu().triu()
        axes.scatter(weight[pairs], weight.T[pairs], s=12)
        axes.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        return {"alignment": figure}

    def _scores(self, steps: int) -> dict[str, float]:
        seed = derive_seed(self.learner.seed, self.learner.cycles, "score")
        self.sampled = self.network.distribution(steps, self.network.visible, seed=seed).cpu()
        return {"dkl": self._divergence(self.sampled), "asymmetry": self.network.asymmetry()}

    def _divergence(self, sampled: Tensor) -> float:
        return kl_divergence(sampled, self.target)


class TargetDistribution(_WakeSleepRecipe):
    """The paper's task: learn a Boltzmann distribution whose weights and biases are from U(±1).

    Logs ``dkl``, which is D_KL(sampled ‖ target), and ``asymmetry``, which is Var(W_ij − W_ji).

    Args:
        rule: what keeps the weights symmetric: none, kp or sal.
        n: neurons.
        tau_ref: their refractory time.
        synaptic_noise: the spread of independent noise on each first weight.
        plasticity_noise: the spread of each synapse's fixed factors on its updates.
        lr: the learning rate of wake-sleep.
        sal_lr: that of SAL.
        kp_decay: the share by which KP shrinks the weights in a cycle.
        steps: of each cycle's sleep phase.
        cycles_per_epoch: between two scores and checkpoints.
        val_steps: sampled for the score after each epoch.
        test_steps: sampled for the final score.
        target_seed: draws the target. All else follows seed_everything.
    """

    def __init__(
        self,
        rule: str | None = "sal",
        n: int = 7,
        tau_ref: int = 50,
        synaptic_noise: float = 0.0,
        plasticity_noise: float = 0.0,
        lr: float = 0.01,
        sal_lr: float = 0.01,
        kp_decay: float = 4e-5,
        steps: int = 50_000,
        cycles_per_epoch: int = 1000,
        val_steps: int = 10_000_000,
        test_steps: int = 100_000_000,
        target_seed: int = 0,
    ) -> None:
        states.check_listable(whole_number("n", n, minimum=2), "Use a smaller n.")
        drawn = 2 * torch.rand(n, n, generator=seeded_generator("cpu", target_seed, "target")) - 1
        upper = drawn.triu(1).double().numpy()
        target = torch.from_numpy(states.boltzmann(upper + upper.T, drawn.diagonal().numpy()))
        # Each target gets a start and noise of its own, so that runs of a grid are independent.
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(derive_seed(torch.initial_seed(), target_seed))
            learner = WakeSleep(
                SamplingNetwork(n, tau_ref, synaptic_noise=synaptic_noise),
                target=target,
                rule=rule,
                lr=lr,
                sal_lr=sal_lr,
                kp_decay=kp_decay,
                steps=steps,
                plasticity_noise=plasticity_noise,
            )
        super().__init__(learner, target, cycles_per_epoch, val_steps, test_steps)
        self.save_hyperparameters(logger=False)

    def figures(self) -> dict[str, Figure]:
        if self.sampled is None:
            return super().figures()
        figure = Figure(figsize=(3.6, 3.4), layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log", aspect="equal")
        axes.scatter(self.target, self.sampled, s=8)
        ends = self.target.min(), self.target.max()
        axes.plot(ends, ends, color="0.3", linewidth=0.8)
        axes.set(xlabel="a state's probability in the target", ylabel="its share of the samples")
        return {**super().figures(), "distribution": figure}


class PatternCompletion(_WakeSleepRecipe):
    """Learn binary pictures with hidden neurons, and complete each from a part of it.

    Logs ``dkl``, here D_KL(data ‖ sampled), ``asymmetry``, and ``completion``: the share of the
    free pixels that are right for most of the time while the others are clamped.

    Args:
        patterns: pictures, with # for on, . for off, and / between rows.
        clamped: how many of the first pixels are the cue.
        hidden: hidden neurons. Pixels reach each other only through them.
        rule: what keeps the weights symmetric: none, kp or sal.
        tau_ref: the refractory time.
        synaptic_noise: the spread of independent noise on each first weight.
        plasticity_noise: the spread of each synapse's fixed factors on its updates.
        lr: the learning rate of wake-sleep.
        sal_lr: that of SAL.
        kp_decay: the share by which KP shrinks the weights in a cycle.
        steps: of each cycle's sleep phase.
        cycles_per_epoch: between two scores and checkpoints.
        val_steps: sampled for the score after each epoch.
        test_steps: sampled for the final score.
    """

    def __init__(
        self,
        patterns: list[str],
        clamped: int = 8,
        hidden: int = 8,
        rule: str | None = "sal",
        tau_ref: int = 50,
        synaptic_noise: float = 0.5,
        plasticity_noise: float = 0.0,
        lr: float = 0.05,
        sal_lr: float = 0.2,
        kp_decay: float = 4e-5,
        steps: int = 50_000,
        cycles_per_epoch: int = 200,
        val_steps: int = 2_000_000,
        test_steps: int = 20_000_000,
    ) -> None:
        pictures = _parsed(patterns)
        data = pictures.flatten(1)
        visible = data.shape[1]
        states.check_listable(visible, "Use smaller pictures, or WakeSleep from Python.")
        in_range("clamped", whole_number("clamped", clamped, minimum=0), 0, visible)
        neurons = visible + whole_number("hidden", hidden, minimum=1)
        require_room_for_weights(neurons**2, "model.hidden")
        whole_number("tau_ref", tau_ref, 1, _LONGEST_COMPLETION // _COMPLETION_TAUS)
        is_hidden = torch.arange(neurons) >= visible
        network = SamplingNetwork(
            len(is_hidden),
            tau_ref,
            hidden=hidden,
            mask=is_hidden[:, None] != is_hidden,
            synaptic_noise=synaptic_noise,
        )
        learner = WakeSleep(
            network,
            data=data,
            rule=rule,
            lr=lr,
            sal_lr=sal_lr,
            kp_decay=kp_decay,
            steps=steps,
            plasticity_noise=plasticity_noise,
        )
        indices = (data.long() << torch.arange(visible)).sum(1)
        target = indices.bincount(minlength=2**visible) / len(data)
        super().__init__(learner, target, cycles_per_epoch, val_steps, test_steps)
        self.save_hyperparameters(logger=False)
        self.pictures, self.clamped = pictures, clamped

    def completed(self) -> Tensor:
        """For each picture's cue, the share of the time that each pixel is on."""
        means, steps = [], _COMPLETION_TAUS * self.network.tau_ref
        for number, picture in enumerate(self.pictures.flatten(1)):
            cue = dict(enumerate(picture[: self.clamped].tolist()))
            seed = derive_seed(self.learner.seed, self.learner.cycles, "cue", number)
            sample = self.network.sample(steps, clamp=cue, seed=seed)
            means.append(sample[:, : len(picture)].mean(0).cpu())
        return torch.stack(means).view(self.pictures.shape)

    def figures(self) -> dict[str, Figure]:
        cues = self.pictures.clone()
        cues.flatten(1)[:, self.clamped :] = math.nan
        rows = {"pattern": self.pictures, "clamped": cues, "mean state": self.completed()}
        figure = Figure(figsize=(1.2 + 1.3 * len(cues), 4), layout="constrained")
        grid = figure.subplots(len(rows), len(cues), squeeze=False)
        for panels, (name, pictures) in zip(grid, rows.items(), strict=True):
            panels[0].set_ylabel(name)
            for axes, picture in zip(panels, pictures, strict=True):
                image = axes.imshow(picture.numpy(), cmap="Greys", vmin=0, vmax=1)
                axes.set(xticks=[], yticks=[], facecolor="lightblue")
        figure.colorbar(image, ax=grid, label="share of the time on (blue: free)", aspect=30)
        return {**super().figures(), "completion": figure}

    def _scores(self, steps: int) -> dict[str, float]:
        right = (self.completed().round() == self.pictures).flatten(1)[:, self.clamped :]
        return {**super()._scores(steps), "completion": float(right.float().mean())}

    def _divergence(self, sampled: Tensor) -> float:
        # This way round, since the data rule out most states. Early on a pattern may never be
        # sampled; it then counts as one step of the longer run.
        return kl_divergence(self.target, sampled.clamp(min=1 / self.test_steps))


def _parsed(patterns: list[str]) -> Tensor:
    pictures = [pattern.replace(" ", "").split("/") for pattern in patterns]
    shapes = {(len(rows), len(row)) for rows in pictures for row in rows}
    if len(shapes) != 1 or not set("".join(patterns)) <= set("#./ "):
        raise ValueError(
            f'patterns must be pictures of one size, written like "#../.#./..#", not {patterns}.'
        )
    return torch.tensor([[[float(c == "#") for c in row] for row in rows] for rows in pictures])
