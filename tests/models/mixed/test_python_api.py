import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import stats

import torchbnp
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly

pytestmark = pytest.mark.filterwarnings(
    "ignore:NOT CONVERGED", "ignore:For the", "ignore:Empty comp", "ignore:The particles"
)

SHORT = {"chains": 2, "warmup": 15, "draws": 20, "thin": 1, "progress": False}
DIRICHLET = {"random": "1", "effects": "dirichlet", "errors": "dirichlet", "truncation": 6}


def unbalanced(subjects=60):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(subjects), rng.integers(1, 9, subjects))
    time, effects = rng.uniform(0, 4, len(subject)), rng.normal(size=(subjects, 2)) * [2, 0.7]
    frame = pd.DataFrame({"id": subject, "time": time, "arm": np.where(subject % 2, "treated", "control")})
    mean = 30 + 1.5 * (subject % 2) + effects[subject, 0] + (2 + effects[subject, 1]) * time
    return frame.assign(y=rng.normal(mean, 0.8))


FRAME = unbalanced()


def model(**settings):
    return torchbnp.LinearMixedModel(
        **{"response": "y", "subject": "id", "fixed": "arm + time", "random": "time"} | settings
    )


@pytest.fixture(scope="module")
def gaussian():
    return model().fit(FRAME, chains=16, warmup=40, draws=150, thin=1, progress=False)


@pytest.fixture(scope="module")
def constrained():
    return model(effects="mean_constrained").fit(FRAME, **SHORT)


def assert_mean_zero(posterior, prefix):
    means = posterior[f"{prefix}means"].to_numpy()
    moments = np.exp(posterior[f"{prefix}log_weights"].to_numpy())[..., None] * means
    assert np.abs(moments.sum(2)).max() < 1e-12 * np.abs(means).max()
    assert np.abs(moments).max() > 1e-3


def test_the_gaussian_option_agrees_with_statsmodels(gaussian):
    other = smf.mixedlm("y ~ arm + time", FRAME, groups="id", re_formula="~time").fit()
    ours = gaussian.fixed_effects().set_index("term").loc[other.fe_params.index]
    assert (abs(ours["mean"] - other.fe_params) < 0.12 * other.bse_fe).all()
    assert ours["sd"].to_numpy() == pytest.approx(other.bse_fe.to_numpy(), rel=0.1)
    expected = np.sqrt([other.scale, *np.diag(other.cov_re)])
    assert gaussian.variance_components()["mean"][:3].to_numpy() == pytest.approx(expected, rel=0.06)
    effects = np.array(list(other.random_effects.values())).ravel()
    assert gaussian.subject_effects()["mean"].to_numpy() == pytest.approx(effects, abs=0.15)


def test_predictions_for_known_and_new_subjects(gaussian):
    rows = pd.DataFrame({"id": [3, 999, None], "arm": "treated", "time": 2.0})
    expected, measured = gaussian.predict(rows, errors=False), gaussian.predict(rows)
    assert expected["new_subject"].tolist() == [False, True, True]
    fixed, own = gaussian.fixed_effects()["mean"] @ [1, 1, 2], gaussian.subject_effects().query("subject == '3'")
    assert expected["mean"].to_numpy() == pytest.approx([fixed + own["mean"] @ [1, 2], fixed, fixed], abs=0.15)
    error, first, second, correlation = gaussian.variance_components()["mean"]
    assert expected["sd"][1] ** 2 == pytest.approx(
        first**2 + 4 * second**2 + 4 * correlation * first * second, rel=0.15
    )
    assert measured["sd"][0] ** 2 - expected["sd"][0] ** 2 == pytest.approx(error**2, rel=0.15)


def test_the_likelihood_by_subject_is_a_mixture_of_dense_normals(constrained):
    problem, draws = constrained.problem, constrained.posterior.stack(s=("chain", "draw")).transpose("s", ...)
    rows, designs = np.flatnonzero(FRAME["id"] == 1), problem.designs(problem.data)
    fixed, random, y = designs.fixed[rows].numpy(), designs.random[rows].numpy(), problem.data.standard[rows]
    names = ("coefficients", "errors_covariances", "effects_log_weights", "effects_means", "effects_covariances")
    densities = [
        np.exp(weight)
        * stats.multivariate_normal.pdf(
            y, fixed @ b + random @ mean, random @ v @ random.T + error.item() * np.eye(len(y))
        )
        for b, error, *mixture in zip(*(draws[name].to_numpy() for name in names), strict=True)
        for weight, mean, v in zip(*mixture, strict=True)
    ]
    expected = np.log(np.sum(densities) / 40 / problem.column.scale ** len(y))
    assert constrained.pointwise_by_subject()["log_density"][1] == pytest.approx(expected)


def test_every_draw_has_mean_zero(constrained):
    assert_mean_zero(constrained.posterior, "effects_")
    centred = model(**DIRICHLET).fit(FRAME, **SHORT)
    for law in ("effects_", "errors_"):
        assert_mean_zero(centred.posterior, law)
    with pytest.raises(torchbnp.InputError, match="need gaussian errors"):
        centred.pointwise_by_subject()


def test_adaptive_truncation_grows_both_mixtures(tmp_path):
    fit = model(**DIRICHLET | {"truncation": 3}).fit(FRAME[:80], adaptive={"tolerance": 1e-3}, **SHORT)
    assert fit.posterior.sizes["effects_component"] == fit.posterior.sizes["errors_component"] > 4
    assert_mean_zero(fit.posterior, "errors_")
    fit.save(tmp_path / "fit.nc")
    tables = torchbnp.load(tmp_path / "fit.nc").results(0.9).tables
    pd.testing.assert_frame_equal(tables["fixed_effects"], fit.fixed_effects())
    assert tables["fixed_effects"]["mean"].iloc[-1] == pytest.approx(2, abs=0.6)


def test_three_random_terms_in_other_units():
    def effects(scale):
        settings = {"fixed": "time + I(time**2)", "random": "time + I(time**2)", "effects": "mean_constrained"}
        fit = model(**settings).fit(FRAME.assign(y=scale * FRAME["y"]), **SHORT | {"warmup": 0, "draws": 2})
        return fit.subject_effects()["mean"].to_numpy() / scale

    assert effects(1024) == pytest.approx(effects(1))


def test_held_out_rows_score_as_the_lpml_says(gaussian):
    training, held = gaussian.problem.hold_out(0.1, 0)
    refit = fit_quietly(training, Sampler(chains=4, warmup=30, draws=100, thin=1), 0, torch.device("cpu"))
    table = refit.score(held).tables["holdout"].merge(gaussian.pointwise(), on="row")
    assert table["log_score"].mean() == pytest.approx(table["log_cpo"].mean(), abs=0.2)


def test_empty_components_that_carry_the_mean_are_reported():
    with pytest.warns(UserWarning, match="Empty components"):
        model(effects={"kind": "mean_constrained", "probability": {"a": 40, "b": 4}}).fit(
            FRAME, **SHORT | {"warmup": 60}
        )


def test_incomplete_rows_are_counted():
    with pytest.warns(UserWarning, match="left out") as caught:
        model().fit(FRAME.assign(y=FRAME["y"].drop(index=3), time=FRAME["time"].drop(index=9)), **SHORT | {"draws": 1})
    assert [str(warning.message).partition(": ")[2] for warning in caught[:2]] == [
        "no value in column 'time' (row 9).",
        "no value in column 'y' (row 3).",
    ]


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"errors": "mean_constrained"}, {}, "gaussian or dirichlet"),
        ({"effects": {"components": 3}}, {}, "has no 'components'"),
        ({"fixed": "time + twice"}, {"twice": 2 * FRAME["time"]}, "'time' and 'twice' are collinear"),
        ({"fixed": "0 + time", "errors": "dirichlet"}, {}, "needs an intercept"),
        ({"fixed": "y"}, {}, "cannot also be a covariate"),
        ({}, {"id": 1}, "one subject"),
    ],
)
def test_bad_input(settings, change, message):
    with pytest.raises(torchbnp.InputError, match=message):
        model(**settings).fit(FRAME.assign(**change), **SHORT)


def test_the_mean_constrained_mixture_alone(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(1).gamma(3, size=(500, 2)) - [0, 3], columns=["a", "b"])
    fit = torchbnp.MeanConstrainedMixture(columns=["a", "b"], mean={"a": 3}).fit(
        frame, **SHORT | {"warmup": 150, "draws": 100}
    )
    assert_mean_zero(fit.posterior, "")
    fit.save(tmp_path / "fit.nc")
    tables = torchbnp.load(tmp_path / "fit.nc").results(0.9).tables
    curve = tables["density"].query("variable == 'a'")
    assert np.trapezoid(abs(curve["mean"] - stats.gamma.pdf(curve["value"], 3)), curve["value"]) < 0.2
    assert all(chart.png() for chart in fit.charts(tables, 0.9))
    with pytest.warns(UserWarning, match="'a' averages .* far from its 'mean' of 0"):
        torchbnp.MeanConstrainedMixture(columns=["a"]).fit(frame, **SHORT)


def test_a_name_with_a_slash_reaches_a_data_tree(monkeypatch, tmp_path):
    """ArviZ 1.x holds its data in one."""
    monkeypatch.setattr(pytest.importorskip("arviz"), "__version__", "1.0.0")
    data = torchbnp.example_data("cholesterol").rename(columns={"time": "years/10"})
    model = torchbnp.LinearMixedModel(response="cholesterol", subject="subject", fixed="`years/10`")
    with pytest.warns(UserWarning, match="NOT CONVERGED"):
        model.fit(data, warmup=0, draws=8, thin=1, progress=False).save(tmp_path / "fit.nc")
    assert "coefficient[years∕10]" in torchbnp.load(tmp_path / "fit.nc").to_arviz()["posterior"].data_vars
