"""A twin cut into pieces that are assimilated side by side, each from a cold start."""

import copy
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from benchmarks.common import train_settings
from surrogate.assimilation.smoothers.base import Request
from surrogate.assimilation.variational.spinup import SpunUp
from surrogate.model.problem import Problem, pose
from surrogate.registry import build
from surrogate.statespace.augmented import Augmented

Section = dict[str, Any]
MARGIN = 50
"""The last rows, which have fewer later ones to be smoothed by, are not scored."""


@dataclass(frozen=True)
class Outcome:
    """Arrays are (row, replica); RMSEs are over the variables, in the system's units."""

    filtered: Tensor
    smoothed: Tensor
    parameters: dict[str, Tensor]
    """Their smoothed estimates."""
    seconds: float


@dataclass(frozen=True)
class Replicas:
    overrides: tuple[str, ...]
    count: int
    rows: int
    burn_in: int
    spun_up: bool = False
    """Whether a full-rank filter takes the first rows, as it always does where there are parameters."""

    @property
    def problem(self) -> Problem:
        return _pose((*self.overrides, f"data.steps={self.count * self.rows}"))

    @property
    def scored(self) -> slice:
        return slice(self.burn_in, self.rows - MARGIN)

    def __str__(self) -> str:
        return f"{self.count} x {self.rows - MARGIN - self.burn_in}"

    def run(self, smoother: Section, **filter: Any) -> Outcome:
        """In float32 but for a bundle, with the experiment's filter unless ``filter`` says otherwise."""
        problem, generator = self.problem, torch.Generator().manual_seed(1)
        config, model = problem.settings.to_config(), copy.deepcopy(problem.model.space)
        model.to(torch.float64 if smoother.get("variant") == "bundle" else torch.float32)
        if config["method"]["name"] == "augmented":
            model = Augmented(model, config["method"]["spread"])
        # With Q = 0 no noise is drawn, and "sampled" makes the EnKS update its members, as in the paper.
        analysis = build("filter", config["filter"] | {"noise": "sampled"} | filter, size=model.size)
        method = build("smoother", smoother, filter=analysis, model=model)
        method = SpunUp(method) if isinstance(model, Augmented) or self.spun_up else method
        spans = [(i * self.rows, (i + 1) * self.rows) for i in range(self.count)]
        window, start = problem.record.window(spans, model.initial_mean), time.process_time()
        with torch.no_grad():
            ensemble = analysis.start(model, self.count, generator)
            result = method.smooth(model, analysis, window, ensemble, generator, Request())
        seconds = time.process_time() - start
        assert problem.data.truth is not None
        truth, scaling = problem.data.truth[window.positions], problem.model.blueprint.state_scaling
        filtered, smoothed = (
            (scaling.restore(mean[..., : truth.shape[-1]].double()) - truth).square().mean(-1).sqrt()
            for mean in (result.filter_mean, result.mean)
        )
        parameters = model.parameters_of(result.mean.double()) if isinstance(model, Augmented) else {}
        return Outcome(filtered, smoothed, parameters, seconds)

    def mean(self, errors: Tensor) -> float:
        return float(errors[self.scored].mean())


@lru_cache(maxsize=2)
def _pose(overrides: tuple[str, ...]) -> Problem:
    return pose(train_settings(overrides))
