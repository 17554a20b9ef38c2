"""Run folders with a model set by hand, so that the right answers are known and nothing is trained."""

import numpy as np
import torch
import yaml

import surrogate
from surrogate.model.problem import pose
from surrogate.runs.folder import RunFolder
from surrogate.runs.storage import save_model, save_observations
from tests.settings import train_settings


def make_run(path, source=None, adjust=None, code=(), **settings):
    """Dots in keys are written as double underscores. ``adjust(space)`` changes the first guess."""
    values = {key.replace("__", "."): value for key, value in settings.items()}
    problem = pose(train_settings(values=values), source, code)
    if adjust:
        with torch.no_grad():
            adjust(problem.model.space)
    folder = RunFolder(path)
    folder.path.mkdir(exist_ok=True)
    folder.write_text("config.yaml", yaml.safe_dump(problem.settings.to_config()))
    save_model(problem.model, folder / "model.pt")
    if isinstance(problem.data.observations.values, np.ndarray):
        save_observations(problem.data.observations, folder / "observations.nc")
    training = {"iterations": 1, "converged": True, "sigma_q": 1.0, "sigma_r": 1.0}
    folder.write_json("metrics.json", training | {"training_rows": problem.data.training_rows})
    return surrogate.load(path, list(code))


def shake(space, size=0.1):
    """Weights far enough from their first guess that every term of the flow rate matters."""
    generator = torch.Generator().manual_seed(0)
    for weight in space.dynamics.parameters():
        weight += size * torch.randn(weight.shape, generator=generator, dtype=weight.dtype)


def random_walk(rows, columns=1, q=1.0, r=2.0, seed=0):
    rng = np.random.default_rng(seed)
    return (q * rng.normal(size=(rows, columns))).cumsum(0) + r * rng.normal(size=(rows, columns))


WALK = {"dynamics": "persistence", "model_error__std": 1.0, "obs_error__std": 2.0}
"""The true model of ``random_walk``."""


def kalman_walk(values, gaps=None, q=1.0, r=2.0):
    """The exact filter's means and variances for one such series, from a vague start."""
    mean, variance, moments = 0.0, 1e8, []
    for value, gap in zip(values, np.ones(len(values)) if gaps is None else gaps, strict=True):
        variance += gap * q**2
        if not np.isnan(value):
            gain = variance / (variance + r**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        moments.append((mean, variance))
    return np.array(moments).T
