"""Watching a run: the progress bar, and TensorBoard. Only these see a twin's truth."""

import time
from typing import Any

import lightning
import torch
from matplotlib import colormaps
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from surrogate.cli.problem import Problem
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.learning.learner import Learner
from surrogate.statespace.covariances.base import Covariance

SHOWN = {
    "log_likelihood": "log-lik {:.4f}",
    "sigma_q": "σ_q {:.3g}",
    "state_rmse": "RMSE {:.3g}",
    "horizon": "π½ {:.2f}",
}
IMAGE_SIZE = 200
SECONDS_BETWEEN_IMAGES = 2


def noise_level(covariance: Covariance, scale: Tensor) -> float:
    """√(tr C / n) in the user's units (Bocquet et al. 2020, equation 30)."""
    return float((covariance.variances().detach().cpu()[..., : len(scale)] * scale**2).mean().sqrt())


def state_rmse(problem: Problem, mean: Tensor) -> float | None:
    """The RMSE at each time of a standardized estimate, averaged. None without a truth."""
    if problem.truth is None or mean.shape[-1] < problem.truth.shape[-1]:
        return None
    scaling = problem.model._blueprint.state_scaling
    states = scaling.restore(mean[:, : len(scaling.scale)].double().cpu())[:, : problem.truth.shape[-1]]
    return float((states - problem.truth[: len(states)]).square().mean(-1).sqrt().mean())


class Monitor(lightning.Callback):
    def __init__(self, problem: Problem, events: str, console: Console) -> None:
        self.problem, self.writer, self.console = problem, SummaryWriter(events, flush_secs=2), console
        self.plan, self.drawn = problem.model._blueprint, -float("inf")
        columns = TextColumn("Learning"), BarColumn(16), MofNCompleteColumn(), TimeElapsedColumn()
        self.bar = Progress(
            *columns, TextColumn("{task.description}"), console=console, disable=not console.is_terminal
        )
        self.reference, system = None, problem.model._system
        if (
            problem.truth is not None
            and system is not None
            and system.resolved == self.plan.state_layout.size
        ):
            generator = torch.Generator(device="cpu").manual_seed(problem.config["seed"] + 2**31)
            runs = max(1, min(100, 4000 // system.size))
            self.reference = ReferenceForecasts(system, self.plan.interval, generator, runs)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        learner = module.learner
        self.task = self.bar.add_task("", total=learner.iterations, completed=learner.progress.iteration)
        self.bar.start()

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        learner = module.learner
        if not learner.progress.history:
            return
        iteration, figures = learner.progress.iteration, self._figures(learner)
        for name, value in figures.items():
            self.writer.add_scalar(name, value, iteration)
        if learner.finished or time.monotonic() > self.drawn + SECONDS_BETWEEN_IMAGES:
            self._draw(learner)
        text = "  ".join(form.format(figures[name]) for name, form in SHOWN.items() if name in figures)
        total = iteration if learner.finished else None
        self.bar.update(self.task, completed=iteration, description=text, total=total)
        if not self.console.is_terminal:
            self.console.print(f"Iteration {iteration}/{learner.iterations}  {text}")

    def close(self) -> None:
        if self.console.is_terminal:
            self.bar.stop()
        self.writer.close()

    def _figures(self, learner: Learner) -> dict[str, float]:
        space = learner.model
        figures: dict[str, float | None] = {
            **learner.progress.history[-1],
            "sigma_q": noise_level(space.model_error, self.plan.state_scaling.scale),
            "sigma_r": noise_level(space.obs_error, self.plan.observed_scaling.scale),
        }
        for name, value in space.dynamics.parameter_values().items():
            figures[f"parameters/{name}"] = value.detach().mean().item()
        if learner.posterior is not None:
            figures["state_rmse"] = state_rmse(self.problem, learner.posterior.mean)
        if self.reference is not None:
            figures["horizon"] = self.reference.horizon(self.problem.model.step, leads=200)
        return {name: value for name, value in figures.items() if value is not None}

    def _draw(self, learner: Learner) -> None:
        images = {}
        if learner.model.size <= 5 * IMAGE_SIZE:
            images["Q"] = self.problem.model.Q
        if learner.posterior is not None:
            images["hovmoller"] = learner.posterior.mean[:IMAGE_SIZE, :IMAGE_SIZE].T
        for name, values in images.items():
            values = values.cpu() / values.abs().max().clamp(min=1e-30).cpu()
            pixels = colormaps["RdBu_r"]((values.numpy() + 1) / 2, bytes=True)[..., :3]
            pixels = pixels.repeat(max(1, IMAGE_SIZE // len(values)), 0).repeat(
                max(1, 2 * IMAGE_SIZE // values.shape[1]) // (1 + (name == "Q")) or 1, 1
            )
            self.writer.add_image(name, pixels, learner.progress.iteration, dataformats="HWC")
        self.drawn = time.monotonic()
