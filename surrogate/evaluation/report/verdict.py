"""The results in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from surrogate.evaluation.assessment import Results

TIE = 0.02
"""Errors within this share of each other count as equal."""
EXACT = 1e-9
"""Errors below this many standard deviations count as none."""


@dataclass(frozen=True)
class Finding:
    """One line of the verdict: what was judged, how it fared, and a sentence with the figures."""

    topic: str
    grade: Literal["good", "fair", "poor"]
    text: str


def verdict(results: Results) -> list[Finding]:
    """From the plain form of the results."""
    judges = {
        "skill": _skill,
        "forecasts": _forecasts,
        "simulation": _simulation,
        "stability": _stability,
        "lyapunov": _chaos,
        "training": _training,
    }
    return [finding for key, judge in judges.items() if results.get(key) for finding in judge(results[key])]


def _skill(skill: Results) -> Iterator[Finding]:
    if skill["horizon"] is None:
        text = f"Forecasts stay useful beyond the {skill['lead'][-1]:.3g} {skill['unit']} that were run."
        yield Finding("Skill", "good", text)
        return
    steps = skill["horizon"] / skill["lead"][1]
    text = f"Forecasts stay useful for π½ = {skill['horizon']:.2f} {skill['unit']}, or {steps:.0f} steps."
    yield Finding("Skill", "good" if steps >= 20 else "fair" if steps >= 5 else "poor", text)


def _forecasts(scores: Results) -> Iterator[Finding]:
    if scores["in_sample"]:
        text = "These scores are in-sample: nothing was held out, so they flatter the fitted models."
        yield Finding("Caution", "fair", text)
    elif scores["origins"] < 30:
        text = f"Only {scores['origins']} forecasts were scored, so the scores are rough."
        yield Finding("Caution", "fair", text)
    leads, cases = np.array(scores["leads"]), np.sum(list(scores["cases"].values()), 0)
    # An error that is no number, where there are cases, has overflowed.
    errors = {name: np.array(values, dtype=float) for name, values in scores["nrmse"].items()}
    own = np.nan_to_num(errors["surrogate"], nan=1e100)
    # The longest leads of a short record rest on too few cases to judge by.
    judged = cases >= cases.max() / 2
    for name, label in list(scores["labels"].items())[1:]:
        if (judged & (known := np.isfinite(errors[name]))).any():
            ratios = np.maximum(own, EXACT) / np.maximum(errors[name], EXACT)
            yield _against(label, ratios[known], leads[known], judged[known])
    mean = np.nan_to_num(np.array(scores["pooled_coverage"], dtype=float)) @ cases / cases.sum()
    word = "too narrow" if mean < 0.8 else "too wide" if mean > 0.97 else "about right"
    text = f"The 90 % intervals hold {100 * mean:.0f} % of the observations: {word}."
    yield Finding("Intervals", "poor" if mean < 0.8 else "fair" if mean > 0.97 else "good", text)
    yield from _innovations(scores["innovations"])
    if lost := scores["members_lost"]:
        share = lost / (scores["members"] * scores["origins"])
        text = f"{lost} forecast members ({100 * share:.2g} %) blew up, and were replaced by others."
        yield Finding("Members", "poor" if share > 0.01 else "fair", text)
    if restarts := scores["filter_restarts"]:
        text = f"The filter diverged and started again at {restarts} of the origins."
        yield Finding("Filter", "poor", text)


def _against(label: str, ratios: Any, leads: Any, judged: Any) -> Finding:
    """From the surrogate's RMSE over a baseline's at each lead. Only the ``judged`` ones count for the grade."""
    better, worse, counted = ratios < 1 - TIE, ratios > 1 + TIE, ratios[judged]
    worst = counted.max()
    excess = f"{100 * (worst - 1):.0f} % higher" if worst < 100 else "100 times as high or more"
    outcomes = (
        ("better", better, f" (RMSE up to {100 * (1 - counted.min()):.0f} % lower)"),
        ("worse", worse, f" (RMSE up to {excess})"),
        ("level", ~better & ~worse, f" (within {100 * TIE:.0f} %)"),
    )
    parts = [
        f"{word} at {_spans(leads[at & judged])}{size}" for word, at, size in outcomes if (at & judged).any()
    ]
    text = f"Against {label}: {'; '.join(parts)}."
    if (worse & ~judged).any():
        text += f" It is {'also ' * bool((worse & judged).any())}worse at {_spans(leads[worse & ~judged])}"
        text += ", with too few cases to judge by."
    mean = np.log(np.clip(counted, 1e-9, 1e9)).mean()
    return Finding("Forecasts", "good" if mean < -TIE else "poor" if mean > 2.5 * TIE else "fair", text)


def _spans(leads: Any) -> str:
    """Such as "leads 1–3, 7"."""
    runs = np.split(leads, np.flatnonzero(np.diff(leads) > 1) + 1)
    if len(runs) > 6:
        return f"{len(leads)} leads between {leads[0]} and {leads[-1]}"
    spans = (f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"lead{'s' * (len(leads) > 1)} {', '.join(spans)}"


def _innovations(checks: Results) -> Iterator[Finding]:
    if checks["count"] < 10 or None in (checks["std"], checks["mean"]):
        return
    noise, correlation = 3 / checks["count"] ** 0.5, checks["autocorrelation"] or 0
    sizes = {
        f"biased by {checks['mean']:+.2f} standard deviations": checks["mean"],
        f"{checks['std']:.2f} times as large as predicted": checks["std"] - 1,
        f"correlated in time ({correlation:+.2f})": correlation,
    }
    faults = [fault for fault, size in sizes.items() if abs(size) > max(0.2, noise)]
    text = "; ".join(faults) or "unbiased, of the predicted size and nearly uncorrelated in time"
    yield Finding("Innovations", "fair" if faults else "good", f"One-step errors are {text}.")


def _simulation(run: Results) -> Iterator[Finding]:
    subject = f"Simulated from the inputs alone for {run['steps']} steps"
    pairs = {name: (error, run["rmse_of_mean"][name]) for name, error in run["rmse"].items()}
    shares = {name: error / spread for name, (error, spread) in pairs.items() if error is not None and spread}
    if not run["stable"]:
        yield Finding("Simulation", "poor", f"{subject}, the model blows up.")
    elif shares:
        name = max(shares, key=shares.__getitem__)
        text = f"{subject}, {name}{', the worst,' * (len(shares) > 1)} has an RMSE of {pairs[name][0]:.3g}: "
        text += f"{100 * shares[name]:.3g} % of the error that the training mean makes."
        yield Finding(
            "Simulation", "good" if shares[name] < 0.5 else "fair" if shares[name] < 1.1 else "poor", text
        )


def _stability(run: Results) -> Iterator[Finding]:
    if not run["stable"]:
        text = (
            f"Unstable: {run['runs_lost']} of {run['runs']} free runs of {run['steps']} steps blew up, the "
            f"first at step {run['first_loss']}. Use it for short forecasts only."
        )
        yield Finding("Long run", "poor", text)
    elif run["std_ratio"] is None:
        yield Finding("Long run", "good", f"Stable over {run['steps']} steps.")
    else:
        alike = 2 / 3 < run["std_ratio"] < 1.5 and run["mean_shift"] < 0.5
        text = (
            f"Stable over {run['steps']} steps, {'with the right' if alike else 'but with another'} climate: "
            f"spread × {run['std_ratio']:.2f}, mean {run['mean_shift']:.2f} standard deviations off."
        )
        if run["std_ratio"] < 0.5:
            text += " It settles down, which is right only if the record is a transient."
        yield Finding("Long run", "good" if alike else "fair", text)


def _chaos(spectra: Results) -> Iterator[Finding]:
    own, theirs = spectra["surrogate"], spectra.get("reference")
    if own and theirs and spectra["comparable"]:
        first, wanted = own["exponents"][0], theirs["exponents"][0]
        text = f"The largest Lyapunov exponent is {first:.3g}, and the reference's {wanted:.3g}"
        if len(own["exponents"]) > 1:
            text += f"; no exponent differs by more than {spectra['largest_difference']:.2g}"
        miss = abs(first - wanted) - 2 * np.hypot(*((part["errors"] or [0])[0] for part in (own, theirs)))
        grade = "good" if miss <= 0.1 * abs(wanted) else "fair" if miss <= 0.3 * abs(wanted) else "poor"
        yield Finding("Chaos", grade, f"{text}.")  # type: ignore[arg-type]


def _training(training: Results) -> Iterator[Finding]:
    count = f"{training['iterations']} iteration{'s' * (training['iterations'] != 1)}"
    if training["failure"]:
        yield Finding("Fit", "poor", f"The fit failed, and this is its best model. {training['failure']}")
    elif training["one_pass"]:
        yield Finding("Fit", "good", "The fit was one pass through the record.")
    elif tried := training.get("candidates"):
        best = f"It chose: {tried[0]['candidate']}."
        if training["converged"]:
            yield Finding("Fit", "good", f"The search is complete. {best}")
        else:
            yield Finding("Fit", "fair", f"The search was cut short, and a longer one may do better. {best}")
    elif training["converged"]:
        yield Finding("Fit", "good", f"The fit converged after {count}.")
    else:
        yield Finding("Fit", "fair", f"The fit had not converged after {count}.")
