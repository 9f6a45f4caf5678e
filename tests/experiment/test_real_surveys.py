"""The maturity model at default settings, on real surveys and against a simulator's truth."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from benchmarks.surveys import real, simulated
from tests.external import external, needs
from tests.runs import ROOT, run, summary_of, table_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

# The file, and the share mature at some ages as a mean over years: by an independent fit, or raised to the catch.
SURVEYS = {
    "perch": ("pop.age.rda", {5: 0.05, 8: 0.30, 10: 0.54, 12: 0.71, 15: 0.85}),
    "whiting": ("as_saved/whiting_hauls.csv", {1: 0.22, 2: 0.98}),
    "datras_whiting": ("as_saved/datras_2009.zip", {1: 0.346, 2: 0.889, 3: 0.948}),
    "datras_haddock": ("as_saved/datras_2009.zip", {1: 0.113, 2: 0.827, 3: 0.986}),
    "datras_cod": ("as_saved/datras_2009.zip", {1: 0.027, 2: 0.323, 3: 0.753}),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=needs(file)) for name, (file, _) in SURVEYS.items()])
def test_it_converges_on_the_known_shares(name):
    fit, shares = real.fitted(real.problem_of(name)), SURVEYS[name][1]
    assert fit.summary().converged
    np.testing.assert_allclose(fit.ogive_matrix().mean()[list(shares)], list(shares.values()), atol=0.03)


@needs("maturity-samples.csv")
def test_the_hake_from_its_file_to_its_exports(tmp_path):
    assert run(ROOT / "experiments" / "hake.yaml", "--out", tmp_path, "--set", "figures=false") == 0
    summary = summary_of(tmp_path)
    assert (summary["data"]["rows_used"], summary["run"]["stopped_by"], summary["warnings"]) == (2034, "converged", [])
    assert summary["estimates"]["haul_sd[age]"]["mean"] == pytest.approx(1.0, abs=0.1)
    shares = np.loadtxt(tmp_path / "exports" / "ss3_age_maturity.txt")
    np.testing.assert_allclose(shares[[0, 1, 2, 3, 6, 10, 15]], [0, 0.02, 0.53, 0.87, 0.95, 0.95, 0.95], atol=0.03)
    assert table_of(tmp_path, "ogive")["time"].nunique() == 8


@needs("as_saved/walleye_2014.csv")
def test_the_walleyes_regions_differ_as_in_a_logistic_regression():
    model = torchbnp.MaturityOgive(**real.settings()["walleye_1"]["model"])
    fits = model.fit(external("as_saved/walleye_2014.csv"), by="loc", progress=False)
    found = fits.differences().set_index("quantity")[["mean", "lower", "upper"]]
    np.testing.assert_allclose(found.loc["time 2014, covariate tl, probability 0.5"], [-28.5, -39.8, -17.2], atol=3)
    np.testing.assert_allclose(found.loc["time 2014, covariate age, probability 0.5"], [-0.33, -0.5, -0.15], atol=0.2)
    assert fits[1].ogive_matrix().loc[2014, 4:].min() > 0.97


def test_bands_cover_the_catchs_ogive_at_about_their_rate():
    """Of some 200 dependent shares. `benchmarks.surveys` takes 50 surveys."""
    rows = pd.concat([simulated.covered_ogive(seed, chains=2, warmup=100, draws=150, thin=1) for seed in range(1, 6)])
    assert 0.82 <= rows["covered"].mean() <= 0.98
