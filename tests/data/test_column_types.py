"""A new type of column is one file. This adds a log-normal one, and holds it to a fit of the logarithms."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from torchbnp.data.reading.column_types import ColumnType, column_classes
from torchbnp.data.structures import types
from torchbnp.data.structures.columns import Column

POSITIVE = '''
"""Amounts above zero, whose logarithm is the latent value."""

import numpy as np

from torchbnp.data.structures.numeric_column import NumericColumn


class Positive(NumericColumn):
    latent_prefix = "log "

    def to_latent(self, exact):
        return np.log(exact)

    def from_latent(self, latent):
        return np.exp(latent)

    def latent_slope(self, exact):
        return 1 / exact
'''
SHORT = {"chains": 2, "warmup": 20, "draws": 30, "thin": 1, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def with_the_new_file(tmp_path, monkeypatch):
    (tmp_path / "types").mkdir()
    (tmp_path / "types" / "positive.py").write_text(POSITIVE)
    with monkeypatch.context() as patch:
        patch.setattr(types, "__path__", [*types.__path__, str(tmp_path / "types")])
        column_classes.cache_clear()
        yield
    column_classes.cache_clear()


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=120)
    return pd.DataFrame({"x": x, "amount": np.exp(1 + 0.5 * x + 0.3 * rng.normal(size=120))})


def test_without_its_file_the_type_is_unknown():
    with pytest.raises(torchbnp.InputError, match="'years', 'binary', 'ordinal', 'count' or 'nominal', got"):
        torchbnp.Mixture(columns={"amount": "positive"})


def test_one_file_adds_a_type(with_the_new_file, frame, tmp_path):
    fit = torchbnp.Mixture(columns={"x": "continuous", "amount": "positive"}, response="amount").fit(frame, **SHORT)
    logs = torchbnp.Mixture(columns=["x", "amount"]).fit(frame.assign(amount=np.log(frame["amount"])), **SHORT)

    amounts = np.array([1.0, 3.0, 6.0])
    of_logs = logs.density("amount", values=np.log(amounts))["mean"]
    np.testing.assert_allclose(fit.density("amount", values=amounts)["mean"], of_logs / amounts, rtol=1e-6)
    assert fit.criteria()["lpml"] == pytest.approx(logs.criteria()["lpml"] - np.log(frame["amount"]).sum())
    np.testing.assert_allclose(
        np.log(fit.quantiles("amount", [0.5])["lower"]), logs.quantiles("amount", [0.5])["lower"], 1e-3
    )
    mean = fit.conditional_mean("amount", "x", values=[0.0]).iloc[0]
    assert mean["lower"] < np.exp(1 + 0.3**2 / 2) < mean["upper"] < 3.5
    assert (fit.sample_predictive(500)["amount"] > 0).all()

    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(torchbnp.load(tmp_path / "fit.nc").density("amount"), fit.density("amount"))
    assert "for log amount" in fit.report(tmp_path / "report.html").read_text()


def test_the_new_type_refuses_what_it_cannot_hold(with_the_new_file, frame):
    with pytest.raises(torchbnp.InputError, match="'resolution' applies to continuous columns"):
        torchbnp.Mixture(columns={"amount": {"type": "positive", "resolution": 1}})
    frame.loc[4, "amount"] = -2.0
    with pytest.raises(torchbnp.InputError, match="is not a value that a positive column can have"):
        torchbnp.Mixture(columns={"amount": "positive"}).fit(frame, **SHORT)


def test_a_mean_by_quadrature_is_the_log_normal_one(with_the_new_file):
    mixture = torch.tensor([[[0.3], [0.7]], [[-1.0], [0.5]], [[0.2], [1.5]]], dtype=torch.float64)
    new, age = (Column("y", ColumnType(type=name), 1.0, 0.8) for name in ("positive", "years"))
    torch.testing.assert_close(*(column.mixture_mean(mixture[0].log(), *mixture[1:]) for column in (new, age)))
