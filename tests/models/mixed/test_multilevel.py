"""Several factors, latent responses and Dirichlet process slopes. The data are SIMULATED."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import torchbnp
from tests.geweke import plant
from torchbnp.components.covariances import CovariancePrior
from torchbnp.modelling.model import problem_of
from torchbnp.models.mixed.multilevel import cutoffs, factors
from torchbnp.models.mixed.multilevel.kernel import MultilevelKernel
from torchbnp.testing import joint_distribution_test
from torchbnp.zero_mean.clustered import ClusteredLaw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = pd.DataFrame(
    {
        "school": list("aaaabbbb"),
        "class": [1, 1, 2, 2] * 2,
        "rater": list("xy") * 4,
        "t": [0, 1, 0.5, 2, 1, 0.2, 3, 1.5],
        "y": [0.3, -1, 2, 0.5, 1.5, -2, 0.1, 3],
        "grade": [1, 2, 3, 4, 1, 3, 2, 4],
        "yes": [0, 1, 1, 0, 1, 0, 0, 1],
    }
)
CENSORED = {"type": "continuous", "left_censored": -1}
DIRICHLET = {"kind": "dirichlet", "smoothness": {"a": 2, "b": 3}}
MODELS = {
    "nested and crossed": {"formula": "y ~ t + (1 + t | school/class) + (1 | rater)"},
    "ordinal": {"formula": "grade ~ t + (1 | school/class)", "response_type": "ordinal"},
    "binary": {"formula": "yes ~ t + (1 + t | school)", "response_type": "binary", "effects": DIRICHLET},
    "slopes": {"formula": "y ~ t + (1 + t | school/class)", "factor_effects": {"school:class": DIRICHLET}},
    "censored": {
        "formula": "y ~ t + (1 | school/class)",
        "response_type": CENSORED,
        "errors": DIRICHLET | {"scale": 1},
        "factor_effects": {"school": DIRICHLET},
    },
    "censored normal": {"formula": "y ~ t + (1 | school) + (1 | rater)", "response_type": CENSORED},
    "constrained": {
        "formula": "grade ~ t + (1 | school)",
        "response_type": "ordinal",
        "effects": {"kind": "mean_constrained", "components": 2},
    },
}
SHORT = {"warmup": 200, "draws": 300, "thin": 1, "progress": False}


FUSED = ["nested and crossed", "ordinal", "binary", "slopes", "censored normal"]


def tiny(name):
    return problem_of(torchbnp.LinearMixedModel(**MODELS[name], coefficient_sd=1, truncation=3), ROWS).kernel()


def joint_test(name):
    model = torchbnp.LinearMixedModel(**MODELS[name], coefficient_sd=1, truncation=3)
    return joint_distribution_test(model, ROWS, chains=2000, rounds=8)


@pytest.mark.parametrize("name", MODELS)
def test_the_sweep_keeps_the_joint_distribution(name, bodies):
    assert (result := joint_test(name)), result


MOVES = {
    "stretch": ("ordinal", lambda kernel, state, rng: kernel.stretch(state, rng)[0]),
    "cutoffs": ("ordinal", lambda kernel, state, rng: kernel.walk_cutoffs(state, rng)[0]),
    "trade": ("slopes", lambda kernel, state, rng: kernel.trade(kernel.nestings[0], state, rng)),
    "clustered": ("slopes", lambda kernel, state, rng: kernel.update_factor(1, state, rng)),
}


def move_test(name):
    model, move = MOVES[name]
    model = torchbnp.LinearMixedModel(**MODELS[model], coefficient_sd=1, truncation=3)
    return joint_distribution_test(model, ROWS, chains=4000, rounds=25, move=move)


@pytest.mark.parametrize("name", MOVES)
def test_each_move(name):
    assert (result := move_test(name)), result


@pytest.mark.parametrize(
    ("move", "owner", "name", "right", "wrong"),
    [
        ("stretch", MultilevelKernel, "stretch", "self.level_count - 2", "self.level_count - 1"),
        ("stretch", CovariancePrior, "log_stretch", "log_factors - (2", "-(2"),
        ("cutoffs", cutoffs, "walk", "- (place == count - 1) * steps / MEAN_GAP", ""),
        ("cutoffs", cutoffs, "walk", "+ pull[1][:, None]", ""),
        ("trade", factors.Nesting, "trade", " - pull,", ","),
        ("clustered", ClusteredLaw, "update_spreads", "used * log_between", "0 * log_between"),
        ("clustered", ClusteredLaw, "widened", "smoothness, logit)", "smoothness, new)"),
        ("clustered", factors, "draw_labels", " + log_likelihoods.mT", " + 0 * log_likelihoods.mT"),
    ],
)
def test_a_planted_error_fails(monkeypatch, move, owner, name, right, wrong):
    plant(monkeypatch, owner, name, right, wrong)
    assert not move_test(move)


def estimates(fit):
    return fit.estimates().set_index("parameter")


@pytest.mark.parametrize("kind", ["binary", "ordinal", "censored"])
def test_a_latent_response_against_maximum_likelihood_by_quadrature(kind):
    rng, inner = np.random.default_rng(0), {"binary": [], "ordinal": [0.8, 2.0], "censored": []}[kind]
    t = rng.normal(size=(150, 6))
    latent = 0.4 + 0.7 * t + rng.normal(0, 0.8, (150, 1)) + rng.normal(size=t.shape)
    y = np.maximum(latent, 0) if kind == "censored" else np.searchsorted([0, *inner], latent)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def deviance(parameters):
        intercept, slope, *rest, spread = parameters
        centre = (intercept + slope * t)[..., None] + spread * nodes
        if kind == "censored":
            rows = np.where(y[..., None] > 0, stats.norm.pdf(y[..., None], centre, *rest), special.ndtr(-centre / rest))
        else:
            edges = np.array([-np.inf, 0, *rest, np.inf])
            rows = special.ndtr(edges[y + 1, None] - centre) - special.ndtr(edges[y, None] - centre)
        return -np.log(rows.prod(1).clip(1e-300) @ weights).sum()

    best = optimize.minimize(deviance, [0.4, 0.7, *(inner or [1] * (kind == "censored")), 0.8], method="Nelder-Mead").x
    frame = pd.DataFrame({"y": y.ravel(), "t": t.ravel(), "id": np.arange(150).repeat(6)})
    declared = {"type": "continuous", "left_censored": 0} if kind == "censored" else kind
    fit = torchbnp.LinearMixedModel(formula="y ~ t + (1 | id)", response_type=declared).fit(frame, **SHORT)
    found = estimates(fit)
    assert ((found["mean"] - best) / found["sd"]).abs().max() < 0.5
    assert fit.criteria()["lpml"] == pytest.approx(fit.criteria()["elpd_waic"], abs=8)
    if kind != "censored":
        shares = fit.level_shares()
        assert shares["mean"].tolist() == pytest.approx(shares["observed"].tolist(), abs=0.01)
        assert fit.predict(frame.head(3)).groupby("row")["mean"].sum().tolist() == pytest.approx([1] * 3)


@pytest.fixture(scope="module")
def schools():
    rng = np.random.default_rng(0)
    y = 50 + rng.normal(0, 3, (40, 1, 1)) + rng.normal(0, 2, (40, 4, 1)) + rng.normal(0, 0.5, (40, 4, 5))
    school, room, _ = np.indices(y.shape).reshape(3, -1)
    frame = pd.DataFrame({"y": y.ravel(), "school": school, "class": room + 1})
    return y, frame, torchbnp.LinearMixedModel(formula="y ~ (1 | school/class)").fit(frame, **SHORT)


def test_nested_factors_against_the_analysis_of_variance(schools):
    y, _, fit = schools
    within, classes = y.var(2, ddof=1).mean(), y.mean(2).var(1, ddof=1).mean()
    variances = [within, y.mean((1, 2)).var(ddof=1) - classes / 4, classes - within / 5]
    found = estimates(fit)
    assert ((found["mean"] - [y.mean(), *np.sqrt(variances)]) / found["sd"]).abs().max() < 0.35
    assert found["sd"].iloc[0] == pytest.approx(stats.sem(y.mean((1, 2))), rel=0.15)
    assert found["ess"].min() > 300


def test_class_1_of_one_school_is_not_class_1_of_another(schools, tmp_path):
    y, _, fit = schools
    fit.save(tmp_path / "fit.nc")
    fit = torchbnp.load(tmp_path / "fit.nc")
    assert fit.subject_effects()["factor"].value_counts().to_dict() == {"school:class": 160, "school": 40}
    predicted = fit.predict(pd.DataFrame({"school": [0, 1, 1, 99], "class": [1, 1, 9, 1]}), errors=False)
    assert predicted["mean"][:2].tolist() == pytest.approx(y[:2, 0].mean(1), abs=0.1)
    assert predicted["new_subject"].tolist() == [False, False, True, True]
    assert predicted["sd"][1:].is_monotonic_increasing


def test_dirichlet_slopes_find_two_clusters():
    frame = torchbnp.example_data("random_effects")
    model = torchbnp.LinearMixedModel(formula="unequal ~ time + (1 + time | subject)", effects="dirichlet")
    fit = model.fit(frame, **SHORT)
    density = fit.density("Intercept", values=np.arange(-0.2, 1, 0.01))
    share = (frame.groupby("subject")["unequal"].mean() > -2.86).mean()  # midway between the clusters
    assert density["mean"].sum() * 0.01 == pytest.approx(share, abs=0.03)
    heaviest = fit.components().query("component == 1").set_index("parameter")["mean"]
    assert heaviest["mean[Intercept]"] == pytest.approx(-heaviest["mean[time]"], abs=0.05)


@pytest.mark.parametrize(
    ("settings", "factors"),
    [
        ({"formula": "y ~ (1|a/b/c) + x"}, ["(1 | a)", "(1 | a:b)", "(1 | a:b:c)"]),
        (
            {"response": "y", "fixed": "x", "random": "(1 + log(t) | `my id`) + (0 + x | a:b)"},
            ["(1 + log(t) | `my id`)", "(0 + x | a:b)"],
        ),
        ({"response": "y", "fixed": "x + (t | id)"}, ["(t | id)"]),
    ],
)
def test_bars(settings, factors):
    model = torchbnp.LinearMixedModel(**settings)
    assert (model.response, model.fixed, list(map(str, model._factors))) == ("y", "x", factors)
    assert torchbnp.LinearMixedModel(**model.model_dump())._factors == model._factors


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "y ~ t"}, "subject: this key is required"),
        ({"formula": "t + (1 | school)"}, "should have a response"),
        ({"formula": "y ~ 1 | school"}, "in brackets"),
        ({"formula": "y ~ (t || school)"}, "for uncorrelated effects"),
        ({"formula": "y ~ t * (1 | school)"}, "can only be added"),
        ({"formula": "y ~ (1 | school + rater)"}, "joined by '/' or ':'"),
        ({"formula": "y ~ (1 | school) + (1 | one)"}, "'one' has one group"),
        ({"formula": "y ~ (1 + t | school)", "effects": "dirichlet"}, "should be among the fixed ones"),
        ({"formula": "y ~ (1 | school)", "factor_effects": {"schools": "dirichlet"}}, "did you mean 'school'"),
        ({"formula": "grade ~ (1 | school)", "response_type": "binary"}, "has 4 levels"),
        ({"formula": "yes ~ (1 | school)", "response_type": "binary", "errors": "dirichlet"}, "standard normal errors"),
        ({"response": "y", "subject": "rater", "random": "(1 | school)"}, "either 'subject'"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(torchbnp.InputError, match=message):
        torchbnp.LinearMixedModel(**settings).fit(ROWS.assign(one=1))
