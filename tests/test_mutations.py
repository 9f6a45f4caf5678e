"""A part of `tests.mutations`. The whole takes too long for every run."""

import subprocess
import sys

import pytest

from tests.mutations import MUTATIONS, ROOT

# One term from each of several files whose tests are quick.
TRIED = ["return log_prob + stretch.log()", "moved)) - terms).sum(1)", "(half_size - prior.shape) * log_factor"]


def test_every_planted_error_still_has_its_place():
    for file, (tests, _), changes in MUTATIONS:
        source = (ROOT / "torchbnp" / file).read_text()
        assert (ROOT / tests).exists()
        assert [right for right, _ in changes if source.count(right) != 1] == [], file


@pytest.mark.slow
def test_planted_errors_are_caught():
    done = subprocess.run([sys.executable, "-m", "tests.mutations", *TRIED], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("caught") == len(TRIED)
