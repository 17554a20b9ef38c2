"""The notebook's way in. What only some calls need, such as Lightning or matplotlib, is imported by them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from surrogate.data.observations import Observations
from surrogate.errors import InputError
from surrogate.runs.export import export_step
from surrogate.runs.folder import RunFolder
from surrogate.runs.regridding import on_grid
from surrogate.runs.storage import load_model
from surrogate.runs.surrogate import Surrogate, analysis_of, estep_of, record_of
from surrogate.usercode import reference_to

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from surrogate.online import Online

FilePath = str | os.PathLike[str]


class Model(Surrogate):
    """A trained surrogate, with the results of its run.

    Wherever a method takes ``observations``, they are anything that ``read`` takes or returns, and further
    keywords are those of ``read``. By default they are read as the run's own were.
    """

    _folder: RunFolder

    @property
    def folder(self) -> Path:
        return self._folder.path

    @property
    def analysis(self) -> xr.Dataset:
        """The ``mean`` and ``spread`` of the state at each time of the run's record."""
        if not (self._folder / "analysis.nc").exists():
            raise InputError(
                f"{self.folder} holds no analysis.nc, since its fit did not finish. Train it again."
            )
        return xr.load_dataset(self._folder / "analysis.nc")

    @property
    def metrics(self) -> dict[str, Any]:
        """What ``metrics.json`` holds."""
        return self._folder.read_json("metrics.json")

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
        """What ``forecast.py`` writes, from the last of ``observations`` or else of the run's own.

        ``mean``, ``spread`` and ``quantiles`` are of the true state; ``observed_mean``, ``observed_spread``
        and ``observed_quantiles`` are of future observations. ``series`` picks one of several to continue.
        """
        from surrogate.cli.forecasting import look_ahead

        newer = self._read(observations, reading)
        return look_ahead(self, self._folder, newer, steps, members, series, seed).forecast

    def reconstruct(self, observations: Any, *, seed: int = 0, **reading: Any) -> xr.Dataset:
        """The ``mean`` and ``spread`` of the state at each time of other observations, given all of them."""
        from surrogate.cli.opening import generator_of, subject_of
        from surrogate.evaluation.forecast.ensembles import from_climate

        if (given := self._read(observations, reading)) is None:
            return self.analysis
        estep = estep_of(self, record_of(self, given))
        return analysis_of(
            self, given, estep.run_seamless(from_climate(subject_of(self)), generator_of(seed))
        )

    def evaluate(
        self,
        observations: Any = None,
        *,
        steps: int = 20,
        members: int | None = None,
        seed: int = 0,
        **reading: Any,
    ) -> dict[str, Any]:
        """Do what ``evaluate.py`` does, report included, and return what ``evaluation.json`` holds."""
        from surrogate.cli.evaluating import evaluate_run

        return evaluate_run(self, self._folder, self._read(observations, reading), steps, members, seed)

    def plot(self, steps: int = 20, observations: Any = None, **reading: Any) -> "Figure":
        """A pyplot figure of the latest observations and their forecast: a fan chart, or maps on a grid."""
        from matplotlib import pyplot

        from surrogate.cli.forecasting import look_ahead
        from surrogate.evaluation.forecast.fan_chart import draw_forecast
        from surrogate.evaluation.report.drawing import styled

        outlook = look_ahead(self, self._folder, self._read(observations, reading), steps)
        with styled():
            figure = pyplot.figure(layout="constrained")
            draw_forecast(figure, outlook.forecast, outlook.past)
        return figure

    def profile(self, *names: str, **ranges: tuple[float, float]) -> xr.DataArray:
        """The log-likelihood along one or two parameters, less the model's, as ``evaluate.py profile=``."""
        from surrogate.cli.likelihoods import profile_run

        return profile_run(self, self._folder, dict.fromkeys(names) | ranges)

    def on_grid(self, shape: int | Sequence[int]) -> Surrogate:
        """A convolutional surrogate on another number of cells of the same spacing: its step, Q and R."""
        return on_grid(self, shape)

    def export(self, path: FilePath) -> None:
        """Write ``step`` to a ``.pt2`` or ``.onnx`` file, which runs without this package."""
        export_step(self, Path(path).expanduser())

    def online(self, saved: FilePath | None = None, /, **settings: Any) -> "Online":
        """Go on estimating the state, Q and R one observation at a time; ``saved`` resumes a ``save``."""
        from surrogate.online import online_of

        return online_of(self, self._folder, saved, settings)

    def _read(self, observations: Any, reading: dict[str, Any]) -> Observations | None:
        from surrogate.cli.opening import other_observations

        return other_observations(self, self._folder, observations, reading)


def load(run: FilePath, code: Any = None) -> Model:
    """The model of a run folder. If it uses your own class or function, give that or its file as ``code``."""
    folder = RunFolder.existing(run)
    trusted = [] if code is None else code if isinstance(code, list | tuple) else [code]
    model = load_model(folder / "model.pt", Model, trusted)
    model._folder = RunFolder(folder.path.absolute())  # A notebook may change its directory later.
    return model


def fit(observations: Any = None, /, *, quiet: bool = False, **settings: Any) -> Model:
    """Do what ``train.py`` does, on anything that ``read`` takes or returns; without it, on a twin.

    Settings are the command line's keys, with sections as dictionaries or as dotted keys:
    ``fit(frame, dynamics="linear", data={"holdout": 0}, smoother={"name": "enks", "lag": 8})``.
    """
    from surrogate.cli import console
    from surrogate.cli.config import configure
    from surrogate.cli.problem import code_files
    from surrogate.jobs.training import train

    values = _dotted(settings)
    if observations is not None and values.get("data.path") is not None:
        raise InputError("The observations are given twice. Drop data.path, or the first argument.")
    sources = observations if isinstance(observations, list | tuple) and observations else [observations]
    if all(isinstance(source, str | os.PathLike) for source in sources):
        values["data.path"], observations = observations, None
    code = [value for value in values.values() if _is_code(value)]
    config = configure("train", values={key: _plain(value) for key, value in values.items()})
    folder = train(config, console(quiet), observations, code)
    return load(folder.path, [*code, *code_files(config)])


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
