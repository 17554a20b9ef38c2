"""Watching a run: the progress bar, and TensorBoard. Only these see a twin's truth."""

from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.jobs.observer import Interval, Observer
from surrogate.jobs.terminal import in_notebook
from surrogate.learning.fitting import Fitter

SHOWN = {
    "log_likelihood": "log-lik {:.4f}",
    "window": "window {:.0f}",
    "held_out_loss": "held-out loss {:.4f}",
    "sigma_q": "σ_q {:.3g}",
    "state_rmse": "RMSE {:.3g}",
    "horizon": "π½ {:.2f}",
}
IMAGE_SIZE = 200
COLOURS = np.array([(5, 48, 97), (67, 147, 195), (247, 247, 247), (214, 96, 77), (103, 0, 31)])
"""Evenly from -1 to 1."""


class Display(Protocol):
    """Where progress is shown."""

    def update(self, done: int, total: int | None, text: str) -> None: ...

    def stop(self) -> None: ...


class TerminalProgress:
    """A bar, or a line for each update where the output is no terminal."""

    def __init__(self, console: Console, done: int, total: int | None) -> None:
        columns = TextColumn("Learning"), BarColumn(16), MofNCompleteColumn(), TimeElapsedColumn()
        self.bar = Progress(
            *columns, TextColumn("{task.description}"), console=console, disable=not console.is_terminal
        )
        self.console, self.task = console, self.bar.add_task("", total=total, completed=done)
        self.bar.start()

    def update(self, done: int, total: int | None, text: str) -> None:
        self.bar.update(self.task, completed=done, description=text, total=total)
        if not self.console.is_terminal:
            self.console.print(f"Iteration {done}/{total or '?'}  {text}")

    def stop(self) -> None:
        if self.console.is_terminal:
            self.bar.stop()


class Monitor(Observer):
    """Shows the fit on ``console``, and logs it for TensorBoard if there is a folder for ``events``."""

    def __init__(self, fitter: Fitter, events: Path | None, console: Console) -> None:
        self.console, self.writer, self.logged = console, None, len(fitter.progress.history)
        if events is not None:
            from torch.utils.tensorboard import SummaryWriter

            self.writer = SummaryWriter(str(events), flush_secs=2)
        self.display: Display | None = None
        self.reference, model, system = None, fitter.problem.model, fitter.problem.model.system
        if fitter.problem.data.truth is not None and system and system.resolved == model.state_layout.size:
            generator = torch.Generator(device="cpu").manual_seed(fitter.settings.seed + 2**31)
            runs = max(1, min(100, 4000 // system.size))
            self.reference = ReferenceForecasts(system, model.interval, generator, runs)
        self.figures_due, self.images_due = Interval(), Interval(4)

    def started(self, fitter: Fitter) -> None:
        if in_notebook() and not self.console.quiet:
            from surrogate.evaluation.report.notebook import NotebookProgress

            self.display = NotebookProgress()
        else:
            self.display = TerminalProgress(self.console, fitter.progress.iteration, fitter.iterations)

    def advanced(self, fitter: Fitter) -> None:
        if not (fitter.finished or self.figures_due.elapsed()):
            return
        iteration, figures = fitter.progress.iteration, self._figures(fitter)
        self._log(fitter, figures)
        text = fitter.status or "  ".join(
            form.format(figures[name]) for name, form in SHOWN.items() if name in figures
        )
        assert self.display is not None
        self.display.update(iteration, iteration if fitter.finished else fitter.iterations, text)
        self.figures_due.restart()

    def close(self) -> None:
        if self.display is not None:
            self.display.stop()
        if self.writer is not None:
            self.writer.close()

    def _figures(self, fitter: Fitter) -> dict[str, float]:
        if fitter.is_search:
            return fitter.progress.history[-1]
        model, posterior = fitter.problem.model, fitter.learner.posterior
        figures: dict[str, float | None] = {**fitter.progress.history[-1], **model.noise_levels()}
        for name, value in model.space.dynamics.parameter_values().items():
            figures[f"parameters/{name}"] = value.detach().mean().item()
        if posterior is not None:
            figures["state_rmse"] = fitter.problem.state_rmse(posterior.mean)
        if self.reference is not None:
            figures["horizon"] = self.reference.horizon(model.step, leads=200)
        return {name: value for name, value in figures.items() if value is not None}

    def _log(self, fitter: Fitter, latest: dict[str, float]) -> None:
        """The learner's own figures for every iteration since the last look, and all for the latest."""
        if self.writer is None:
            return
        history, model, posterior = fitter.progress.history, fitter.problem.model, fitter.learner.posterior
        for iteration, figures in enumerate([*history[self.logged : -1], latest], self.logged + 1):
            for name, value in figures.items():
                self.writer.add_scalar(name, value, iteration)
        self.logged = len(history)
        if fitter.is_search or not (fitter.finished or self.images_due.elapsed()):
            return
        if model.space.size <= 5 * IMAGE_SIZE:
            self.writer.add_image("Q", _pixels(model.Q, IMAGE_SIZE), self.logged, dataformats="HWC")
        if posterior is not None:
            pixels = _pixels(posterior.mean[:IMAGE_SIZE, :IMAGE_SIZE].T, 2 * IMAGE_SIZE)
            self.writer.add_image("hovmoller", pixels, self.logged, dataformats="HWC")
        self.images_due.restart()


def _pixels(matrix: torch.Tensor, width: int) -> np.ndarray:
    values = (matrix / matrix.abs().max().clamp(min=1e-30)).nan_to_num().cpu().numpy()
    places = np.linspace(-1, 1, len(COLOURS))
    pixels = np.stack([np.interp(values, places, channel) for channel in COLOURS.T], -1).astype(np.uint8)
    return pixels.repeat(max(1, IMAGE_SIZE // len(values)), 0).repeat(max(1, width // values.shape[1]), 1)
