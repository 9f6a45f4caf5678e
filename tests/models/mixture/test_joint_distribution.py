"""The whole sweep, for every type of component and every truncation."""

from dataclasses import replace

import pyro.distributions as dist
import pytest
import torch

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies
from tests.tiny import AGE, BINARY, CONTINUOUS, FISH, ORDINAL, observing
from torchbnp.components import bases
from torchbnp.components import mixture_kernel as kernel_module
from torchbnp.components.covariances import CovariancePrior, DiagonalCovariancePrior
from torchbnp.components.custom import CustomFamily
from torchbnp.components.mixture_kernel import MixtureKernel
from torchbnp.components.normal import NormalFamily, build_normal
from torchbnp.components.settings import Normal
from torchbnp.models.mixture.ops.passes import reference as dirichlet_passes
from torchbnp.models.mixture.passes import FusedKernel
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.weights.dirichlet_sticks import reference as dirichlet_sticks
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import METHODS, Weights
from torchbnp.weights.sticks import BetaSticks

ROWS = 7
WITH_BINARY = (AGE, BINARY, ORDINAL)


class Counts(torchbnp.Component):
    kind: str = "counts"

    def prior(self):
        return dist.Gamma(torch.tensor([2.0, 1.0]).double(), 0.5).to_event(1)

    def likelihood(self, atoms):
        return dist.Poisson(atoms).to_event(1)

    def posterior(self, values, members, atoms):
        return dist.Gamma(torch.tensor([2, 1]) + members @ values, 0.5 + members.sum(2, keepdim=True)).to_event(1)


def tiny(columns=FISH, kind="dirichlet", method="renormalised", split_merge=False, fused=None, **component):
    """`fused` holds the weights' settings for the fused kernel."""
    weights = build_weights(Weights(kind=kind, **fused or {}), method, 4, ROWS)
    if columns is None:
        return MixtureKernel(weights, CustomFamily(Counts(), torch.zeros(1, 2, ROWS).double()), ROWS)
    line, ones = torch.full((1, len(columns), ROWS), torch.inf).double(), torch.ones(len(columns)).double()
    rows = Rows.from_bounds(-line, line, torch.zeros(ROWS, dtype=torch.int64), 1)
    family = build_normal(Normal(**component), columns, 0.3 * ones, 1.2 * ones, rows)
    return (MixtureKernel if fused is None else FusedKernel)(weights, family, ROWS, split_merge=split_merge)


def statistics(kernel, state):
    record, members = kernel.record(state), state.members
    chain, own = torch.arange(len(members.labels)), members.labels[:, -1]
    named = {name: values for name, values in record.items() if values.dim() == 1}
    named |= {
        "together": own == members.labels[:, 0],
        "singletons": (members.counts == 1).sum(1),
        "largest": members.counts.amax(1),
        "own weight": record["log_weights"][chain, own],
        "own density": kernel.family.log_densities(state.atoms, members.values)[chain, own, -1],
        "log joint": kernel.log_joint(state),
    }
    vectors = {name: record[name][chain, own] for name in ("means", "covariances", "atoms") if name in record}
    vectors |= {name: record[name] for name in ("base_mean", "base_covariance", "covariance_scale") if name in record}
    vectors["values"] = members.values[..., 0]
    named |= {f"{name} {j}": entry for name, values in vectors.items() for j, entry in enumerate(values.flatten(1).T)}
    return {name: values.double().numpy().round(9) for name, values in named.items()}


def with_data(kernel, values, columns):
    return replace(kernel, family=observing(kernel.family, values, columns)) if columns else kernel


def run(columns=FISH, chains=4000, rounds=15, **settings):
    rng, kernel = torch.Generator().manual_seed(0), tiny(columns, **settings)
    state = kernel.sample_prior(chains, rng)
    for _ in range(rounds):
        state = replace(state, members=kernel.simulate_rows(state.weights, state.atoms, rng))
        state, _ = with_data(kernel, state.members.values, columns).sweep(state, rng)
    return discrepancies(statistics(kernel, state), statistics(kernel, kernel.sample_prior(4 * chains, rng)))


@pytest.mark.parametrize("hyperpriors", [True, False])
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("base", ["independent", "conjugate"])
def test_each_normal_component(base, covariance, hyperpriors):
    columns = WITH_BINARY if hyperpriors else FISH
    assert run(columns, base=base, covariance=covariance, hyperpriors=hyperpriors) == {}


@pytest.mark.parametrize("columns", [(CONTINUOUS,), None], ids=["normal", "custom"])
@pytest.mark.parametrize("method", METHODS["dirichlet"])
def test_each_truncation(method, columns):
    assert run(columns, 2500, 15, method=method) == {}


@pytest.fixture
def three_passes(monkeypatch):
    monkeypatch.setattr(FusedKernel, "passes", lambda *_: 3)


@pytest.mark.parametrize(
    ("method", "base", "learned"),
    [
        ("renormalised", "conjugate", False),
        ("stick_breaking", "independent", False),
        ("renormalised", "independent", True),
        ("stick_breaking", "conjugate", True),
    ],
)
def test_fused_passes(three_passes, method, base, learned):
    weights = {} if learned else {"concentration": 2.5}
    assert run(WITH_BINARY, rounds=8, fused=weights, method=method, base=base, hyperpriors=learned) == {}


def test_fused_passes_with_metropolis_steps(three_passes):
    concentration = {"prior": "uniform", "lower": 0.2, "upper": 4}
    assert run((CONTINUOUS,), 2000, 5, fused={"concentration": concentration}, split_merge=True) == {}


@pytest.mark.parametrize("method", ["renormalised", "stick_breaking"])
def test_the_concentration_between_single_passes(monkeypatch, method):
    monkeypatch.setattr(FusedKernel, "passes", lambda *_: 1)
    assert run((CONTINUOUS,), 10_000, 20, fused={}, method=method, hyperpriors=False) == {}


def test_a_planted_error_in_the_concentration_fails(monkeypatch):
    right = BetaSticks._draw_concentration
    monkeypatch.setattr(FusedKernel, "passes", lambda *_: 1)
    monkeypatch.setattr(BetaSticks, "_draw_concentration", lambda self, sticks, *rest: right(self, sticks + 0.3, *rest))
    assert run((CONTINUOUS,), 2000, 10, fused={}, hyperpriors=False)


def test_a_planted_error_in_the_order_fails(three_passes, monkeypatch):
    def leave_atoms_behind(*arguments, right=dirichlet_passes.draw_dirichlet_sticks):
        pieces, order = right(*arguments)
        return pieces, order.sort().values

    monkeypatch.setattr(dirichlet_passes, "draw_dirichlet_sticks", leave_atoms_behind)
    with use_kernels("reference"):
        assert run((CONTINUOUS,), 2000, 5, fused={"concentration": 2.5}, base="conjugate", hyperpriors=False)


def test_fused_passes_on_the_reference_ops_and_with_a_planted_error(three_passes, monkeypatch):
    settings = {"chains": 2000, "rounds": 5, "fused": {"concentration": 2.5}, "base": "conjugate", "hyperpriors": False}
    with use_kernels("reference"):
        assert run((CONTINUOUS,), **settings) == {}
        monkeypatch.setattr(dirichlet_sticks, "_few_rejections", lambda rejections, *_: 0 * rejections)
        assert run((CONTINUOUS,), **settings)


@pytest.mark.parametrize("base", ["independent", "conjugate"])
def test_fused_passes_make_no_host_read(three_passes, rng, base):
    kernel = tiny(fused={}, base=base)
    assert_no_host_read(with_data(kernel, kernel.sample_prior(1, rng).members.values, FISH), rng)


@pytest.fixture
def repeated_split_merge(monkeypatch):
    """Made once a sweep, the move changes so little that the Gibbs steps would hide an error in it."""
    once = NormalFamily.regroup

    def repeated(family, base, atoms, members, gain, rng):
        for _ in range(15):
            atoms, members, acceptance = once(family, base, atoms, members, gain, rng)
        return atoms, members, acceptance

    monkeypatch.setattr(NormalFamily, "regroup", repeated)


@pytest.mark.parametrize(
    ("method", "base", "covariance"),
    [
        ("renormalised", "independent", "full"),
        ("stick_breaking", "conjugate", "full"),
        ("finite_dirichlet", "independent", "diagonal"),
        ("ferguson_klass", "conjugate", "diagonal"),
        ("compound_poisson", "independent", "full"),
    ],
)
def test_split_merge(repeated_split_merge, method, base, covariance):
    assert run(WITH_BINARY, 3000, 4, split_merge=True, method=method, base=base, covariance=covariance) == {}


def test_split_merge_on_the_reference_ops(repeated_split_merge, references):
    assert run(WITH_BINARY, 6000, 3, split_merge=True) == {}


def test_split_merge_with_a_planted_error_fails(repeated_split_merge, monkeypatch, references):
    right = CovariancePrior.log_evidence
    monkeypatch.setattr(CovariancePrior, "log_evidence", lambda *arguments: right(*arguments) + 0.7)
    assert run(WITH_BINARY, 6000, 3, split_merge=True)


def test_on_the_reference_ops():
    with use_kernels("reference"):
        assert run(chains=2000, rounds=10, kind="pitman_yor") == {}


def sharper(right):
    return lambda self, whitening, *rest: right(self, 1.15 * whitening, *rest)


@pytest.mark.parametrize(
    ("owner", "name", "plant", "settings"),
    [
        (kernel_module, "select_atoms", lambda _: lambda atoms, order: atoms, {}),
        (bases, "pool", lambda right: lambda *given: (right(*given)[0], given[2]), {"base": "conjugate"}),
        (bases, "_distances", lambda right: lambda *arguments: 1.3 * right(*arguments), {"base": "conjugate"}),
        (DiagonalCovariancePrior, "draw_scale", sharper, {"covariance": "diagonal"}),
        (NormalFamily, "allocate", lambda right: lambda s, a, w, *rest: right(s, a, 0.3 * w, *rest), {}),
        (Counts, "posterior", lambda right: lambda s, values, *rest: right(s, values + 0.3, *rest), {"columns": None}),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, plant, settings):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert run(chains=10_000 if name == "allocate" else 2000, rounds=10, **settings)  # the rows mostly decide a label


@pytest.mark.parametrize("method", METHODS["dirichlet"])
@pytest.mark.parametrize("component", [{}, {"base": "conjugate", "covariance": "diagonal", "split_merge": True}])
def test_a_sweep_makes_no_host_read(rng, method, component):
    kernel = tiny(method=method, **component)
    assert_no_host_read(with_data(kernel, kernel.sample_prior(1, rng).members.values, FISH), rng)
