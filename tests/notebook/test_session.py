"""Interrupting, logging, comparing, and scikit-learn."""

import signal

import arviz
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchbnp
from tests.runs import board_of
from torchbnp.modelling import interactive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GALAXY = torchbnp.example_data("galaxy")
SHORT = {"chains": 2, "warmup": 10, "draws": 40, "thin": 1, "progress": False}


def test_ctrl_c_keeps_the_draws_and_the_run_can_go_on(monkeypatch, tmp_path):
    whole = torchbnp.Mixture().fit(GALAXY, **SHORT)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="(?i)interrupted"):
        patch.setattr(
            interactive, "show_progress", lambda _, phase: phase.iteration == 30 and signal.raise_signal(signal.SIGINT)
        )
        cut = torchbnp.Mixture().fit(GALAXY, **SHORT)
    assert cut.posterior.equals(whole.posterior.isel(draw=slice(20)))
    cut.save(tmp_path / "cut.nc")
    assert torchbnp.load(tmp_path / "cut.nc").interrupted and not whole.interrupted
    assert "interrupted" in str(cut.summary()).lower()
    assert cut.extend(progress=False).posterior.equals(whole.posterior)


def test_tensorboard_logging_leaves_the_draws_alone(tmp_path):
    logged = torchbnp.Mixture().fit(GALAXY, tensorboard=tmp_path / "tensorboard", **SHORT)
    assert board_of(tmp_path).Tags()["scalars"]
    assert logged.posterior.equals(torchbnp.Mixture().fit(GALAXY, **SHORT).posterior)


def test_arviz_agrees_on_the_criteria_and_the_pareto_shapes():
    lengths = SHORT | {"chains": 4, "warmup": 100, "draws": 250, "thin": 5}
    fits = {kind: torchbnp.Mixture(weights=kind).fit(GALAXY, **lengths) for kind in ("dirichlet", "pitman_yor")}
    converted = {kind: fit.to_arviz() for kind, fit in fits.items()}
    assert set(arviz.compare(converted).index) == set(fits)
    loo, ours = arviz.loo(converted["dirichlet"], pointwise=True, reff=1.0), fits["dirichlet"].pointwise()
    assert np.asarray(loo.pareto_k) == pytest.approx(ours["pareto_k"], abs=0.02)
    is_reliable = ours["pareto_k"].to_numpy() < 0.5
    terms = np.asarray(loo.loo_i if arviz.__version__.startswith("0.") else loo.elpd_i)
    assert terms[is_reliable] == pytest.approx(ours["log_cpo"][is_reliable], abs=0.02)


@parametrize_with_checks([torchbnp.MixtureEstimator(chains=2, warmup=2, draws=8, thin=1, truncation=4)])
def test_scikit_learns_checks(estimator, check, references):
    """On the plain kernels, since the checks' many widths would each compile."""
    check(estimator)


def test_the_estimator_finds_separate_clusters_in_a_pipeline():
    labels = np.repeat([0, 1, 2], 40)
    rows = np.random.default_rng(0).normal(size=(120, 2)) + 10 * np.array([[0, 0], [1, 0], [0, 1]])[labels]
    estimator = torchbnp.MixtureEstimator(chains=2, warmup=100, draws=100, random_state=0)
    assert adjusted_rand_score(make_pipeline(StandardScaler(), estimator).fit_predict(rows), labels) == 1
