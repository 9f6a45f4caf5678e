"""Results that users join to their own data."""

import pandas as pd
import pytest

import torchbnp
from tests.inputs import case_frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"chains": 2, "warmup": 30, "draws": 30, "thin": 1, "progress": False}

FRAME = case_frame("partition_index")
FRAME = FRAME.assign(t=FRAME.index, id=FRAME.index // 4, x=FRAME.index % 4, year=2000 + FRAME.index % 2)
INDEXED = {
    "shuffled": FRAME.sample(frac=1, random_state=0),
    "filtered": FRAME.iloc[20:],
    "named": FRAME.set_axis([f"fish {row}" for row in range(len(FRAME))]),
}


@pytest.mark.parametrize("frame", INDEXED.values(), ids=INDEXED)
def test_a_partition_aligns_with_its_frame_before_and_after_saving(frame, tmp_path):
    fit = torchbnp.Mixture(columns=["y"]).fit(frame, **SHORT)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, torchbnp.load(tmp_path / "fit.nc")):
        joined = frame.assign(cluster=each.partition())
        assert joined.groupby("cluster", dropna=False)["group"].nunique().tolist() == [1, 1]
    assert fit.cluster_probabilities(frame.tail(2)).index.equals(frame.index[-2:])


@pytest.mark.parametrize(
    "model",
    [
        torchbnp.Mixture(columns=["y"]),
        torchbnp.MeanConstrainedMixture(columns=["y"]),
        torchbnp.ProbitRegression(outcomes=["group"], formula="x"),
        torchbnp.LinearMixedModel(response="y", subject="id"),
        torchbnp.TrendModel(time="t", response="y", truncation=4),
        torchbnp.MarkovSwitchingRegression(time="t", response="y"),
        torchbnp.HierarchicalCurves(response="y", subject="id", position="x"),
    ],
    ids=lambda model: model.kind,
)
def test_pointwise_terms_carry_the_frames_index(model):
    frame = INDEXED["named"].sample(frac=1, random_state=0)
    table = model.fit(frame, **SHORT | {"warmup": 2}).pointwise()
    assert len(table) == len(frame)
    assert table.index.equals(pd.Index(frame.index[table["row"]]))


def test_estimates_on_the_standard_scale_are_marked():
    scales = torchbnp.Mixture(columns=["y"]).fit(FRAME, **SHORT).estimates().set_index("parameter")["scale"]
    assert scales[["clusters", "base_mean[y]"]].tolist() == ["natural", "standardised"]
