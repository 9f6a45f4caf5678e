"""Made-up data on which default priors and samplers must give the right answer, and say that they have."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchbnp
from tests.inputs import case, case_frame

pytestmark = pytest.mark.filterwarnings("error:NOT CONVERGED")
QUIET = {"progress": False}


def means_of(fit):
    return fit.estimates().set_index("parameter")["mean"]


def clusters_over_contiguous_partitions(values, concentration, shrinkage, df, scale):
    """The posterior mean of their number, under a Dirichlet process with a normal-inverse-gamma base."""
    centre, values = values.mean(), np.sort(values)
    log_sums, counts = [0.0], [0.0]
    for end in range(1, len(values) + 1):
        terms = []
        for start in range(end):
            size = end - start
            law = stats.multivariate_t(np.full(size, centre), scale / df * (np.eye(size) + 1 / shrinkage), df)
            terms.append(
                log_sums[start] + np.log(concentration) + special.gammaln(size) + law.logpdf(values[start:end])
            )
        log_sums.append(special.logsumexp(terms))
        counts.append(1 + special.softmax(terms) @ counts)
    return counts[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:log_evidence_ratio is left out")
def test_adaptive_truncation_finds_more_clusters_than_its_start_can_hold():
    component = {"base": "conjugate", "shrinkage": 1e-5, "df": 4, "variance": {"x": 0.1}, "hyperpriors": False}
    model = torchbnp.Mixture(columns=["x"], weights={"concentration": 2}, component=component)
    exact = clusters_over_contiguous_partitions(case_frame("separated_pairs")["x"].to_numpy(), 2, 1e-5, 4, 0.2)
    assert exact == pytest.approx(30.19, abs=0.01)
    fit = model.fit(case("separated_pairs"), adaptive=True, seed=1, **QUIET)
    assert means_of(fit)["clusters"] == pytest.approx(exact, abs=0.08)

    capped = model.model_copy(update={"truncation": 10})
    with warnings.catch_warnings(record=True, action="always") as caught:
        capped.fit(case("separated_pairs"), adaptive={"max_level": 12}, warmup=50, draws=50, **QUIET)
    assert any("weights cannot be trusted" in str(each.message) for each in caught)


@pytest.mark.parametrize(("outcome", "likeliest"), [("answer", 0.090), ("rare", 0.024)])
def test_a_narrow_middle_level(outcome, likeliest):
    fit = torchbnp.ProbitRegression(outcomes=[outcome], formula="x").fit(case("narrow_middle_level"), **QUIET)
    assert fit.cell_probabilities(pd.DataFrame({"x": [0.0]}))["mean"][1] == pytest.approx(likeliest, rel=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Empty components")
def test_constrained_effects_have_about_the_gaussian_sds():
    model = torchbnp.LinearMixedModel(response="y", subject="id", fixed="t", random="t", effects="mean_constrained")
    means = means_of(model.fit(case("constrained_slopes"), **QUIET))
    assert means[["effect_sd[Intercept]", "effect_sd[t]"]].tolist() == pytest.approx([15, 3.5], rel=0.5)


@pytest.mark.slow
def test_the_first_regime_is_the_low_one():
    frame = case_frame("regime_swap")
    table = torchbnp.MarkovSwitchingRegression(time="t", response="y").fit(frame, **QUIET).regime_probabilities()
    first = table["probability"].to_numpy()[::2]
    assert np.average(frame["y"], weights=first) < np.average(frame["y"], weights=1 - first)
    assert np.mean((first > 0.5) == (frame["state"] == 0)) > 0.8


def test_every_chain_finds_regimes_that_alternate():
    rng, states = np.random.default_rng(0), [0]
    for chance in rng.random(299):
        states.append(int(states[-1] == 0 or chance < 0.3))
    frame = pd.DataFrame({"t": range(300), "y": rng.normal(4 * np.array(states))})
    model = torchbnp.MarkovSwitchingRegression(time="t", response="y")
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(frame, chains=12, warmup=40, draws=20, thin=1, **QUIET)
    assert fit.posterior["transitions"][:, :, 0, 0].mean("draw").max() < 0.2


@pytest.mark.filterwarnings("error")
def test_scalars_that_never_vary_raise_no_alarm():
    weights = {"kind": "dirichlet", "concentration": 1e-6}
    model = torchbnp.Mixture(columns=["y"], weights=weights, component={"hyperpriors": False})
    assert means_of(model.fit(case("constant_scalars"), thin=1, **QUIET)).to_dict() == {"clusters": 1}


def test_curves_with_one_repeated_position():
    model = torchbnp.HierarchicalCurves(response="y", subject="id", position="x")
    fit = model.fit(case("curves_one_repeat"), **QUIET)
    observed = case_frame("curves_one_repeat").groupby("x")["y"].agg(["mean", "sem"])
    curve = fit.population_curve(positions=observed.index)["mean"].to_numpy()
    assert (abs(curve - observed["mean"]) < 2 * observed["sem"]).all()
