"""The shipped switching experiments, with shorter chains."""

import pytest

from tests.external import needs
from tests.runs import ROOT, run, summary_of, table_of

pytestmark = pytest.mark.slow

SHORT = ("--set", "sampler={chains: 2, warmup: 60, draws: 150, thin: 1}")


def test_the_simulated_regimes_are_recovered(tmp_path):
    assert run(ROOT / "experiments" / "regimes.yaml", "--out", tmp_path, *SHORT) == 0
    assert summary_of(tmp_path)["metrics"]["regime_accuracy"] >= 0.9
    curves = table_of(tmp_path, "conditional_mean").query("abs(value) < 1.8")
    assert (curves["mean"] - curves["truth"]).abs().mean() < 0.12


@needs("pdo.rda")
@pytest.mark.parametrize(
    ("name", "options"),
    [("sardine_pdo", ()), ("sardine", ("--set", "model.regimes=[unfavourable, favourable]"))],
    ids=["pdo", "with no prior allocation"],
)
def test_the_sardine_collapse_is_unfavourable(tmp_path, name, options):
    """With no prior allocation a quarter of the chains start in a minor mode, and take up to 700 sweeps to leave it."""
    longer = ("--set", "sampler.chains=16", "--set", "sampler.warmup=700") if options else ()
    assert run(ROOT / "experiments" / f"{name}.yaml", "--out", tmp_path, *SHORT, *longer, *options) == 0
    unfavourable = table_of(tmp_path, "regimes").query("regime == 'unfavourable'").set_index("time")["probability"]
    assert unfavourable.loc[1988:1991].min() > 0.8
    if not options:  # with no prior allocation, the posterior has a mode on either side for these years
        assert unfavourable.loc[1976:1985].mean() < 0.3
