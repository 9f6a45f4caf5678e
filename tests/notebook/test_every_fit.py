"""What every fit offers in a notebook, on short runs of the examples."""

import re

import arviz
import numpy as np
import pytest
from matplotlib.figure import Figure

import torchbnp
from tests.runs import ROOT
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning", "ignore::RuntimeWarning")

SHORT = {"chains": 2, "warmup": 5, "draws": 20, "thin": 1, "progress": False}
EXAMPLES = [
    "lakes", "mixed_types", "grouped_mixture", "dependent_weights", "constrained", "cholesterol", "nested_mixed",
    "ordinal_mixed", "nile", "regimes", "hearing", "drinking", "drinking_parametric", "rockfish", "trawl_survey",
    "visits",
]  # fmt: skip


def example(name):
    if name == "constrained":
        return torchbnp.MeanConstrainedMixture(columns=["velocity"]), torchbnp.example_data("galaxy")
    experiment = load_experiment(ROOT / "experiments" / f"{name}.yaml")
    frame = experiment.data.path or load_table(experiment).frame
    return experiment.model, frame.iloc[::10] if name in ("rockfish", "trawl_survey") else frame


def new_rows(name, data):
    rows = (load_table(load_experiment(ROOT / "experiments/lakes.yaml")).frame if name == "lakes" else data).tail(3)
    return rows.assign(time=rows["time"] + 3) if name == "regimes" else rows


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_fit_shows_itself_predicts_goes_on_and_suits_arviz(name, tmp_path):
    model, data = example(name)
    fit = model.fit(data, **SHORT)

    summary = fit.summary()
    assert not summary.converged
    assert "not converged" in str(summary).lower() and "not converged" in fit._repr_html_().lower()
    assert summary.answer
    assert isinstance(fit.plot("traces"), Figure)
    with pytest.raises(torchbnp.InputError, match="traces"):
        fit.plot("trace")

    page = fit.report(tmp_path / "report.html").read_text()
    headings = re.findall(r"<h2[^>]*>(.*?)</h2>", page)
    assert headings[:3] == ["Answer", "Data", "Methods"]
    assert f"torchbnp {torchbnp.__version__}" in page

    rows = new_rows(name, data)
    predicted = fit.predict(rows)
    assert set(predicted["row"]) == set(rows.index)
    assert (predicted["lower"] <= predicted["upper"]).all()

    longer = fit.extend(10, progress=False)
    at_once = model.fit(data, **SHORT | {"draws": 30})
    assert longer.posterior.equals(at_once.posterior)
    assert fit.posterior.sizes["draw"] == 20

    converted = fit.to_arviz()
    groups = {group.strip("/") for group in (converted.groups() if callable(converted.groups) else converted.groups)}
    assert groups >= {"log_likelihood", "posterior_predictive", "observed_data", "prior"}
    loo = arviz.loo(converted, pointwise=True)
    terms = fit.pointwise()
    assert np.size(loo.pareto_k) == terms.get("count", terms["row"] * 0 + 1).sum()
    if arviz.__version__.startswith("0."):
        assert np.size(arviz.plot_ppc(converted, num_pp_samples=5)) >= 1
