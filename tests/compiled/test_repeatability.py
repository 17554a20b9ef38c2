"""One seed gives one answer, to the last bit. A network's Newton steps would magnify any difference."""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

import surrogate
from surrogate.assimilation.compiled.cache import _compile, _KernelCompiler
from surrogate.assimilation.compiled.matrices import factorize
from surrogate.assimilation.compiled.vectors import padded_copy
from tests.jobs.commands import assert_same_results
from tests.stored.make import CASES, interruption

FITS = """
import hashlib, sys, numpy, surrogate
litter = [numpy.empty(size) for size in numpy.random.default_rng(int(sys.argv[1])).integers(1, 999, 5000)][::3]
for size in 6, 32:
    keys = {"data.steps": 40, "method.prior": 1.0, "method.iterations": 4, "dynamics.filters": 2}
    model = surrogate.fit(model={"name": "l96", "size": size}, quiet=True, out=False, **keys)
    assert model._fitted.blueprint.compiled == (size == 6)
    print(hashlib.sha256(model.analysis["mean"].values.tobytes()).hexdigest(), model.metrics["history"])
assert "surrogate.assimilation.fused.smoothers" in sys.modules
"""


def fits_in_a_new_process(number, **environment):
    """A compiled one and a fused one. The number sets the hashes, the heap's layout and what fresh memory holds."""
    environment = os.environ | {"PYTHONHASHSEED": str(number), "MALLOC_PERTURB_": str(number)} | environment
    done = subprocess.run([sys.executable, "-c", FITS, str(number)], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_fresh_processes_give_the_same_fits():
    assert fits_in_a_new_process(1) == fits_in_a_new_process(130)


@pytest.mark.slow
def test_kernels_give_the_same_fits_when_just_compiled_as_from_the_cache(tmp_path):
    compiling, loading = (fits_in_a_new_process(1, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert compiling == loading


def test_a_kernel_shares_no_subroutine_with_others():
    kernel = _compile(pipeline_class=_KernelCompiler)(lambda matrix: factorize(matrix, 0.0))
    kernel(padded_copy(np.eye(2)))
    definitions = [line for line in kernel.inspect_llvm(*kernel.signatures).splitlines() if "define " in line]
    assert not any("linkonce" in line for line in definitions)


def test_a_resumed_network_ends_as_an_unbroken_one(tmp_path):
    keys = CASES["twin_conv"].settings | {"method.iterations": 5, "quiet": True}
    assert surrogate.fit(out=tmp_path / "whole", **keys)._fitted.blueprint.compiled
    with interruption(3), suppress(KeyboardInterrupt):
        surrogate.fit(out=tmp_path / "broken", **keys)
    assert not (tmp_path / "broken" / "model.pt").exists()
    surrogate.fit(out=tmp_path / "broken", resume=True, quiet=True)
    assert_same_results(tmp_path / "whole", tmp_path / "broken")
