"""`Regression` beside answers that are known in closed form or from maximum likelihood, and its refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torchbnp
from torchbnp import InputError, Regression

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUIET = {"seed": 1, "progress": False}
SHORT = QUIET | {"chains": 2, "warmup": 30, "draws": 60, "thin": 1}


@pytest.fixture(scope="module")
def frame():
    rng, rows = np.random.default_rng(3), 400
    x, arm, group = rng.normal(10, 2, rows), rng.choice(list("abc"), rows), rng.integers(0, 20, rows)
    link = 0.3 * (x - 10) + 0.6 * (arm == "b")
    years, trials = rng.uniform(0.5, 3, rows), rng.integers(1, 9, rows)
    columns = {
        "y": 5 + link + rng.normal(0, 0.7, rows),
        "count": rng.poisson(years * np.exp(link)),
        "spread": rng.poisson(np.exp(1 + link) * rng.gamma(2, 0.5, rows)),
        "hits": rng.binomial(trials, 1 / (1 + np.exp(-link))),
        "said": np.where(link + rng.logistic(size=rows) > 0, "yes", "no"),
        "rating": np.digitize(link + rng.logistic(size=rows), [-1, 0.2, 1.5]),
        "time": np.exp(link + rng.normal(0, 0.5, rows)),
    }
    made = pd.DataFrame({"x": x, "arm": arm, "group": group, "years": years, "trials": trials} | columns)
    return made.assign(seen=made["time"].clip(upper=2), died=1 * (made["time"] < 2), yes=1 * (made["said"] == "yes"))


def glm(formula, family, **given):
    return lambda rows: smf.glm(formula, rows, family=family, **{k: v(rows) for k, v in given.items()}).fit()


def ordered(link):
    return lambda rows: OrderedModel.from_formula("rating ~ x + arm", rows, distr=link).fit(method="bfgs", disp=0)


PROBIT = sm.families.Binomial(sm.families.links.Probit())
LIKELIHOODS = {
    "gaussian": ({"formula": "y ~ x + arm"}, glm("y ~ x + arm", sm.families.Gaussian())),
    "log": ({"formula": "log(time) ~ x + arm"}, glm("np.log(time) ~ x + arm", sm.families.Gaussian())),
    "poisson": (
        {"formula": "count ~ x + arm + offset(log(years))", "family": "poisson"},
        glm("count ~ x + arm", sm.families.Poisson(), exposure=lambda rows: rows["years"]),
    ),
    "negative binomial": (
        {"formula": "spread ~ x + arm", "family": "negative_binomial"},
        lambda rows: smf.negativebinomial("spread ~ x + arm", rows).fit(disp=0, maxiter=200),
    ),
    "words": ({"formula": "said ~ x + arm", "family": "binomial"}, glm("yes ~ x + arm", sm.families.Binomial())),
    "cbind": (
        {"formula": "cbind(hits, trials - hits) ~ x + arm", "family": "binomial", "link": "probit"},
        glm("hits + I(trials - hits) ~ x + arm", PROBIT),
    ),
    "ordinal logit": ({"formula": "rating ~ x + arm", "family": "ordinal"}, ordered("logit")),
    "ordinal probit": ({"formula": "rating ~ x + arm", "family": "ordinal", "link": "probit"}, ordered("probit")),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("case", LIKELIHOODS)
def test_each_family_agrees_with_maximum_likelihood(case, frame):
    settings, classical = LIKELIHOODS[case]
    fit, right = Regression(**settings).fit(frame, **QUIET), classical(frame)
    found = fit.fixed_effects().set_index("term").drop(index="Intercept", errors="ignore")
    assert fit.summary().converged
    assert (abs(found["mean"] - right.params[found.index]) < 0.25 * right.bse[found.index]).all()
    assert found["sd"].to_numpy() == pytest.approx(right.bse[found.index].to_numpy(), rel=0.12)
    assert fit.criteria()["lpml"] == pytest.approx(
        -right.aic / 2 - np.log(frame["time"]).sum() * (case == "log"), abs=2.5
    )


def test_counts_ratios_effects_and_tails_follow_from_the_coefficients(frame):
    fit = Regression(**LIKELIHOODS["poisson"][0]).fit(frame, **SHORT)
    beta, rows = fit.fixed_effects(draws=True), frame.head(4)
    at_a = np.exp(
        beta.sel(term="Intercept").values[..., None] + beta.sel(term="x").values[..., None] * frame["x"].values
    )
    rate_ratio = np.exp(beta.sel(term="arm[T.b]").values)
    difference = (at_a * frame["years"].values).mean(2) * (rate_ratio - 1)

    assert fit.ratios(draws=True).sel(term="arm[T.b]").values == pytest.approx(rate_ratio)
    assert fit.contrasts("arm", ["a", "b"], kind="ratio", draws=True).values[..., 0] == pytest.approx(rate_ratio)
    assert fit.contrasts("arm", ["a", "b"], draws=True).values[..., 0] == pytest.approx(difference)
    assert fit.average_effects(draws=True).sel(covariate="arm[b]").values == pytest.approx(difference)
    slope = beta.sel(term="x").values * fit.predict(frame, draws=True).values.mean(2)
    assert fit.average_effects(draws=True).sel(covariate="x").values == pytest.approx(slope, rel=1e-3)
    means = fit.predict(rows, draws=True).values
    assert fit.cdf(rows, [0], draws=True).values == pytest.approx(np.exp(-means))
    assert fit.predict(rows, kind="link", draws=True).values == pytest.approx(np.log(means))
    assert fit.predict(rows.assign(years=2 * rows["years"]), draws=True).values == pytest.approx(2 * means)


def test_censored_times_recover_the_uncensored_survival(frame):
    fit = Regression(formula="Surv(seen, died) ~ x + arm").fit(frame, **QUIET)
    slopes = fit.fixed_effects().set_index("term").loc[["x", "arm[T.b]"]]
    assert (abs(slopes["mean"] - [0.3, 0.6]) < 3 * slopes["sd"]).all()
    # Beyond the limit of 2 no time was seen. The true median is 1, and the sd of the logarithm 0.5.
    tail = fit.survival(pd.DataFrame({"x": [10.0], "arm": "a"}), [1, np.exp(1)])
    assert (abs(tail["mean"] - [0.5, 0.02275]) < 3 * tail["sd"]).all()
    assert "survival" in fit.plot()


def test_smooths_by_level_and_a_series_follow_the_truth():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(0, 6, 900), "kind": rng.choice(["wave", "line"], 900)})
    rows["year"] = rng.choice(np.delete(np.arange(1990, 2020), 7), 900)
    drift = np.sin(np.arange(30) / 3)
    rows["y"] = np.where(rows["kind"] == "wave", np.sin(2 * rows["x"]), 0.2 * rows["x"])
    rows["y"] += drift[rows["year"] - 1990] + rng.normal(0, 0.3, 900)
    fit = Regression(formula="y ~ s(x, by=kind) + ar(year)").fit(rows, **QUIET)
    for kind, truth in {"wave": lambda x: np.sin(2 * x), "line": lambda x: 0.2 * x}.items():
        curve = fit.conditional_mean("x", at={"kind": kind, "year": 1990})
        assert np.abs(curve["mean"] - truth(curve["value"])).max() < 0.25
    series = fit.series()
    assert list(series["time"]) == list(range(1990, 2020))
    assert np.corrcoef(series["mean"], drift)[0, 1] > 0.98
    spread = fit.predict(pd.DataFrame({"x": 3.0, "kind": "line", "year": [2019, 2020, 2030]}))["sd"]
    assert spread.is_monotonic_increasing
    assert fit.summary().converged and "Along x" in fit.summary().answer


def test_groups_say_whose_effects_a_row_has():
    rows = torchbnp.example_data("visits").head(200)
    fit = Regression(formula="visits ~ treatment + (1 | clinic)", family="poisson").fit(rows, **SHORT)
    asked = pd.DataFrame({"treatment": "control", "clinic": [1, 999, 1, 999]})
    link = {groups: fit.predict(asked, kind="link", groups=groups, draws=True).values for groups in ("fitted", "none")}
    assert link["none"][..., 0] == pytest.approx(fit.fixed_effects(draws=True).values[..., 0])
    own = fit.subject_effects(draws=True).values[..., 0]
    assert link["fitted"][..., 0] == pytest.approx(link["none"][..., 0] + own)
    assert (link["fitted"][..., :2] == link["fitted"][..., 2:]).all()
    assert link["fitted"][..., 1].std() > 3 * link["none"][..., 1].std()
    assert list(fit.predict(asked)["new_subject"]) == [False, True, False, True]


def test_a_double_bar_has_no_correlation(frame):
    parameters = {
        bar: " ".join(Regression(formula=f"y ~ x + (x {bar} group)").fit(frame, **SHORT).estimates()["parameter"])
        for bar in ("|", "||")
    }
    assert "correlation" in parameters["|"] and "correlation" not in parameters["||"]
    assert parameters["|"].count("effect_sd") == parameters["||"].count("effect_sd") == 2


def changed(column, value):
    return lambda rows: rows.assign(**{column: rows[column].astype(float).where(rows.index != 7, value)})


@pytest.mark.parametrize(
    ("formula", "family", "change", "message"),
    [
        ("count ~ x", "poisson", changed("count", -1), "count.*-1"),
        ("count ~ x", "negative_binomial", changed("count", 1.5), r"count.*1\.5"),
        ("cbind(hits, trials - hits) ~ x", "binomial", changed("hits", 20), "more successes than trials"),
        ("count ~ offset(log(years))", "poisson", changed("years", np.nan), "the offset needs it"),
        ("count ~ offset(log(years))", "poisson", changed("years", 0), r"offset\(log\(years\)\)"),
        ("count ~ offset(log(exposure))", "poisson", None, "exposure"),
        ("y ~ s(x)", "gaussian", lambda rows: rows.assign(x=rows.index % 3), "at least 4 distinct values"),
        ("y ~ s(arm)", "gaussian", None, r"s\(arm\)"),
        ("y ~ x:s(years)", "gaussian", None, "can only be added"),
        ("y ~ ar(x)", "gaussian", None, "evenly spaced"),
        ("log(count) ~ x", "gaussian", None, r"cannot go into log\(count\)"),
        ("log(count) ~ x", "poisson", None, "has its own link"),
        ("hits ~ x", "binomial", None, "write cbind"),
        ("Surv(seen, rating) ~ x", "gaussian", None, "1 for an event"),
        ("x + arm", "gaussian", None, "should have a response"),
    ],
)
def test_bad_input_is_named(formula, family, change, message, frame):
    with pytest.raises(InputError, match=message):
        Regression(formula=formula, family=family).fit(change(frame) if change else frame, **SHORT)


def test_bad_questions_are_named(frame):
    fit = Regression(formula="y ~ x + arm").fit(frame, **SHORT)
    for ask, message in [
        (lambda: fit.contrasts("arm", ["a", "z"]), "no level 'z'"),
        (lambda: fit.contrasts("arm", reference="z"), "no level 'z'"),
        (lambda: fit.contrasts("x"), "give the values to compare"),
        (lambda: fit.conditional_mean("age"), "not a covariate"),
        (lambda: fit.predict(frame, kind="means"), "kind should be"),
        (lambda: fit.predict(frame, groups="all"), "groups should be"),
        (lambda: fit.predict(frame, kind="probability"), "probabilit"),
        (fit.ratios, "only a logit or log link"),
    ]:
        with pytest.raises(InputError, match=message):
            ask()
