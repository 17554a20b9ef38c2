"""A verdict's advice runs as it is printed, and mends the fault."""

import shlex

import surrogate
from tests.jobs.commands import succeed
from tests.selection.test_additions import delayed


def advised(model):
    lines = [line["text"] for line in model.evaluate(steps=1)["verdict"] if line["topic"] == "Advice"]
    return [[word for word in shlex.split(line.split(": ", 1)[1]) if "=" in word] for line in lines]


def test_the_commands_resume_the_fit_and_find_the_missing_memory(tmp_path):
    path = tmp_path / "my data.csv"
    delayed(200).rename(columns={"u": "pump rate"}).to_csv(path, index=False)
    keys = {"dynamics": "linear", "data.inputs": "pump rate", "method.iterations": 1, "out": tmp_path / "a"}
    first = surrogate.fit(path, quiet=True, **keys)
    resume, search = advised(first)
    assert "Converged" in succeed(*resume)
    assert "model.full fits better" in succeed(*search, f"out={tmp_path / 'b'}")
    held_out = [
        metrics["held_out_log_likelihood"]
        for metrics in (first.metrics, surrogate.load(tmp_path / "b").full.metrics)
    ]
    assert held_out[1] > held_out[0] + 1
