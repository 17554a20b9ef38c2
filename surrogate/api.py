"""The notebook's way in. What only some calls need, such as matplotlib, is imported by them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
import xarray as xr

from surrogate.composition import compose, split_choices
from surrogate.errors import InputError
from surrogate.evaluation.forecast.run import forecast_run, simulate_run
from surrogate.evaluation.full import FullRun, reconstruct
from surrogate.jobs.request import with_stored
from surrogate.jobs.terminal import console
from surrogate.model.regridding import on_grid
from surrogate.model.settings import Settings
from surrogate.model.surrogate import Surrogate
from surrogate.runs.export import export_step
from surrogate.runs.folder import RunFolder
from surrogate.runs.run import Run, StoredRun
from surrogate.usercode import reference_to

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from surrogate.online import Online

FilePath = str | os.PathLike[str]
_own_grad_mode = torch.inference_mode(False)
"""Turns gradients on, whatever the caller's mode, and restores that mode afterwards."""


class Model(Surrogate):
    """A fitted model, with the results of its run. ``fit`` and ``load`` return one.

    It is a ``torch.nn.Module`` that works in your units: the state moves as x ← step(x) + N(0, Q), and is observed
    with the error N(0, R).

    Wherever a method takes ``observations``, they are anything that ``read`` takes or returns, and further
    keywords are those of ``read``. By default they are read as the run's own were.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run.model)
        self._run = run

    def __repr__(self) -> str:
        from surrogate.evaluation.report.summary import Summary

        return Summary.of(self._run).text()

    def _repr_html_(self) -> str:
        from surrogate.evaluation.report.summary import Summary

        return Summary.of(self._run).html()

    @property
    def folder(self) -> Path | None:
        """The run folder. None for a model that was fitted with ``out=False``, until it is saved."""
        return None if self._run.folder is None else self._run.folder.path

    @property
    def analysis(self) -> xr.Dataset:
        """The reconstruction: the state's ``mean`` and ``spread`` (standard deviation) at each time of the record."""
        return self._run.analysis()

    @property
    def metrics(self) -> dict[str, Any]:
        """What ``metrics.json`` holds, such as the ``log_likelihood``, estimated ``parameters`` and ``notes``."""
        return self._run.metrics()

    @property
    def equations(self) -> dict[str, Any]:
        """Each variable's rate as a SymPy expression, in your names and units. Empty if the model has no such form."""
        from surrogate.model.equations import equations_of

        self._warn_of_full(2)
        return equations_of(self._run.model)

    @property
    def terms(self) -> pd.DataFrame:
        """The ``variable``, ``term``, ``coefficient`` and standard ``error`` of each term in the equations."""
        from surrogate.model.equations import terms_of

        self._warn_of_full(2)
        return terms_of(self._run.model, self.metrics)

    @property
    def candidates(self) -> pd.DataFrame:
        """What the search tried, best first: settings, ``score``, ``seconds`` and ``outcome``. Empty without one."""
        return pd.DataFrame(
            self.metrics.get("candidates") or dict.fromkeys(("candidate", "score", "seconds", "outcome"), ())
        )

    @property
    def full(self) -> "Model":
        """The model with all that the search added: hidden variables, seasons. Itself, where it added none."""
        return self if self._run.model.full is None else Model(FullRun(self._run))

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write a run folder that loads and resumes, or a copy of the one that the model has.

        Args:
            path: The folder.
            overwrite: Whether to replace a run that is there already.
        """
        self._run.save(RunFolder(path), overwrite)

    @_own_grad_mode
    def forecast(
        self,
        steps: int,
        observations: Any = None,
        *,
        members: int | None = None,
        series: str | int | None = None,
        seed: int = 0,
        **reading: Any,
    ) -> xr.Dataset:
        """Forecast with an ensemble, from the last row that holds an observation.

        Args:
            steps: How many intervals to forecast.
            observations: Newer observations to start from, or else the run's own, held-out rows included. A
                model with inputs needs their future values too, in rows whose observations are blank.
            members: The ensemble size. By default 2000, or fewer for a large state.
            series: Which of several series to continue. By default the last.
            seed: The random seed of the members.

        Returns:
            What ``forecast.nc`` holds, time first. ``mean``, ``spread`` and ``quantiles`` describe the true state.
                ``observed_mean``, ``observed_spread`` and ``observed_quantiles`` describe future observations.
        """
        return forecast_run(self._run, self._run.read(observations, reading), steps, members, series, seed)[0]

    @_own_grad_mode
    def simulate(self, observations: Any, *, series: str | int | None = None, **reading: Any) -> xr.DataArray:
        """Run the model without noise through known inputs, from the last observed row to the last row.

        Args:
            observations: Rows with observations, which set the state, and then rows with the inputs alone.
            series: Which of several series to continue. By default the last.

        Returns:
            The observed variables in the later rows, time first.
        """
        return simulate_run(self._run, self._run.read(observations, reading), series)

    @_own_grad_mode
    def reconstruct(self, observations: Any, *, seed: int = 0, **reading: Any) -> xr.Dataset:
        """Estimate the state at each time of other observations, given all of them. This fills their gaps.

        Args:
            observations: The record to smooth. The model is not fitted again.
            seed: The random seed, where the smoother draws numbers.

        Returns:
            The state's ``mean`` and ``spread``, laid out as in ``analysis``.
        """
        if (given := self._run.read(observations, reading)) is None:
            return self.analysis
        model, notes = self._run.model.best_for(given)
        analysis = reconstruct(model.seen_as(self._run.shown), given, seed)
        return analysis.assign_attrs(notes="\n".join(notes)) if notes else analysis

    @_own_grad_mode
    def evaluate(
        self,
        observations: Any = None,
        *,
        steps: int = 20,
        members: int | None = None,
        seed: int = 0,
        **reading: Any,
    ) -> dict[str, Any]:
        """Score the model. If it has a run folder, the scores and ``report.html`` are also written there.

        Args:
            observations: Other observations to score on. By default the held-out rows, or a twin's truth.
            steps: The longest lead of the forecasts that are scored against observations.
            members: Their ensemble size. By default 100, or 40 for more than 150 variables.
            seed: The random seed of the members and the free runs.

        Returns:
            What ``evaluation.json`` holds, such as the ``verdict`` and the scores of the ``forecasts``.
        """
        from surrogate.evaluation.run import evaluate_run

        return evaluate_run(self._run, self._run.read(observations, reading), steps, members, seed)

    @_own_grad_mode
    def plot(self, steps: int = 20, observations: Any = None, **reading: Any) -> "Figure":
        """Draw the latest observations and their forecast in a pyplot figure: a fan chart, or maps on a grid.

        Args:
            steps: How many intervals to forecast.
            observations: Newer observations to start from.
        """
        from matplotlib import pyplot

        from surrogate.evaluation.forecast.fan_chart import draw_forecast
        from surrogate.evaluation.report.drawing import styled
        from surrogate.evaluation.report.notebook import ShownOnce

        forecast, past = forecast_run(self._run, self._run.read(observations, reading), steps)
        # A notebook's first figure turns interactive mode on, which leaving the style would undo.
        figure = pyplot.figure(FigureClass=ShownOnce, layout="constrained")
        with styled():
            draw_forecast(figure, forecast, past)
        return figure

    @_own_grad_mode
    def profile(self, *names: str, **ranges: tuple[float, float]) -> xr.DataArray:
        """Compute the log-likelihood along one or two parameters, while the others stay at their estimates.

        Args:
            *names: Physical parameters, ``sigma_q`` or ``sigma_r``, to vary by about four standard errors.
            **ranges: Those to vary over a given ``(low, high)``.

        Returns:
            The log-likelihood less the model's own, with a dimension for each parameter.
        """
        from surrogate.evaluation.profiles import profile_run

        return profile_run(self._run, dict.fromkeys(names) | ranges)

    @_own_grad_mode
    def on_grid(self, shape: int | Sequence[int]) -> Surrogate:
        """Put the best law that all sites share on another number of cells of the same spacing.

        Args:
            shape: The number of cells along each axis.

        Returns:
            A module with ``step``, ``flow_rate``, ``Q`` and ``R``, but without the results of a run.
        """
        return Surrogate(on_grid(self._run.model, shape))

    @_own_grad_mode
    def export(self, path: FilePath) -> None:
        """Write ``step`` to a ``.pt2`` or ``.onnx`` file, which runs without this package."""
        self._warn_of_full(3)
        export_step(self._fitted, Path(path).expanduser())

    @_own_grad_mode
    def online(self, saved: FilePath | None = None, /, **settings: Any) -> "Online":
        """Go on estimating the state, Q and R, one observation at a time.

        Args:
            saved: A file that ``Online.save`` wrote. It keeps its settings, except for ``decay`` and ``memory``.
            **settings: The keys of ``method=online_em`` other than ``iterations``, and those below.

        Keyword Args:
            learn: ``"Q"``, ``"R"``, both in a list, or ``[]`` to filter only. By default what the run learned.
            weight: How many rows the model's Q and R count for. By default the training rows; with 0 they are
                only a first guess.
            seed: For filters that draw random numbers. By default the run's.
        """
        from surrogate.online import online_of

        return online_of(self._run, saved, settings)


@_own_grad_mode
def load(run: FilePath, code: Any = None) -> Model:
    """Open a finished run. No code from its folder is executed.

    Args:
        run: The run folder.
        code: Your own class or function, or its file, if the model uses one; or a list of these.
    """
    folder = RunFolder.existing(run)
    trusted = [] if code is None else code if isinstance(code, list | tuple) else [code]
    return Model(
        StoredRun(RunFolder(folder.path.absolute()), trusted)
    )  # A notebook may change its directory.


@_own_grad_mode
def fit(observations: Any = None, /, *, quiet: bool = False, **settings: Any) -> Model:
    """Learn a model from observations, as ``train.py`` does.

    Args:
        observations: Anything that ``read`` takes or returns. Without it, ``model=`` runs a twin experiment.
        quiet: Whether to print nothing.
        **settings: The command line's keys, with sections as dictionaries or as dotted keys. With ``out=False``
            the fit works in memory and writes nothing; ``Model.save`` makes the run folder later.

    Raises:
        SurrogateError: If the data or the settings cannot be used, or the fit diverges.

    Examples:
        ```python
        fit(frame, dynamics="linear", data={"holdout": 0}, smoother={"name": "enks", "lag": 8})
        ```
    """
    from surrogate.jobs.training import run_job

    values = _dotted(settings)
    if observations is not None and values.get("data.path") is not None:
        raise InputError("The observations are given twice. Drop data.path, or the first argument.")
    sources = observations if isinstance(observations, list | tuple) and observations else [observations]
    if all(isinstance(source, str | os.PathLike) for source in sources):
        values["data.path"], observations = observations, None
    code = [value for value in values.values() if _is_code(value)]
    values = {key: _plain(value) for key, value in values.items()}
    config = with_stored(compose(values), *split_choices(values))
    return Model(run_job(Settings.from_config(config), console(quiet), observations, code))


def _dotted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings by the command line's keys. The ``name`` of a section is that section's own value."""
    values: dict[str, Any] = {}
    for key, value in settings.items():
        parts = value.items() if isinstance(value, Mapping) and "." not in key else [("name", value)]
        values |= {
            key.removesuffix(".name") if name == "name" else f"{key}.{name}": part for name, part in parts
        }
    return values


def _is_code(value: Any) -> bool:
    return callable(value) or callable(getattr(value, "step", None))


def _plain(value: Any) -> Any:
    """As it can stand in ``config.yaml``."""
    if _is_code(value):
        return reference_to(value)
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part) for part in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
