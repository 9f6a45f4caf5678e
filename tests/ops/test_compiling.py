"""A cached kernel never outlives what it was compiled from, and an unknown Numba still compiles it."""

import os
import subprocess
import sys

import pytest

from tests.runs import ROOT

FILES = {
    "constants.py": "SCALE = 2.0\nOFFSETS = (0.0, 1.0)\nPOWER = 1\n",
    "records.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    first: float\n    second: float\n",
    "helpers.py": """
import constants
from constants import OFFSETS
from torchbnp.ops.runtime.jit import leaf

@leaf
def shifted(x):
    return x ** constants.POWER + OFFSETS[1]
""",
    "main.py": """
import numpy as np
from constants import SCALE
from helpers import shifted
from records import Pair
from torchbnp.ops.runtime.jit import kernel

@kernel
def scaling_kernel(pair, result):
    result[0] = SCALE * shifted(pair.first)

result = np.zeros(1)
scaling_kernel(Pair(first=3.0, second=100.0), result)
print(result[0], len(scaling_kernel.run.stats.cache_hits))
""",
}
# Each edit is in another file than the kernel's, and comes with the result after it and all those before.
EDITS = [
    ("constants.py", "SCALE = 2.0", "SCALE = 5.0", 20),
    ("constants.py", "(0.0, 1.0)", "(0.0, 7.0)", 50),
    ("constants.py", "POWER = 1", "POWER = 2", 80),
    ("helpers.py", "+ OFFSETS", "- OFFSETS", 10),
    ("records.py", "first: float\n    second: float", "second: float\n    first: float", 10),
]


def run_in(folder, prelude=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", f"{prelude}\nimport main"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    result, hits = done.stdout.split()
    return float(result), int(hits), done.stderr


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_an_edit_in_any_file_is_noticed(folder):
    assert run_in(folder) == (8, 0, "")
    assert run_in(folder) == (8, 1, "")
    for name, old, new, expected in EDITS:
        (folder / name).write_text((folder / name).read_text().replace(old, new))
        assert run_in(folder)[:2] == (expected, 0), new


@pytest.mark.parametrize(
    ("prelude", "cause"),
    [
        ("import numba; numba.version_info = numba.version_info._replace(short=(9, 0))", "is not a version"),
        ("import sys; sys.modules['torchbnp.ops.runtime.numba_internals'] = None", "lacks a part"),
    ],
)
def test_another_numba_compiles_in_its_plain_way_and_says_so(folder, prelude, cause):
    result, hits, printed = run_in(folder, prelude)
    assert (result, hits) == (8, 0)
    assert printed.count(cause) == 1
    assert run_in(folder, prelude)[:2] == (8, 1)


@pytest.mark.slow
@pytest.mark.parametrize("numba", ["oldest", "unknown"])
def test_the_kernels_agree_with_their_references_under_another_numba(numba, tmp_path):
    """These ops use every intrinsic and both kinds of entry point."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    prelude = "numba.version_info = numba.version_info._replace(short=(9, 0))"
    if numba == "oldest":
        if not (installed := os.environ.get("TORCHBNP_TEST_OLD_NUMBA")):
            pytest.skip("TORCHBNP_TEST_OLD_NUMBA names no folder with the oldest Numba that pyproject.toml allows")
        environment["PYTHONPATH"] = installed
        prelude = "assert numba.version_info.short == (0, 61)"
    chosen = "numba and (block_grams or slight_components or draw_finite_weights)"
    arguments = ["-q", "-p", "no:cacheprovider", "tests/ops/test_fused.py", "-k", chosen]
    script = f"import numba, pytest; {prelude}; raise SystemExit(pytest.main({arguments}))"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "3 passed" in done.stdout
