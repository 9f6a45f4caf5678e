"""Each move of the regression core keeps the joint distribution, and an error in any term of a ratio does not."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special

from tests.geweke import assert_no_host_read, discrepancies_of, plant
from torchbnp.distributions import draws
from torchbnp.ops.rows.labels import by_label
from torchbnp.ops.runtime.jit import kernel as kernel_of
from torchbnp.regression import moves as moves_module
from torchbnp.regression import proposals
from torchbnp.regression.approximation import Normal
from torchbnp.regression.families import negative_binomial
from torchbnp.regression.families.binomial import Binomial, BinomialProbit
from torchbnp.regression.families.gaussian import Gaussian, KnownVariance
from torchbnp.regression.families.negative_binomial import NegativeBinomial
from torchbnp.regression.families.ordinal import Ordinal
from torchbnp.regression.families.poisson import Poisson
from torchbnp.regression.families.probit import OrdinalProbit, probit_fit, set_probit_scores
from torchbnp.regression.kernel import RegressionKernel
from torchbnp.regression.moves import Moves
from torchbnp.regression.prior import Prior
from torchbnp.regression.proposals import Jumps
from torchbnp.regression.terms import Autoregressive, Coefficient, Group, Smooth, in_order, pooled

LINE = [Coefficient(name="intercept", sd=1.0), Coefficient(name="slope", column="x", sd=0.7)]
SMOOTH = Smooth(name="smooth", column="x", low=-1.0, high=1.0, size=3, sd=0.8)
YEAR = Autoregressive(name="year", column="year", size=4, sd=1.0)
SLOPES = Autoregressive(name="slopes", column="year", size=4, sd=0.6, by="x")
HAUL = Group(name="haul", column="haul", size=5, sd=1.2)
SHIP = Group(name="ship", column="ship", size=2, sd=0.8, is_mixture=True)
GENTLE = [replace(term, sd=0.5) for term in LINE]
TIGHT = [replace(term, sd=0.12) for term in LINE]  # so that their prior matters to a mixture's shift
# Hauls with three correlated effects, within trips that have two.
WIDE = Group(name="haul", column="haul", size=5, sd=0.7, slopes=("x", "z"), is_eliminated=True)
TRIP = Group(name="trip", column="trip", size=3, sd=0.6, slopes=("x",), is_eliminated=True)
CARRIED = {"is_mixture": True, "slopes": ("x",), "carriers": ((1.0, 0.0), (0.0, 1.0))}
CASES = {
    "binomial": (Binomial, 2, [*LINE, SMOOTH, YEAR, SLOPES, HAUL]),
    "no groups": (Binomial, 2, [*LINE, SMOOTH, YEAR]),
    "coefficients alone": (Binomial, 2, LINE),
    "ordinal": (Ordinal, 4, [*LINE, YEAR, HAUL]),
    "mixtures": (Binomial, 2, [*LINE, SHIP, replace(HAUL, is_mixture=True)]),
    "known variance": (KnownVariance, 2, [*LINE, YEAR, HAUL]),
    "gaussian": (partial(Gaussian, gap_sd=1.0), 2, [*LINE, replace(SHIP, is_mixture=False), YEAR, WIDE, TRIP]),
    "poisson": (Poisson, 2, [*GENTLE, replace(SMOOTH, sd=0.3), replace(YEAR, sd=0.5, is_eliminated=True)]),
    "negative binomial": (partial(NegativeBinomial, gap_sd=0.8), 2, [*GENTLE, replace(HAUL, sd=0.5)]),
    "binomial probit": (
        partial(BinomialProbit, is_rough=False),
        2,
        [*GENTLE, replace(TRIP, is_eliminated=False, size=3), HAUL],
    ),
    "ordinal probit": (partial(OrdinalProbit, gap_sd=1.5), 4, [*GENTLE, replace(HAUL, sd=0.6)]),
    "mixed slopes": (partial(Binomial, is_rough=False), 2, [*TIGHT, replace(HAUL, **CARRIED)]),
}


def tiny_columns():
    row = np.arange(10)
    given = {"x": np.linspace(-1.2, 1.2, 10), "year": np.array([0, 1, 3])[row % 3], "haul": row // 2, "ship": row % 2}
    return pooled(given | {"z": np.cos(2 * row), "trip": row // 4}, "haul")[0]


def tiny(case):
    family, lines, terms = CASES[case]
    family = family(torch.ones(1, lines, 10, dtype=torch.float64))
    return RegressionKernel.of(in_order(terms), tiny_columns(), family, torch.linspace(0.4, -0.3, 10).double())


def statistics(kernel, state):
    now, prior = state.parameters, kernel.moves.prior
    named = kernel.record(state) | {"log joint": kernel.log_joint(state)}
    # The CPU's rows are in single precision.
    named["is stale"] = (kernel.moves.at(now, now.effects).log_likelihood - now.log_likelihood).abs() > 1e-4
    return named | prior_statistics(prior, now)


def prior_statistics(prior, now):
    """How the effects stand to their hyperparameters."""
    named = {}
    for term in range(len(prior.blocks)):
        standard = prior.standard(term, now.hyper, now.effects)
        named[f"standard size {term}"] = standard.square().sum(1)
        named[f"lag {term}"] = (standard[:, 1:] * standard[:, :-1]).sum((1, 2)) * (now.hyper[:, 1, term] - 0.5)
        named[f"hyperparameters {term}"] = now.hyper[:, :, term]
    for term in prior.mixtures:
        masses = prior.log_masses(term, now.hyper, now.effects, now.atoms, now.log_weights)
        named[f"fit of mixture {term}"] = masses.logsumexp(2).sum(1)
        named[f"atoms {term}"] = now.atoms[:, prior.lines_of(term)].sum(2)
    return named


def alone(name):
    """One move, after labels have been drawn for it to hold."""

    def move(kernel, state, rng):
        moves, now = kernel.moves, state.parameters
        own_atoms, steps = torch.zeros_like(now.effects), torch.ones_like(state.accepted)
        for term in moves.prior.mixtures:
            masses = moves.prior.log_masses(term, now.hyper, now.effects, now.atoms, now.log_weights)
            labels = draws.categorical(masses, 1, rng)[..., 0]
            own_atoms[:, moves.prior.blocks[term].span] = by_label(
                now.atoms[:, moves.prior.lines_of(term)].mT, labels
            ).flatten(1)
        if name == "update_mixture":
            for term in moves.prior.mixtures:
                now, own_atoms = moves.update_mixture(term, now, own_atoms, rng)
        elif name == "walk_centred":
            now = moves.walk_centred(now, own_atoms, rng)
        elif name == "walk_gaps":
            now, _ = moves.walk_gaps(now, steps[:, : now.gaps.shape[1]], rng)
        elif name == "walk_spread":
            now, _ = moves.walk_spread(now, state.tuning.quadratic, own_atoms, 0.7 * steps[:, 0], rng)
        elif name == "walk_whitened":
            ones = torch.ones_like(now.hyper)  # wide jumps, many of whose roots fall below 0
            tuning = replace(state.tuning, jumps=Jumps(0.5 * ones, 0.5 * ones, 0.7 * ones[:, 0, 0]))
            now, _ = moves.walk_whitened(now, tuning, own_atoms, range(len(moves.walked)), rng)
        else:
            now, _ = moves.leap(now, state.tuning.quadratic, own_atoms, 0.8 * steps[:, 0], rng)
        return replace(state, parameters=now)

    return move


MOVES = [
    ("update_mixture", "mixtures"),
    ("walk_centred", "binomial"),
    ("walk_centred", "mixtures"),
    ("walk_gaps", "ordinal"),
    ("walk_whitened", "binomial"),
    ("walk_whitened", "mixtures"),
    ("leap", "ordinal"),
    ("walk_spread", "gaussian"),
    ("walk_centred", "gaussian"),
    ("update_mixture", "mixed slopes"),
    ("walk_gaps", "negative binomial"),
]
PLANTED = [
    (Moves, "update_mixture", "precision = 1 + counts", "precision = 1.5 + counts", MOVES[0]),
    (Moves, "update_mixture", "totals * (1 - share).sqrt() / share", "totals / share", MOVES[0]),
    (Moves, "shift_mixture", "(carried * fixed) @ precisions - ", "-", MOVES[0]),
    (Moves, "shift_mixture", "carried.square() @ precisions", "3 * carried.square() @ precisions", MOVES[9]),
    (moves_module, "draw_log_weights", "1 + counts @ is_later", "1 + 0 * counts", MOVES[0]),
    (Moves, "walk_centred", "after - before + log_stretch", "after - before", MOVES[1]),
    (Prior, "given", "0.5 * (self.sizes - 1) * torch.log(1 - persistence**2)", "0", MOVES[1]),
    (Prior, "given", "neighbours *", "2 *", MOVES[1]),
    (Prior, "given", "torch.log(share * (1 - share))", "0", MOVES[1]),
    (Prior, "given", "0.5 * (scale / self.sds) ** 2", "0.25 * (scale / self.sds) ** 2", MOVES[1]),
    (Prior, "given", "0.5 * within.log()", "0", MOVES[2]),
    (Moves, "walk_gaps", " + prior_gain", "", MOVES[3]),
    (Moves, "walk_gaps", " + change", "", MOVES[3]),
    (Moves, "walk_spread", " + change", "", MOVES[7]),
    (Moves, "walk_spread", "self.family.log_gap_prior(gaps) - self.family.log_gap_prior(now.gaps) + ", "", MOVES[7]),
    (Normal, "log_jacobian", "return of_spread", "return 0.8 * of_spread", MOVES[7]),
    (Prior, "_further_log_constant", "-block.size *", "-(block.size - 1) *", MOVES[8]),
    (Prior, "_further_log_constant", "total - 0.5 *", "total - 0.25 *", MOVES[8]),
    (Prior, "_further_log_constant", "block.shape_of_pair(earlier) - 1", "block.shape_of_pair(earlier)", MOVES[8]),
    (negative_binomial, "_log_masses", "log_rising(size.log(), counts)", "counts * size.log()", MOVES[10]),
    (Ordinal, "log_likelihood", " + at_gaps.sum(1)", "", MOVES[3]),
    (Normal, "log_jacobian", " - 0.5 * self.pivots.log().sum(1)", "", MOVES[4]),
    (Normal, "log_jacobian", " - self.factor.diagonal(dim1=1, dim2=2).log().sum(1)", "", MOVES[4]),
    (Moves, "walk_whitened", "point.log_density + log_ratio", "point.log_density", MOVES[4]),
    (Moves, "walk_whitened", "log_ratio + of_share", "log_ratio", MOVES[4]),
    (proposals, "_log_density", "-transformed.log() if", "0 if", MOVES[4]),
    (proposals, "_log_density", "else -torch.log(value * (1 - value))", "else 0", MOVES[4]),
    (Jumps, "propose", "drawn <= 0", "drawn <= -9", MOVES[4]),
    (Moves, "leap", "energy - 0.5 * momentum.square().sum(1) + end.log_density", "0 * energy", MOVES[6]),
    (Moves, "leap", "momentum = draws.normal(white, rng)", "momentum = 1.2 * draws.normal(white, rng)", MOVES[6]),
]


@pytest.mark.parametrize("case", CASES)
def test_the_fused_sweep(case):
    assert discrepancies_of(tiny(case), statistics, chains=4000, rounds=12) == {}


@pytest.mark.parametrize(("name", "case"), MOVES)
def test_each_move(name, case):
    assert discrepancies_of(tiny(case), statistics, chains=3000, rounds=8, move=alone(name)) == {}


@pytest.mark.parametrize(("owner", "name", "right", "wrong", "tested"), PLANTED, ids=[each[2] for each in PLANTED])
def test_a_planted_error_fails(monkeypatch, owner, name, right, wrong, tested):
    plant(monkeypatch, owner, name, right, wrong)
    assert discrepancies_of(tiny(tested[1]), statistics, chains=3000, rounds=8, move=alone(tested[0]))


@pytest.mark.parametrize("case", ["binomial", "ordinal", "mixtures", "gaussian", "negative binomial"])
def test_a_sweep_makes_no_host_read(case, rng, references):
    assert_no_host_read(tiny(case), rng)


@pytest.mark.parametrize("case", ["known variance", "gaussian"])
def test_under_a_normal_family_the_quadratic_is_exact(case, rng):
    kernel = tiny(case)
    kernel, state = kernel.simulate(kernel.sample_prior(200, rng), rng)
    assert kernel.repeat(state, 5, rng)[1]["leaps"].min() == 1


@pytest.mark.parametrize("sd", [1e-2, 1e-4, 1e-5, 1e-6])
def test_a_normal_likelihood_keeps_its_precision_when_the_fit_is_almost_perfect(sd, rng):
    kernel = tiny("gaussian")
    state = kernel.sample_prior(50, rng)
    state = replace(state, parameters=replace(state.parameters, gaps=torch.full_like(state.parameters.gaps, sd)))
    kernel, state = kernel.simulate(state, rng)
    now = kernel.repeat(state, 3, rng)[0].parameters
    torch.testing.assert_close(now.log_likelihood, kernel.moves.at(now, now.effects).log_likelihood, rtol=0, atol=1e-3)


def test_a_binary_probit_holds_far_into_both_tails():
    predictor = torch.linspace(-30, 30, 241, dtype=torch.float64)[None]
    lines = torch.tensor([2.0, 3.0], dtype=torch.float64)[None, :, None].repeat(1, 1, 241)
    score, curvature = OrdinalProbit(lines).derivatives(predictor, predictor[:, :0])
    torch.testing.assert_close(BinomialProbit(lines).derivatives(predictor, predictor[:, :0]), (score, curvature))

    @kernel_of
    def evaluate(lines, predictor, gaps, terms, scores):
        set_probit_scores(lines, predictor, gaps, terms, scores)
        probit_fit(lines, predictor, gaps, True, terms)

    terms, scores = np.empty((2, 241))
    evaluate(lines[0].numpy(), predictor[0].numpy(), np.empty(0), terms, scores)
    at = predictor[0].numpy()
    np.testing.assert_allclose(terms, 2 * special.log_ndtr(-at) + 3 * special.log_ndtr(at), rtol=1e-5)
    np.testing.assert_allclose(scores, score[0], rtol=1e-4, atol=1e-5)
