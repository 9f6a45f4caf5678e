"""A user's own components and weights, from Python and from the command."""

import re
import runpy

import pandas as pd
import pytest

import torchbnp
from tests.runs import ROOT, run, summary_of
from torchbnp.testing import joint_distribution_test

PAGE = (ROOT / "docs" / "custom-components.md").read_text()
COMPONENT, WEIGHTS = re.findall(r"^(class \w+\(.*?)\n\n\n", PAGE, re.S | re.M)
HEADER = "import pyro.distributions as dist\nimport torch\nimport torchbnp\nfrom torchbnp import extend\n\n"
ROWS = pd.DataFrame({"count": [0, 3, 1, 12, 15, 2, 14]})


@pytest.fixture
def source(tmp_path):
    (tmp_path / "parts.py").write_text(f"{HEADER}{COMPONENT}\n\n{WEIGHTS}\n")
    return tmp_path / "parts.py"


@pytest.mark.parametrize("method", ["renormalised", "stick_breaking"])
def test_their_sampler_keeps_the_joint_distribution(source, method):
    parts = runpy.run_path(str(source))
    model = torchbnp.Mixture(
        columns=["count"], component=parts["Poisson"](), weights=parts["Slowing"](), truncation=4,
        truncation_method=method,
    )  # fmt: skip
    assert (result := joint_distribution_test(model, ROWS)), result


@pytest.mark.parametrize("adaptive", ["false", "{max_level: 30}"])
def test_the_command_reaches_them(source, tmp_path, adaptive):
    ROWS.to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "analysis.yaml").write_text(
        "data: counts.csv\n"
        "model: {kind: mixture, columns: [count], component: {kind: poisson}, weights: slowing, truncation: 8}\n"
        f"sampler: {{warmup: 10, draws: 20, thin: 1, adaptive: {adaptive}}}\n"
    )
    assert run(tmp_path / "analysis.yaml", "--import", source, "--out", tmp_path / "run") == 0
    assert summary_of(tmp_path / "run")["estimates"]["growth"]["sd"] > 0
    assert (tmp_path / "run" / "figures" / "density.png").exists()
    assert type(torchbnp.load(tmp_path / "run").model.weights).__name__ == "Slowing"
