"""The README's figure: Lorenz-96 learned from half of its sites, and a forecast from a state that it never saw."""

import torch
from matplotlib.figure import Figure

from benchmarks.common import learn
from surrogate.evaluation.scores.skill import ReferenceForecasts

STEPS = 120


def main() -> None:
    torch.set_num_threads(1)
    problem, _ = learn(["model=l96", "data.density=0.5"])
    model, system = problem.model, problem.model.system
    assert system is not None and system.lyapunov_time is not None
    reference = ReferenceForecasts(system, model.interval, torch.Generator().manual_seed(2**31 - 1))
    truth = torch.stack([reference.at(lead)[0] for lead in range(STEPS)])
    forecast = [truth[0]]
    with torch.no_grad():
        for _ in range(STEPS - 1):
            forecast.append(model.step(forecast[-1]))
    panels = {
        "What it learns from: noisy observations of half the sites": problem.data.observations.values[:STEPS],
        "Lorenz-96, from a new state": truth.numpy(),
        "The surrogate, from the same state": torch.stack(forecast).numpy(),
    }
    figure = Figure((9, 4.2), layout="constrained")
    extent = (0, STEPS * model.interval / system.lyapunov_time, 0, truth.shape[1])
    for axes, (title, values) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        image = axes.imshow(
            values.T, "viridis", vmin=-7, vmax=12, aspect="auto", origin="lower", extent=extent
        )
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_ylabel("site")
    axes.set_xlabel("Lyapunov times")
    figure.colorbar(image, ax=figure.axes, label="x", pad=0.01)
    figure.savefig("docs/figures/lorenz96.png", dpi=100)


if __name__ == "__main__":
    main()
