"""Networks of free hidden states, fitted for simulation. An autoregression takes the errors that they leave."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.library.terms import Factor, Law, Term
from surrogate.dynamics.scaling import Scaling
from surrogate.learning.compiled.output_error import variances_of
from surrogate.model.fitted import FittedModel
from surrogate.registry import register
from surrogate.selection.families.delay_networks import NETWORK_COLUMNS
from surrogate.selection.families.latent.driving import Driving
from surrogate.selection.families.latent.identifier import Identifier
from surrogate.selection.families.latent.networks import Network
from surrogate.selection.families.latent.orders import (
    RESTARTS,
    ROUGH,
    OrderSelection,
    is_short,
    linear_networks,
)
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.forecasts import optimism
from surrogate.selection.objectives.likelihood import part_length, part_of
from surrogate.selection.objectives.simulation import early, simulated_rows, simulation_errors
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import SPARSE, Candidate, Round, Rounds
from surrogate.selection.task import Family
from surrogate.selection.transforms.memory import Memory
from surrogate.selection.view import Transforms, joined

MAX_POLE = 0.999
"""Of the disturbance, which has to be stationary."""
SECOND_ORDER = 0.1
"""The largest variance of a direction of the weights, relative to the prior's, as a share of the network's error."""


@register("family", "free states")
class FreeStates(Family):
    order = 40

    def is_admitted(self) -> bool:
        return self.task.options.name == "library" and not self.task.named

    @property
    def library(self) -> LawFamily:
        library = self.task.families["library"]
        assert isinstance(library, LawFamily)
        return library

    def propose(self, transforms: Transforms) -> Rounds:
        """It has no fit by the likelihood."""
        yield from ()

    def refit(self) -> Rounds:
        if (driving := self.library.driving) and driving.linear:
            start = Candidate(
                self.name, "networks of free states", driving.transforms, rows=self.library.whole
            )
            yield Round([replace(start, objective="simulation")])

    def fit(self, start: Candidate, rival: float) -> Candidate:
        """One network, or on a short record a committee. What the early rows give is tested on the rest."""
        driving = self.library.driving
        assert driving is not None
        whole, short = replace(driving.part, rows=driving.rows), is_short(driving.rows)
        if short:
            first = replace(whole, rows=early(whole.rows))
            tested = self._networks(first, linear_networks(first, self.task.parallel), short, 1)
            networks = self._networks(whole, driving.linear, short, RESTARTS)
        else:
            tested = self._networks(driving.part, driving.linear, short, 1)
            networks = [found for one in tested if (found := whole.fit(whole.adopted(one), *ROUGH))]
        if not (tested and networks):
            return replace(start, ending="diverged")
        runs = [
            whole.simulation(one).run(whole.adopted(one).parameters)[:, : whole.observed] for one in tested
        ]
        best = max(networks, key=lambda network: network.fitted.evidence)
        span = " to ".join(
            map(str, dict.fromkeys(pick(one.order for one in networks) for pick in (min, max)))
        )
        description = (
            f"{len(networks)} networks of {span} free states" if networks[1:] else networks[0].description
        )
        estimate, model = best.fitted, self._model(driving, networks, best)
        fitted = replace(
            start, score=estimate.evidence, errors=simulation_errors(driving.rows, np.mean(runs, 0))
        )
        results = {"notes": [driving.note(estimate.error)]}
        return self.keeping(fitted, model, results, description=description, error=estimate.error)

    def columns(self, candidate: Candidate) -> dict[str, Any]:
        return NETWORK_COLUMNS

    def _networks(
        self, identifier: Identifier, linear: dict[int, Network], short: bool, restarts: int
    ) -> list[Network]:
        orders = OrderSelection(identifier, self.task.problem.settings.seed, self.task.parallel, restarts)
        orders.run(linear)
        if not orders.tried:
            return []
        return (
            orders.committee(POLICY.max_embedded - 3 * identifier.observed) if short else [orders.widened()]
        )

    def _model(self, driving: Driving, networks: list[Network], best: Network) -> FittedModel:
        view, count = self.task.view(driving.transforms), best.observed
        errors = np.mean([network.fitted.errors for network in networks], 0)
        errors *= optimism(best.fitted.freedom / np.isfinite(errors).sum()) ** 0.5
        transition, readout, noise, obs_error = self._disturbance(driving, errors)
        names = [f"hidden[{i + 1}]" for i in range(sum(network.order for network in networks))]
        names += [f"disturbance[{i + 1}]" for i in range(2 * count)]
        view = view.with_hidden(
            names, Scaling.identity(len(names)), np.zeros((len(view.states), len(names))), True
        )
        limits = driving.part.limits if len(networks[0].inner) else None
        members = [list(network.shape) for network in networks]
        model = view.model(
            {"name": "latent", "members": members, "disturbance": 2 * count, "limits": limits}, "diagonal"
        )
        buffers = {"transition": torch.from_numpy(transition), "readout": torch.from_numpy(readout)}
        model.dynamics.load_state_dict(buffers, strict=False)
        parameters = np.concatenate([*(network.weights for network in networks), np.log(noise), obs_error])
        Coordinates(model.dynamics, model.space.model_error, model.space.obs_error).set(
            torch.from_numpy(parameters)
        )
        # The members have seen the same data, so their mean is no surer than each is.
        blocks = [_covariance(network, len(networks)) for network in networks]
        model.weight_covariance = torch.from_numpy(scipy.linalg.block_diag(*blocks))
        model.blueprint = replace(model.blueprint, additions=("states",), compiled=True)
        return model

    def _disturbance(self, driving: Driving, errors: Array) -> tuple[Array, Array, Array, Array]:
        """An autoregression of order two for each column of the simulation's (row, observed) ``errors``, beside R.

        Returns its transition and readout for a state of unit covariance, the variances of the noise on the latter
        half of that state, and the parameters of R.
        """
        estimator, count = (
            self.library.estimator(joined(driving.transforms, Memory("delays", 2))),
            errors.shape[1],
        )
        rows = simulated_rows(estimator)._replace(values=errors)
        terms = tuple(Term(i, (Factor("power", i + lag * count),)) for lag in range(2) for i in range(count))
        levels, learned = np.log(variances_of(errors) / 5), estimator.likelihood.obs_variances.leaves - 1
        law, coefficients = (
            Law(terms, estimator.view.known, integrator="euler"),
            np.repeat([-0.1, 0.0], count),
        )
        start = Candidate(
            self.name,
            SPARSE,
            law=law,
            coefficients=coefficients,
            model_error=levels,
            obs_error=levels[:learned],
        )
        fitted = estimator.on(part_of(rows, part_length(rows, POLICY.simulated_values[0]))).fit(start)
        newest, older = np.split(fitted.coefficients, 2)
        # With the older values first, a lower triangular change of basis leaves the noise on the newer alone.
        transition = np.block(
            [[np.zeros((count, count)), np.eye(count)], [np.diag(older), np.diag(1 + newest)]]
        )
        transition *= min(1, MAX_POLE / (np.abs(np.linalg.eigvals(transition)).max() + 1e-12))
        noise = np.exp(fitted.model_error)
        basis = np.linalg.cholesky(
            scipy.linalg.solve_discrete_lyapunov(transition, np.diag(np.pad(noise, (count, 0))))
        )
        whitened = np.linalg.solve(basis, transition @ basis)
        return whitened, basis[count:], noise / basis.diagonal()[count:] ** 2, fitted.obs_error


def _covariance(network: Network, factor: int) -> Array:
    """So many times that of its weights, in the directions that the data pin down.

    The others mostly change the basis of the hidden state. That cancels in the output to first order only, and what
    is left would be larger than the network's error.
    """
    estimate, count = network.fitted, len(network.weights)
    scale = estimate.prior.precision**-0.5
    precisions, axes = np.linalg.eigh(estimate.curvature * scale * scale[:, None] / factor)
    kept = precisions * SECOND_ORDER * estimate.error > 1
    root = (scale[:, None] * axes[:, kept] / np.sqrt(precisions[kept]))[:count]
    return root @ root.T
