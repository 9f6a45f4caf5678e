"""`check` without PyTorch must say what a run would find."""

import subprocess
import sys

import pytest

from tests.runs import ROOT
from torchbnp.__main__ import main
from torchbnp.base.errors import InputError
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.outline import Outline
from torchbnp.experiment.plan import Plan

EXPERIMENTS = sorted((ROOT / "experiments").glob("*.yaml"))
SCRIPT = """
import sys
from torchbnp.__main__ import main
checked = sum(main(["check", path]) == 0 for path in sys.argv[1:])
print(checked, [name for name in ("torch", "numba", "pyro") if name in sys.modules])
"""


def test_it_loads_no_pytorch():
    done = subprocess.run([sys.executable, "-c", SCRIPT, *EXPERIMENTS], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == f"{len(EXPERIMENTS) - done.stderr.count('could not download')} []"


@pytest.mark.parametrize("path", EXPERIMENTS, ids=lambda path: path.stem)
def test_its_estimate_of_memory_is_near_the_kernels(path):
    experiment = load_experiment(path)
    try:
        rough, exact = Outline(experiment).memory, Plan(experiment).memory
    except InputError as error:
        if "could not download" not in str(error):
            raise
        pytest.skip("needs external data")
    assert 0.5 < (rough.states + rough.draws) / (exact.states + exact.draws) < 2


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("galaxy", "sampler.adaptive={max_level: 3}", "above the starting truncation"),
        ("regimes", "model.regimes={low: {periods: [[1, 1]]}, high: {periods: rest}}", "give no covariance"),
        ("rockfish", "memory_limit_gb=0.96", "and the limit is"),
    ],
)
def test_it_refuses_what_a_run_would(capsys, name, setting, message):
    assert main(["check", str(ROOT / "experiments" / f"{name}.yaml"), "--set", setting]) == 2
    assert message in capsys.readouterr().err
