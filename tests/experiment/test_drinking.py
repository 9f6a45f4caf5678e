"""The drinking survey against Bao's Tables 2.5 to 2.7, with shorter chains."""

import pytest

from tests.runs import ROOT, run, summary_of, table_of

pytestmark = pytest.mark.slow

THESIS_PRIORS = "--set", "model.priors={intercept: 0.5, coefficient_sd: 1, variance: 0.04}"
MIXTURE_EFFECTS = pytest.approx([0.141, 0.231, 0.218, 0.195, 0.181], abs=0.02)


def test_the_parametric_model(tmp_path):
    options = "--set", "sampler={draws: 400, thin: 1}"
    assert run(ROOT / "experiments" / "drinking_parametric.yaml", "--out", tmp_path, *options) == 0
    summary = summary_of(tmp_path)
    assert summary["metrics"]["lpml"] == pytest.approx(-4137.5, abs=1)
    means = [each["mean"] for name, each in summary["estimates"].items() if not name.startswith("residual")]
    assert means == pytest.approx([-0.18, 0.09, 0.18, 0.16, 0.33, 0.12, 0.11, 0.52, 0.506, 0.658], abs=0.01)
    assert table_of(tmp_path, "average_effects")["mean"].tolist() != MIXTURE_EFFECTS


def test_the_mixture(tmp_path):
    options = "--set", "sampler={chains: 2, warmup: 60, draws: 500, thin: 1}", "--set", "holdout={fraction: 0.1}"
    assert run(ROOT / "experiments" / "drinking.yaml", "--out", tmp_path, *THESIS_PRIORS, *options) == 0
    metrics = summary_of(tmp_path)["metrics"]
    assert -4136 < metrics["lpml"] < -4127
    assert metrics["holdout_log_score"] == pytest.approx(
        metrics["lpml"] / 1964, abs=3 * metrics["holdout_log_score_se"]
    )
    assert table_of(tmp_path, "average_effects")["mean"].tolist() == MIXTURE_EFFECTS
