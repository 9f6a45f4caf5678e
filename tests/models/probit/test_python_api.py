from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import minimize_scalar
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torchbnp
from torchbnp.__main__ import main
from torchbnp.data.reading.table import Table
from torchbnp.modelling.problem import bind

pytestmark = [pytest.mark.filterwarnings("ignore:NOT CONVERGED"), pytest.mark.filterwarnings("ignore:The truncation")]

SHORT = {"chains": 2, "warmup": 50, "draws": 150, "thin": 1, "progress": False}
LEVELS = ["low", "mid", "high", "top"]


def simulated(rows=500):
    rng = np.random.default_rng(0)
    x, group = rng.normal(50, 10, rows), rng.choice(["a", "b", "c"], rows)
    z = rng.multivariate_normal([0, 0, 0], 0.5 + 0.5 * np.eye(3), rows) + (0.05 * (x - 50) + (group == "b"))[:, None]
    grade = np.array(LEVELS)[np.digitize(z[:, 0], [-0.5, 0.2, 1.5])]
    return pd.DataFrame({"x": x, "group": group, "grade": grade, "yes": 1 * (z[:, 1] > 0), "size": 30 + 4 * z[:, 2]})


FRAME = simulated()
SLOPES = smf.ols("size ~ x + group", FRAME).fit().params[["x", "group[T.b]", "group[T.c]"]].to_numpy()
OUTCOMES = {"grade": {"levels": LEVELS}, "yes": {}, "size": {"type": "continuous"}}


def model(outcomes=OUTCOMES, formula="x + group", **settings):
    return torchbnp.ProbitRegression(outcomes=outcomes, formula=formula, **settings)


@pytest.fixture(scope="module")
def fit():
    return model().fit(FRAME.mask(np.eye(500, 5, 2, dtype=bool)), **SHORT)


def classical_correlations():
    """By maximum likelihood, given each outcome's own regression. The truth is 0.5, but this sample's first is 0.63."""
    terms = pd.get_dummies(FRAME[["x", "group"]], drop_first=True, dtype=float) - [50, 0, 0]
    bounds = []
    for codes in (FRAME["grade"].map(LEVELS.index), FRAME["yes"]):
        found = OrderedModel(codes, terms).fit(method="bfgs", disp=0)
        cuts = found.model.transform_threshold_params(found.params).clip(-9, 9)
        bounds.append(cuts[np.c_[codes, codes + 1]] - found.predict(which="linpred")[:, None])
    size = smf.ols("size ~ x + group", FRAME).fit().resid_pearson

    def polychoric(r):
        (low, high), normal = np.stack(bounds, 2).swapaxes(0, 1), stats.multivariate_normal(cov=[[1, r], [r, 1]])
        return normal.cdf(high, lower_limit=low)

    def polyserial(ends, r):
        return np.diff(stats.norm.cdf(ends, r * size[:, None], np.sqrt(1 - r**2)))

    masses = [polychoric, *(partial(polyserial, ends) for ends in bounds)]
    return [minimize_scalar(lambda r, of=of: -np.log(of(r)).sum(), bounds=(0, 0.8)).x for of in masses]


def test_mixed_outcomes_give_their_correlations_and_slopes(fit):
    assert fit.correlations()["mean"].to_numpy() == pytest.approx(5 * classical_correlations(), abs=0.02)
    effects = fit.average_effects().query("response == 'size'")
    assert effects["covariate"].tolist() == ["x", "group[b]", "group[c]"]
    assert (effects["mean"] - SLOPES).abs().lt(0.3 * effects["sd"]).all()


def test_cells_sum_to_one_and_give_the_expected_level(fit):
    new = pd.DataFrame({"x": [40], "group": ["B "]})
    cells = fit.cell_probabilities(new)
    assert cells["mean"].sum() == pytest.approx(1)
    expected = cells["mean"] @ (cells["grade_level"].map(LEVELS.index) + 1)
    assert fit.expected_responses(new)["mean"][0] == pytest.approx(expected)
    with pytest.raises(torchbnp.InputError, match="group"):
        fit.cell_probabilities(new.assign(group="z"))


def test_the_jeffreys_prior_agrees_with_least_squares():
    found = model({"size": {"type": "continuous"}}, priors="jeffreys").fit(FRAME, **SHORT).coefficients()
    exact = smf.ols("size ~ x + group", FRAME).fit()
    errors = exact.bse[found["term"]].to_numpy()
    assert (found["mean"] - exact.params[found["term"]].to_numpy()).abs().lt(0.25 * errors).all()
    assert found["sd"].to_numpy() == pytest.approx(errors, rel=0.15)


def test_one_ordinal_outcome_agrees_with_maximum_likelihood():
    found = model({"grade": {"levels": LEVELS}}, "x", priors="jeffreys").fit(FRAME, **SHORT)
    exact = OrderedModel(FRAME["grade"].map(LEVELS.index), FRAME[["x"]]).fit(method="bfgs", disp=False)
    cells = found.cell_probabilities(pd.DataFrame({"x": [55]}))["mean"].to_numpy()
    assert cells == pytest.approx(exact.predict(np.array([[55]]))[0], abs=0.01)
    assert found.criteria()["lpml"] == pytest.approx(exact.llf - 4, abs=1)


def test_a_count_column_gives_the_fit_of_its_expanded_rows():
    table = FRAME.groupby(["group", "yes"]).size().reset_index(name="n")
    counted = model(["yes"], "group", count="n").fit(table, **SHORT)
    expanded = model(["yes"], "group").fit(table.loc[table.index.repeat(table["n"])], **SHORT)
    pd.testing.assert_frame_equal(counted.estimates(), expanded.estimates())
    assert counted.criteria() == pytest.approx(expanded.criteria())


@pytest.mark.parametrize(("weights", "adaptive"), [("dirichlet", {"tolerance": 0.01}), ("inverse_gaussian", False)])
def test_other_weights_and_adaptive_truncation(weights, adaptive):
    mixture = model({"size": {"type": "continuous"}}, "bs(x, df=4) + group", weights=weights, truncation=6)
    effects = mixture.fit(FRAME, adaptive=adaptive, **SHORT).average_effects().set_index("covariate")["mean"]
    assert effects[["x", "group[b]"]].to_numpy() == pytest.approx(SLOPES[:2], rel=0.1)


def test_weights_are_ordered():
    weights = model(weights="dirichlet", truncation=4).fit(FRAME, **SHORT).posterior["log_weights"]
    assert (weights.diff("component") <= 0).all()


@pytest.mark.parametrize(
    ("outcomes", "formula", "message"),
    [
        ({"grade": {"levels": [*LEVELS, "never"]}}, "x", "Level never of 'grade' never occurs"),
        (["big"], "x + group", "'big' are separated by 'x'"),
    ],
)
def test_a_weak_spot_fits_with_a_warning_but_not_under_jeffreys(outcomes, formula, message):
    frame = FRAME.assign(big=1 * (FRAME["x"] > 50))
    with pytest.warns(UserWarning, match=message):
        assert np.isfinite(model(outcomes, formula).fit(frame, **SHORT).criteria()["lpml"])
    with pytest.raises(torchbnp.InputError, match=message):
        model(outcomes, formula, priors="jeffreys").fit(frame, **SHORT)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + twice", "'x' and 'twice' are collinear"),
        ("x + grop", "group"),
        ("x + yes", "'yes' is an outcome"),
        ("0 + x", "needs its intercept"),
        ("yes ~ x ~ group", "right-hand side"),
        ("print(x)", "not allowed"),
        ("log(x - 50)", "log"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(torchbnp.InputError, match=message):
        bind(model(["yes"], formula), Table.of(FRAME.assign(twice=2 * FRAME["x"])))


def test_saved_fits_are_compared(fit, tmp_path, capsys):
    worse = model(formula="1").fit(FRAME.mask(np.eye(500, 5, 2, dtype=bool)), **SHORT)
    table = torchbnp.compare({"none": worse, "full": fit})
    assert table["run"].tolist() == ["full", "none"]
    assert table["difference"][1] == pytest.approx(worse.criteria()["lpml"] - fit.criteria()["lpml"])

    files = [str(tmp_path / name) for name in ("none.nc", "full.nc", "table.csv")]
    worse.save(files[0])
    fit.save(files[1])
    assert main(["compare", *files[:2], "--out", files[2]]) == 0
    assert pd.read_csv(files[2])["lpml"].to_numpy() == pytest.approx(table["lpml"].to_numpy())
    model(["yes"]).fit(FRAME, **SHORT).save(files[0])
    assert main(["compare", *files[:2]]) == 2
    assert "cannot compare" in capsys.readouterr().err


def test_compare_serves_other_models():
    mixture = torchbnp.Mixture(columns=["size"]).fit(FRAME, **SHORT)
    normal = model({"size": {"type": "continuous"}}, "1").fit(FRAME, **SHORT)
    assert -4 < torchbnp.compare(mixture, normal)["difference"][1] < 0
