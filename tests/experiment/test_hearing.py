"""The shipped hearing analysis, with shorter chains."""

import pytest

from tests.runs import ROOT, run, summary_of, table_of

HEARING = ROOT / "experiments" / "hearing.yaml"


@pytest.mark.slow
def test_it_recovers_the_truth_and_ranks_the_variants(tmp_path):
    assert run(HEARING, "--out", tmp_path, "--set", "sampler={chains: 2, warmup: 100, draws: 250, thin: 1}") == 0
    assert 0.92 <= summary_of(tmp_path)["metrics"]["band_coverage"] <= 0.98
    known = table_of(tmp_path, "estimates").dropna(subset="truth")
    assert len(known) == 19
    assert (abs(known["mean"] - known["truth"]) < 3.5 * known["sd"]).all()
    ranked = table_of(tmp_path, "comparison")
    assert ranked["run"][2:].str.startswith("independent").all()
    assert (ranked["difference"][2:] < -5 * ranked["difference_se"][2:]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [("{errors: none}", "alternatives.models.other: errors"), ("{formula: height}", "no column 'height'")],
)
def test_a_bad_alternative_is_named_before_anything_is_written(tmp_path, capsys, changes, message):
    assert run(HEARING, "--out", tmp_path / "run", "--set", f"alternatives.models.other={changes}") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
