"""Model comparison: what a fit records for it, the evidence, and the ranking of runs on the same data."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.data.lazy import blocks
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError

DROPS_95 = {1: 1.92, 2: 3.0}
"""The fall of the log-likelihood at the edge of a 95 % region of so many parameters: half that point of χ²."""
COLUMNS = {
    "run": ("run", "s"),
    "log_likelihood": ("log-likelihood", ".1f"),
    "parameter_count": ("parameters", "d"),
    "log_evidence": ("log-evidence", ".1f"),
    "probability": ("probability", ".3f"),
    "held_out_log_likelihood": ("held out", ".1f"),
}


def likelihood_metrics(
    log_likelihoods: Tensor, values: Any, scaling: Scaling, rows: int, censoring: Any = None
) -> dict[str, Any]:
    """Log-likelihoods as densities over the values in the user's units, and a digest of the training values.

    Args:
        log_likelihoods: (time,) of each standardized row, given the rows before it.
        values: (time, observed) in the user's units, NaN where missing.
        scaling: From those units to the standardized ones.
        rows: How many of the first rows were trained on.
        censoring: (time, observed), nonzero where a value has a probability, which needs no unit.
    """
    by_row, digest, count = log_likelihoods.cpu().clone(), hashlib.sha256(), 0
    for block in blocks(len(by_row), len(scaling.scale)):
        part = np.array(values[block], dtype=np.float64)
        exact = np.isfinite(part) & (censoring is None or censoring[block] == 0)
        slopes = scaling.slope(torch.from_numpy(part)).log() * torch.from_numpy(exact)
        by_row[block] -= slopes.nansum(-1)
        training = part[: max(rows - block.start, 0)]
        digest.update(np.nan_to_num(training, nan=np.inf).tobytes())
        count += int(np.isfinite(training).sum())
    return {
        "log_likelihood": float(by_row[:rows].sum()),
        **({"held_out_log_likelihood": float(by_row[rows:].sum())} if rows < len(by_row) else {}),
        "training_values": count,
        "training_digest": digest.hexdigest()[:16],
    }


def log_evidence(log_likelihood: float, parameters: float, values: int) -> float:
    """Schwarz's approximation, log L - (parameters / 2) log(observed values), which is -BIC / 2."""
    return log_likelihood - parameters / 2 * math.log(max(values, 1))


def compare(runs: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Rank runs by their evidence, the best first. ``probability`` is a run's share of it among these.

    Args:
        runs: What each run's ``metrics.json`` holds, by the run's name.
    """
    first = next(iter(runs))
    rows: list[dict[str, Any]] = []
    for name, metrics in runs.items():
        if "log_likelihood" not in metrics:
            raise InputError(f"{name} has no likelihood: its filter diverged. Leave it out of compare.")
        if metrics["training_digest"] != runs[first]["training_digest"]:
            raise InputError(
                f"{name} and {first} were not fitted to the same values, so their likelihoods cannot be "
                "compared. Train both with the same data.* keys and, for a twin, the same model and seed."
            )
        fit, size = metrics["log_likelihood"], metrics["parameter_count"]
        evidence = log_evidence(fit, size, metrics["training_values"])
        rows.append({key: metrics.get(key) for key in COLUMNS} | {"run": name, "log_evidence": evidence})
    rows.sort(key=lambda row: -row["log_evidence"])
    odds = [math.exp(row["log_evidence"] - rows[0]["log_evidence"]) for row in rows]
    return [row | {"probability": share / sum(odds)} for row, share in zip(rows, odds, strict=True)]


def comparison_table(rows: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The head and the cells that show what ``compare`` returned."""
    cells = [
        ["" if row[key] is None else format(row[key], form) for key, (_, form) in COLUMNS.items()]
        for row in rows
    ]
    return [title for title, _ in COLUMNS.values()], cells
