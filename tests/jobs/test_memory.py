import re
import sys
from pathlib import Path

import psutil
import pytest
import torch

from surrogate.assimilation.spill import long_zeros, release
from surrogate.memory import available
from tests.jobs.commands import refusal


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        (["model=l96", "data.steps=10000000"], "data.steps"),
        (["model=l96", "data.steps=50", "filter=enkf", "filter.members=100000"], "filter.members"),
        (["model=l63", "data.steps=50", "trainer.devices=100"], "trainer.devices"),
        (["model=l63", "data.steps=50", "method.scheme=full", "method.samples=1000000"], "method.samples"),
    ],
)
def test_a_job_too_large_is_refused_with_its_estimate(keys, remedy, monkeypatch):
    monkeypatch.setattr("surrogate.memory.available", lambda: 0.5e9)
    message = refusal(*keys)
    assert float(re.search(r"needs about ([\d.]+) GB of memory, and 0.5 GB", message)[1]) > 0.5
    assert remedy in message and not any(Path().iterdir())


@pytest.mark.parametrize(
    ("line", "mount", "limit", "used", "prefix"),
    [
        ("0::/slurm/job", "", "memory.max", "memory.current", ""),
        ("4:memory:/slurm/job", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, mount, limit, used, prefix):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"1:cpu:/\n{line}\n")
    for group, allowed in (("slurm", "1000"), ("slurm/job", "max")):
        folder = tmp_path / "sys/fs/cgroup" / mount / group
        folder.mkdir(parents=True)
        (folder / limit).write_text(allowed)
        (folder / used).write_text("600\n")
        (folder / "memory.stat").write_text(f"anon 500\n{prefix}inactive_file 70\n{prefix}active_file 30\n")
    assert available(tmp_path) == 500


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count mapped files in other ways")
def test_a_long_array_keeps_its_values_and_gives_its_memory_back():
    array = long_zeros(500_000, 40, torch.zeros(1))
    array[1:] += 2
    held = psutil.Process().memory_info().rss
    release()
    assert held - psutil.Process().memory_info().rss > 0.9 * array.nbytes
    assert array[0].eq(0).all() and array[1:].eq(2).all()
