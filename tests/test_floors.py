"""Part of the suite again, in the second environment that .ci/floors makes."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.runs import ROOT

FLOORS = os.environ.get("TORCHBNP_TEST_FLOORS", "")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FLOORS, reason="TORCHBNP_TEST_FLOORS names no environment")]


def said_by_pytest(*arguments, **environment):
    command = [Path(FLOORS) / "bin" / "python", "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def test_runs_are_read_sampled_and_reported():
    files = (
        "data/test_table.py",
        "data/test_formulas.py",
        "experiment/test_stored_runs.py",
        "gpu/test_pretended_card.py",
    )
    chosen = "test_table or test_formulas or same_estimates or format_3 or failed_capture or (reading_to and galaxy)"
    assert " passed" in said_by_pytest(*(f"tests/{file}" for file in files), "-k", chosen)


def test_a_fit_suits_arviz_1():
    assert list((Path(FLOORS) / "arviz").glob("arviz-1.*"))
    chosen = "tests/notebook/test_every_fit.py", "-k", "suits_arviz and lakes"
    assert "1 passed" in said_by_pytest(*chosen, PYTHONPATH=f"{FLOORS}/arviz")


def test_the_gpus_tests_need_no_arviz_r_or_browser():
    """That environment has none of them."""
    files = "tests/gpu", "tests/cluster/test_devices.py", "tests/ops/test_fused.py"
    assert "tests collected" in said_by_pytest(*files, "-m", "gpu", "--collect-only")
