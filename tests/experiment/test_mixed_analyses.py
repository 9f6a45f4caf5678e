"""The shipped mixed models, with shorter chains, against published and maximum likelihood values."""

import numpy as np
import pytest

from tests.external import needs
from tests.runs import ROOT, run, summary_of, table_of

pytestmark = pytest.mark.slow

SHORT = ("--set", "sampler={chains: 2, warmup: 200, draws: 400, thin: 1}")


def fixed_effects(name, folder, *options):
    assert run(ROOT / "experiments" / f"{name}.yaml", "--out", folder, *SHORT, *options) == 0
    return table_of(folder, "fixed_effects").set_index("term")


@needs("Cholesterol.txt")
@pytest.mark.parametrize(("name", "tolerance"), [("cholesterol_gaussian", 0.25), ("cholesterol", 1.5)])
def test_cholesterol(tmp_path, name, tolerance):
    table = fixed_effects(name, tmp_path)
    assert table.loc["time", "sd"] == pytest.approx(0.024, rel=0.2)
    found = table.loc[["Intercept", "age", "sex", "time"], "mean"]
    assert (abs(found - [1.597, 0.0184, -0.063, 0.282]) < tolerance * np.array([0.150, 0.0035, 0.055, 0.024])).all()
    assert summary_of(tmp_path)["estimates"]["residual_sd"]["mean"] == pytest.approx(0.208, abs=0.008)


@needs("schoolgirls.rda")
def test_schoolgirls(tmp_path):
    found = fixed_effects("schoolgirls", tmp_path)["mean"]
    assert found["age"] == pytest.approx(5.716, abs=2 * 0.077)
    assert found.drop("age").to_numpy() == pytest.approx([77.7, 81.8, 87.4], abs=2 * 1.3)


@pytest.mark.parametrize("design", ["unequal", "equal"])
def test_the_simulated_designs_are_recovered(tmp_path, design):
    longer = "sampler={chains: 4, warmup: 200, draws: 400, thin: 3}"
    found = fixed_effects("mixed_simulated", tmp_path, "--set", f"model.response={design}", "--set", longer)
    assert (abs(found["mean"] - found["truth"]) < 3 * found["sd"]).all()
    assert summary_of(tmp_path)["estimates"]["residual_sd"]["mean"] == pytest.approx(0.01, rel=0.1)
    assert summary_of(tmp_path)["metrics"]["density_distance"] < 0.35
