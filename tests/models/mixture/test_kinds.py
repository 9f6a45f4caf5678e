"""Finite mixtures, ε-Dirichlet weights, discrete columns and groups: joint-distribution tests and exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchbnp
from tests.geweke import plant
from tests.partitions import all_partitions, frequencies
from torchbnp.components.discrete import DiscreteColumns
from torchbnp.components.grouped_kernel import GroupedKernel
from torchbnp.distributions import draws
from torchbnp.distributions.settings import GammaPrior
from torchbnp.models.mixture import passes as finite_sweep
from torchbnp.models.mixture.featured import Featured
from torchbnp.models.mixture.ops.featured import reference as featured
from torchbnp.models.mixture.ops.passes import reference as passes
from torchbnp.models.mixture.ops.passes.base import BasePrior
from torchbnp.models.mixture.passes import FiniteKernel
from torchbnp.ops.rows.labels import sum_by_label
from torchbnp.testing import compare_draws, joint_distribution_test
from torchbnp.weights.random_size import EpsilonSticks, FiniteMixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = pd.DataFrame(
    {
        "x": [-2.1, -1.7, 0.2, 2.4, 5.0, 0.7, 1.1, None],
        "n": [0, 1, None, 9, 12, 2, 0, 3],
        "kind": ["a", "a", "b", None, "c", "b", "a", "c"],
        "grade": [1, 2, 3, 1, 2, 3, 1, 2],
        "yes": [0, 1, 1, 0, 0, 1, 0, 1],
        "site": list("ppqqprrr"),
    }
)
FIXED = {
    "base": "conjugate",
    "mean": {"x": 0},
    "shrinkage": 0.02,
    "df": 6,
    "variance": {"x": 0.2},
    "hyperpriors": False,
}
GAMMA = {"prior": "gamma", "shape": 2, "rate": 1}
TYPES = {"x": "continuous", "n": "count", "kind": "nominal", "grade": "ordinal"}
MODELS = {
    "finite": {"columns": ["x"], "weights": {"kind": "finite_mixture", "rate": GAMMA, "concentration": GAMMA}},
    "epsilon": {"columns": ["x"], "weights": {"epsilon": 0.1}, "truncation": 8},
    "mixed types": {"columns": TYPES},
    "discrete alone": {"columns": {"n": "count", "kind": "nominal"}},
    "groups": {"columns": ["x"], "group": "site", "group_concentration": GAMMA},
    "finite passes": {"columns": ["x"], "weights": {"kind": "finite_mixture", "rate": GAMMA}},
    "finite splits": {"columns": {"x": "continuous", "grade": "ordinal"}, "weights": "finite_mixture"},
    "groups and types": {"columns": TYPES | {"yes": "ordinal"}, "group": "site", "truncation_method": "stick_breaking"},
    "many rejections": {"columns": ["x"], "group": "site", "weights": {"concentration": GAMMA | {"rate": 0.02}}},
    "plain groups": {"columns": ["x"], "group": "site", "group_concentration": GAMMA, "weights": "geometric"},
    "everything": {"columns": TYPES, "group": "site", "weights": "finite_mixture"},
}
LENGTHS = {"chains": 400, "warmup": 150, "draws": 100, "thin": 2, "progress": False}


def lengths_for(name):
    return {"chains": 5000 if name == "discrete alone" else 2000, "rounds": 8}


def joint_test(name, **lengths):
    return joint_distribution_test(torchbnp.Mixture(**{"truncation": 5} | MODELS[name]), ROWS, **lengths)


@pytest.fixture
def two_passes(monkeypatch):
    monkeypatch.setattr(Featured, "passes", lambda *_: 2)
    monkeypatch.setattr(FiniteKernel, "passes", lambda *_: 2)


@pytest.mark.usefixtures("two_passes")
@pytest.mark.parametrize("name", MODELS)
def test_the_sweep_keeps_the_joint_distribution(name, bodies):
    assert (result := joint_test(name, **lengths_for(name))), result


@pytest.mark.parametrize(
    ("model", "owner", "name", "right", "wrong"),
    [
        ("finite", FiniteMixture, "_log_sizes", "(size - clusters + 1)", "(size - clusters + 2)"),
        ("finite", FiniteMixture, "for_passes", "self._log_of_size(state.parameters, counts)", "0 * counts"),
        ("discrete alone", DiscreteColumns, "draw_log_size", "second.log() + ", ""),
        ("discrete alone", DiscreteColumns, "draw_atoms", "weights + levels", "weights + levels / 2"),
        ("plain groups", GroupedKernel, "draw_tables", "(shape + earlier)", "(shape + earlier + 1)"),
        ("plain groups", GroupedKernel, "_log_seatings", "tables * ", "(tables - 1) * "),
    ],
)
def test_a_planted_error_fails(monkeypatch, model, owner, name, right, wrong):
    plant(monkeypatch, owner, name, right, wrong)
    assert not joint_test(model, **lengths_for(model))


@pytest.mark.usefixtures("two_passes", "references")
@pytest.mark.parametrize(
    ("model", "owner", "name", "right", "wrong"),
    [
        ("groups", featured, "draw_tables", "(shape + earlier)", "(shape + earlier + 1)"),
        ("groups", featured, "walk_concentration", "(shape + tables)", "(shape + tables - 1)"),
        ("many rejections", featured, "draw_rejections", "log_gamma(tables, stream)", "log_gamma(3 * tables, stream)"),
        ("groups", featured, "draw_slopes", "concentration[:, None] * log", "2 * concentration[:, None] * log"),
        ("mixed types", featured, "draw_slopes", "scales * sums", "scales * sums / 2"),
        ("finite passes", BasePrior, "draw", "counts.clamp(max=1)", "0 * counts"),
        ("finite passes", finite_sweep, "_in_order", "select_atoms(state.atoms, order)", "state.atoms"),
        ("finite passes", passes, "draw_rate", "(prior[1] + 1)", "(prior[1] + 1.5)"),
        ("finite passes", passes, "draw_rate", ".log() < log_ratio", ".log() < 0 * log_ratio"),
    ],
)
def test_an_error_planted_in_the_passes_fails(monkeypatch, model, owner, name, right, wrong):
    plant(monkeypatch, owner, name, right, wrong)
    assert not joint_test(model, chains=2000, rounds=8)


@pytest.mark.parametrize("doubled", [None, "old_stick"])
def test_the_epsilon_sticks_alone(monkeypatch, rng, doubled):
    """The new stick's term hardly bears on the stationary distribution: it counts when the last component stays so."""
    if doubled:
        plant(monkeypatch, EpsilonSticks, "_propose", f"counts) * {doubled}", f"counts) * 2 * {doubled}")
    weights = EpsilonSticks({"concentration": GammaPrior(shape=2, rate=1), "discount": 0.0}, 6, False, 0.1)

    def with_counts(state):
        return state, sum_by_label(1.0, draws.categorical(state.log_masses, 20, rng), 6)

    def statistics(state, counts):
        return weights.record(state, counts) | {"edge": state.edge, "fit": (counts * state.log_masses).nansum(1)}

    state, counts = with_counts(weights.sample_prior(20_000, rng))
    for _ in range(30):
        state, order, _ = weights.update(state, counts, rng)
        counts = counts.gather(1, order)
    result = compare_draws(statistics(state, counts), statistics(*with_counts(weights.sample_prior(40_000, rng))))
    assert bool(result) == (doubled is None), result


def normal_marginal(rows):
    return stats.multivariate_t(np.zeros(len(rows)), 0.8 / 6 * (np.eye(len(rows)) + 50), 6).pdf(rows["x"])


def likelihoods(marginal):
    return np.array([np.prod([marginal(ROWS[:5][p == k]) for k in set(p)], 0) for p in all_partitions()])


def assert_partitions(fit, unnormalised):
    found = frequencies(fit.posterior["labels"].to_numpy().reshape(-1, 5))
    np.testing.assert_allclose(found, unnormalised / unnormalised.sum(), atol=0.015)


def simulated_partitions(weights, rng):
    """weights: (simulation, row, component)."""
    return frequencies((weights.cumsum(2) < rng.random((len(weights), 5, 1))).sum(2))


def test_a_finite_mixture_against_miller_and_harrisons_sums():
    size = np.arange(1, 26)
    joint = [
        stats.poisson.pmf(size - 1, 2)
        * special.perm(size, p.max() + 1)
        / special.poch(size, 5)
        * special.factorial(np.bincount(p)).prod()
        for p in all_partitions()
    ] * likelihoods(normal_marginal)[:, None]
    model = torchbnp.Mixture(columns="x", weights={"kind": "finite_mixture", "rate": 2}, component=FIXED)
    fit = model.fit(ROWS[:5], **LENGTHS | {"chains": 200})
    assert_partitions(fit, joint.sum(1))
    table = fit.component_counts()
    np.testing.assert_allclose(table["probability"], joint.sum(0)[table["components"] - 1] / joint.sum(), atol=0.015)
    assert fit.model_warnings() == []


def test_epsilon_weights_against_their_simulated_prior():
    rng = np.random.default_rng(0)
    left = np.cumprod(np.c_[np.ones(200_000), rng.beta(1, 1, (200_000, 24))], 1)
    left[:, 1:] *= left[:, :-1] >= 0.1
    prior = simulated_partitions(-np.diff(left, axis=1, append=0)[:, None], rng)
    model = torchbnp.Mixture(columns="x", weights={"concentration": 1, "epsilon": 0.1}, component=FIXED)
    assert_partitions(model.fit(ROWS[:5], **LENGTHS), prior * likelihoods(normal_marginal))


def test_groups_against_their_simulated_prior():
    rng = np.random.default_rng(0)
    common = -np.diff(np.cumprod(np.c_[np.ones(100_000), rng.beta(1, 1, (100_000, 19))], 1), axis=1, append=0)
    gammas = rng.gamma(3 * common[:, None].repeat(2, 1)) + 1e-300
    prior = simulated_partitions((gammas / gammas.sum(2, keepdims=True))[:, [0, 0, 1, 1, 0]], rng)
    model = torchbnp.Mixture(
        columns="x", weights={"concentration": 1}, component=FIXED, group="site", group_concentration=3
    )
    assert_partitions(model.fit(ROWS[:5], **LENGTHS), prior * likelihoods(normal_marginal))


def test_discrete_columns_against_all_partitions():
    log_size = np.linspace(-6, 10, 200)
    size, second = np.exp(log_size), 1 + np.exp(log_size) / ROWS["n"][:5].mean()

    def marginal(rows):
        counts, levels = rows["n"].dropna().to_numpy(), rows["kind"].value_counts().to_numpy()
        each = (
            special.poch(size, counts[:, None]).prod(0)
            * second
            * special.beta(1 + counts.sum(), second + size * len(counts))
        )
        return each * special.poch(2 / 3, levels).prod() / special.poch(2, levels.sum())

    prior = np.array([special.gamma(np.bincount(p)).prod() for p in all_partitions()])
    joint = prior[:, None] * likelihoods(marginal) * stats.norm.pdf(log_size, 2, 2)
    fit = torchbnp.Mixture(columns={"n": "count", "kind": "nominal"}, weights={"concentration": 1}).fit(
        ROWS[:5], **LENGTHS
    )
    assert_partitions(fit, joint.sum(1))
    assert float(fit.posterior["log_size"].mean()) == pytest.approx(joint.sum(0) @ log_size / joint.sum(), abs=0.08)


@pytest.fixture(scope="module")
def two_kinds():
    """SIMULATED: two clusters that differ in every column, and whose shares differ between sites."""
    rng = np.random.default_rng(0)
    site = rng.choice(["north", "south"], 400)
    second = rng.random(400) < np.where(site == "north", 0.2, 0.8)
    frame = pd.DataFrame({"site": site, "x": rng.normal(5 * second), "n": rng.poisson(2 + 6 * second).astype(float)})
    frame["kind"] = np.where(rng.random(400) < np.where(second, 0.9, 0.1), "b", rng.choice(["a", "c"], 400))
    frame = frame.mask((rng.random(frame.shape) < 0.05) & (frame.columns != "site"))
    model = torchbnp.Mixture(
        columns={"x": "continuous", "n": "count", "kind": "nominal"}, group="site", response="kind"
    )
    return frame, second, model.fit(frame, warmup=500, draws=100, thin=2, progress=False)


def test_clusters_groups_and_predictions_recover_the_truth(two_kinds):
    frame, second, fit = two_kinds
    assert pd.crosstab(fit.partition().to_numpy(), second).max().sum() > 0.96 * len(frame)
    weights = fit.group_weights().pivot(index="group", columns="cluster", values="mean")
    assert sorted(weights[1]) == pytest.approx([0.2, 0.8], abs=0.08)
    new = pd.DataFrame({"x": [0.0, 5.0]})
    assert fit.predict(new, response="n")["mean"].tolist() == pytest.approx([2, 8], rel=0.1)
    assert fit.predict(new).query("level == 'b'")["mean"].tolist() == pytest.approx([0.1, 0.9], abs=0.06)
    assert fit.predict(pd.DataFrame({"site": ["north", "south"]}), response="x")["mean"].tolist() == pytest.approx(
        [1, 4], abs=0.4
    )
    assert fit.conditional_mean("n", "x", values=[5])["mean"].tolist() == pytest.approx([8, 8], rel=0.1)
    assert fit.density("n", values=range(60)).groupby("group")["mean"].sum().tolist() == pytest.approx([1, 1], abs=0.01)
    assert fit.level_shares("kind", at={"n": 12}).query("level == 'b'")["mean"].min() > 0.8
    profiles = fit.cluster_profiles().query("cluster < 3 and variable == 'n'")
    assert sorted(profiles["mean"]) == pytest.approx([2, 8], rel=0.1)
    assert profiles["certainty"].min() > 0.9


def test_a_saved_fit_gives_the_same_results(two_kinds, tmp_path):
    frame, _, fit = two_kinds
    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    assert loaded.criteria() == fit.criteria()
    pd.testing.assert_frame_equal(loaded.cluster_probabilities(frame.head()), fit.cluster_probabilities(frame.head()))
    assert set(loaded.sample_predictive(50)["kind"]) == {"a", "b", "c"}


@pytest.mark.parametrize("new", [{"kind": ["z"]}, {"x": [0], "site": ["east"]}])
def test_an_unseen_level_is_refused(two_kinds, new):
    with pytest.raises(torchbnp.InputError, match="is not one of the codes"):
        two_kinds[2].predict(pd.DataFrame(new), response="n")


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({"columns": {"n": "count"}}, {"n": [0, 1, -2, 3, 4, 5, 6, 7]}, "row 2, column 'n': '-2' is not a count"),
        ({"columns": {"n": "count"}}, {"n": 1.5}, "is not a count"),
        ({"columns": {"n": "count"}}, {"n": 0}, "is 0 in every row"),
        ({"columns": {"kind": "nominal"}}, {"kind": "a"}, "is 'a' in every row"),
        ({"columns": "x", "group": "site"}, {"site": "p"}, "is 'p' in every row"),
        ({"columns": "x", "group": "x"}, {}, "also among the columns"),
        ({"columns": "x", "group_concentration": 2}, {}, "needs a 'group'"),
        ({"columns": "x", "weights": {"kind": "pitman_yor", "epsilon": 0.01}}, {}, "have no 'epsilon'"),
    ],
)
def test_bad_input(settings, changes, message):
    with pytest.raises(torchbnp.InputError, match=message):
        torchbnp.Mixture(**settings).fit(ROWS.assign(**changes))


@pytest.mark.parametrize(("weights", "is_offered"), [("dirichlet", True), ("finite_mixture", False)])
def test_a_short_truncation_offers_only_what_the_model_has(weights, is_offered):
    model = torchbnp.Mixture(weights=weights, truncation=2)
    fit = model.fit(torchbnp.example_data("galaxy"), warmup=20, draws=20, thin=1, progress=False)
    (warning,) = fit.model_warnings()
    assert ("sampler.adaptive" in warning) == is_offered
