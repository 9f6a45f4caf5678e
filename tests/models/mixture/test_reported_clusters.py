"""Labels for any number of rows, the verdict on the partition, and whole profiles."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import torchbnp
from torchbnp.models.mixture import clustering

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT = {"chains": 3, "warmup": 150, "draws": 60, "thin": 1, "progress": False}


def three_clusters(rows):
    rng = np.random.default_rng(0)
    truth = rng.choice(3, rows, p=[0.5, 0.3, 0.2])
    colour = np.where(rng.random(rows) < np.array([0.9, 0.5, 0.1])[truth], "red", rng.choice(["blue", "green"], rows))
    return pd.DataFrame({"x": 12 * truth + rng.normal(size=rows), "colour": colour}), truth


def test_rows_beyond_those_searched_get_their_clusters(monkeypatch):
    monkeypatch.setattr(clustering, "MOST_SEARCHED", 100)
    frame, truth = three_clusters(900)
    fit = torchbnp.Mixture(columns=["x"]).fit(frame, **SHORT)
    assert list(fit.partition()) == list(truth + 1)
    assert fit.partition_agreement()["agrees"].all()
    assert "has 3 clusters" in fit.summary().answer and "The chains agree" in fit.summary().answer


def test_a_fit_that_keeps_no_labels_gives_them():
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 2, 20_001)
    rows = rng.normal(size=(20_001, 10)) + 4 * truth[:, None]
    estimator = torchbnp.MixtureEstimator(chains=2, warmup=100, draws=10, thin=1).fit(rows)
    assert "labels" not in estimator.fit_.posterior
    assert adjusted_rand_score(truth, estimator.labels_) > 0.99
    assert (estimator.predict_proba(rows[:50]).argmax(1) == estimator.labels_[:50]).all()


def test_profiles_have_every_level_and_the_sampling_error():
    frame, truth = three_clusters(600)
    fit = torchbnp.Mixture(columns={"x": "continuous", "colour": "nominal"}).fit(frame, **SHORT | {"draws": 150})
    table = fit.cluster_summaries().set_index(["cluster", "variable"]).loc[1]
    own = frame[truth == 0]
    shares = table.loc["colour"].set_index("level")
    assert shares["observed"].to_dict() == pytest.approx(own["colour"].value_counts(normalize=True).to_dict(), abs=0.01)
    assert shares.loc["red", "sd"] == pytest.approx(np.sqrt(0.09 / len(own)), rel=0.3)
    assert table.loc["x", "sd"] == pytest.approx(own["x"].sem(), rel=0.3)
    profile = fit.cluster_profiles().set_index(["cluster", "variable"]).loc[1]
    assert all(level in profile.loc["colour", "levels"] for level in ("red", "green", "blue"))
    assert profile.loc["x", "lower"] < own["x"].mean() < profile.loc["x", "upper"]


def test_chains_that_disagree_on_the_partition_are_reported():
    frame, truth = three_clusters(300)
    fit = torchbnp.Mixture(columns=["x"]).fit(frame, **SHORT)
    fit.posterior["labels"].values[0] = np.minimum(truth, 1)
    planted = type(fit)(fit.problem, fit.posterior, fit.sample_stats)
    assert list(planted.partition_agreement()["agrees"]) == [False, True, True]
    assert any("UNSETTLED PARTITION" in warning for warning in planted.summary().warnings)
    assert "do not agree" in planted.summary().answer
