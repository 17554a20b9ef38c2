"""What the user is told of a search: the table of candidates, and notes."""

import math
from typing import Any

from surrogate.selection.judge import by_evidence, rank, skill
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.task import Task

Row = dict[str, Any]
BY_SKILL = "Gain in per cent of RMSE on the later training rows"
SHORT_ENDINGS = {"outrun": "dropped early, as it could not catch up", "diverged": "diverged"}


def candidate_table(
    task: Task, plain: Candidate, best: Candidate, lost: dict[Candidate, str]
) -> dict[str, Any]:
    """The entries of the metrics, with the ``best`` first.

    A row's ``score`` is relative to the best of those that it compares with. Those best ones have a ``skill``: their
    gain in per cent of RMSE over the chosen one. On a grid, scores are skills too.
    """
    tried, champions = task.tried, task.champions(task.tried)
    judged = dict.fromkeys([*champions, plain, best, *(c for c in tried if c.errors is not None)])
    skills = {c: 0.0 if c is best else skill(task.errors(c), task.errors(best)) for c in judged}
    peers: dict[Any, list[Candidate]] = {}
    for c in tried:
        peers.setdefault((task.group(c), c.rows), []).append(c)
    tops = {
        c: top
        for group in peers.values()
        for top in [best if best in group else by_evidence(group)]
        for c in group
    }

    def outcome(c: Candidate) -> str:
        top = tops[c]
        if c in (best, plain):
            return (
                "chosen"
                if best is plain
                else "chosen, as model.full"
                if c is best
                else "the best without additions"
            )
        if c in lost:
            return "its filter lost the state"
        if c.ending not in ("converged", "stalled", "out of budget"):
            return SHORT_ENDINGS.get(c.ending, f"given up, since {c.ending}")
        if c.blown_up > best.blown_up and c.score >= top.score:
            return "its free run blew up" if task.on_grid else f"{c.blown_up:.0%} of its free runs blew up"
        if c.rows < best.rows:
            return "tried on a part of the record"
        if c in champions:
            return "forecasts worse" if skills[c] < 0 else "no better than a simpler one"
        return "no better than a simpler one" if c.score >= top.score else "lower score"

    def row(c: Candidate) -> Row:
        family, score = task.families[c.family], skills.get(c) if task.on_grid else c.score - tops[c].score
        own = {
            "candidate": family.describe(c),
            "score": score,
            "seconds": round(c.seconds, 3),
            "outcome": outcome(c),
        }
        return own | family.columns(c) | {"rows": c.rows, "skill": skills.get(c)}

    def place(c: Candidate) -> tuple[Any, ...]:
        return c is best, c.rows, c in judged, skills.get(c if task.on_grid else tops[c], -math.inf), rank(c)

    rows = [row(c) for c in sorted(tried, key=place, reverse=True)]
    for c in tried:  # What a family has screened without fitting it whole.
        for text, gain, seconds in c.kept.get("others", ()):
            own = {"candidate": text, "score": skills[c] + gain, "seconds": round(seconds, 3), "skill": None}
            rows.append(
                row(c) | own | {"outcome": "no better than a simpler one" if gain > 0 else "lower score"}
            )
    if task.on_grid:
        rows[1:] = sorted(rows[1:], key=lambda row: math.inf if row["score"] is None else -row["score"])
    for omission in task.omitted:
        own = {
            "candidate": omission.description,
            "seconds": 0.0,
            "outcome": f"not run, since {omission.reason}",
        }
        rows.append(dict.fromkeys(rows[0]) | own | {"family": omission.family})
    return {"candidates": rows} | ({"score_meaning": BY_SKILL} if task.on_grid else {})


def notes_on(chosen: Candidate) -> list[str]:
    if not chosen.blown_up:
        return []
    worst = chosen.blown_up > POLICY.max_blown_up
    return [
        f"{chosen.blown_up:.0%} of the chosen model's long free runs blow up, "
        + ("as do those of every other candidate" if worst else "but no stable one fits nearly as well")
        + ". Trust short forecasts only."
    ]


def omission_notes(task: Task, lost: dict[Candidate, str]) -> list[str]:
    """On what might have been better."""
    return [
        *(f"Not tried: {one.description}, since {one.reason}." for one in task.omitted if one.matters),
        *(
            f"The candidate '{task.families[c.family].describe(c)}' scored better, but its filter lost the state."
            for c in lost
        ),
    ]
