"""The package as users get it: from a wheel or a git URL, in an empty folder."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.jobs.commands import write_table

ROOT = Path(__file__).parents[2]
JOB = """
import runpy, sys
import surrogate
assert surrogate.__file__.startswith(site := sys.argv[1])
for name, keys in [
    ("train", "data.path=obs.csv dynamics=linear method.iterations=2 out=run"),
    ("evaluate", "run=run steps=2"),
    ("forecast", "run=run steps=2"),
]:
    sys.argv = [f"surrogate-{name}", *keys.split()]
    try:
        runpy.run_path(f"{site}/bin/surrogate-{name}", run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
"""


def python(*arguments, site=None):
    environment = os.environ | {"PYTHONPATH": str(site or "")}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done


def install(source):
    python(
        "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site", source
    )
    return Path("site").absolute()


def test_a_wheel_does_the_main_job_without_a_warning():
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    site = install(*Path("dist").glob("*.whl"))
    write_table(Path("obs.csv"), rows=40)
    said = python("-c", JOB, site, site=site).stderr.splitlines()
    assert [line for line in said if not line.startswith("Compiling kernels")] == []
    assert all(Path("run", name).exists() for name in ("model.pt", "report.html", "forecast.nc"))


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_a_git_url_brings_the_settings_and_the_commands():
    site = install(f"git+{ROOT.as_uri()}")
    assert (site / "surrogate/conf/experiment/ks.yaml").exists()
    assert "data.path" in python(site / "bin/surrogate-train", "--help", site=site).stdout
