"""Adaptive truncation from a start that is far too short, against a long fixed one."""

import numpy as np
import pandas as pd
import pytest

import torchbnp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

SAMPLER = {"chains": 100, "warmup": 60, "draws": 10, "thin": 4, "progress": False}
LAW = {"kind": "dirichlet", "concentration": 1.5, "scale": 1}


def mixed(truncation):
    rng, subject = np.random.default_rng(0), np.arange(30) // 3
    frame = pd.DataFrame({"id": subject, "y": rng.normal(4 * (subject % 5), 0.3)})
    return torchbnp.LinearMixedModel(response="y", subject="id", effects=LAW, truncation=truncation), frame


def trend(truncation):
    frame = pd.DataFrame({"t": range(14), "y": np.random.default_rng(0).normal(np.arange(14) // 5, 0.5)})
    laws = {"increments": LAW | {"scale": 0.3}, "stationary": LAW}
    return torchbnp.TrendModel(time="t", response="y", truncation=truncation, **laws), frame


@pytest.mark.parametrize("case", [mixed, trend])
def test_they_agree(case):
    def estimates(truncation, **options):
        model, frame = case(truncation)
        return model.fit(frame, **SAMPLER, **options).estimates().set_index("parameter")

    def errors_apart(first, second):
        names = [name for name in first.index if name.startswith(("clusters", "smoothness"))]
        return ((first["mean"] - second["mean"]) / np.hypot(first["mcse"], second["mcse"]))[names].abs().max()

    long = estimates(25)
    assert errors_apart(estimates(2, adaptive=True), long) < 4
    assert errors_apart(estimates(2), long) > 10
