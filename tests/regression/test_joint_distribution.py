"""Each move of the regression core keeps the joint distribution, and an error in any term of a ratio does not."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.geweke import assert_no_host_read, discrepancies_of, plant
from torchbnp.distributions import draws
from torchbnp.regression import moves as moves_module
from torchbnp.regression import proposals
from torchbnp.regression.approximation import Normal
from torchbnp.regression.families import Binomial, KnownVariance, Ordinal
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
CASES = {
    "binomial": (Binomial, 2, [*LINE, SMOOTH, YEAR, SLOPES, HAUL]),
    "no groups": (Binomial, 2, [*LINE, SMOOTH, YEAR]),
    "coefficients alone": (Binomial, 2, LINE),
    "ordinal": (Ordinal, 4, [*LINE, YEAR, HAUL]),
    "mixtures": (Binomial, 2, [*LINE, SHIP, replace(HAUL, is_mixture=True)]),
    "known variance": (KnownVariance, 2, [*LINE, YEAR, HAUL]),
}


def tiny(case):
    family, lines, terms = CASES[case]
    row = np.arange(10)
    given = {"x": np.linspace(-1.2, 1.2, 10), "year": np.array([0, 1, 3])[row % 3], "haul": row // 2, "ship": row % 2}
    columns, _ = pooled(given, "haul")
    return RegressionKernel.of(in_order(terms), columns, family(torch.ones(1, lines, 10, dtype=torch.float64)))


def statistics(kernel, state):
    now, prior = state.parameters, kernel.moves.prior
    named = kernel.record(state) | {"log joint": kernel.log_joint(state)}
    # The CPU's rows are in single precision.
    named["is stale"] = (kernel.moves.at(now, now.effects).log_likelihood - now.log_likelihood).abs() > 1e-4
    for term, block in enumerate(prior.blocks):
        standard = now.effects[:, block.span] / now.hyper[:, 0, term, None]
        named[f"standard size {term}"] = standard.square().sum(1)
        named[f"lag {term}"] = (standard[:, 1:] * standard[:, :-1]).sum(1) * (now.hyper[:, 1, term] - 0.5)
    for own, term in enumerate(prior.mixtures):
        masses = prior.log_masses(term, now.hyper, now.effects, now.atoms[:, own], now.log_weights[:, own])
        named |= {f"fit of mixture {term}": masses.logsumexp(2).sum(1), f"atoms {term}": now.atoms[:, own].sum(1)}
    return named


def alone(name):
    """One move, after labels have been drawn for it to hold."""

    def move(kernel, state, rng):
        moves, now = kernel.moves, state.parameters
        own_atoms, steps = torch.zeros_like(now.effects), torch.ones_like(state.accepted)
        for own, term in enumerate(moves.prior.mixtures):
            masses = moves.prior.log_masses(term, now.hyper, now.effects, now.atoms[:, own], now.log_weights[:, own])
            labels = draws.categorical(masses, 1, rng)[..., 0]
            own_atoms[:, moves.prior.blocks[term].span] = now.atoms[:, own].gather(1, labels)
        if name == "update_mixture":
            for term in moves.prior.mixtures:
                now, own_atoms = moves.update_mixture(term, now, own_atoms, rng)
        elif name == "walk_centred":
            now = moves.walk_centred(now, own_atoms, rng)
        elif name == "walk_gaps":
            now, _ = moves.walk_gaps(now, 2 * steps[:, : now.gaps.shape[1]], rng)
        elif name == "walk_whitened":
            ones = torch.ones_like(now.hyper)  # wide jumps, many of whose roots fall below 0
            tuning = replace(state.tuning, jumps=Jumps(0.3 * ones, ones, 0.7 * ones[:, 0, 0]))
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
]
PLANTED = [
    (Moves, "update_mixture", "precision = 1 + counts", "precision = 1.5 + counts", MOVES[0]),
    (Moves, "update_mixture", "totals * (1 - share).sqrt() / share", "totals / share", MOVES[0]),
    (Moves, "update_mixture", "reach * now.effects[:, :1] / intercept_variance - ", "-", MOVES[0]),
    (moves_module, "draw_log_weights", "1 + counts @ is_later", "1 + 0 * counts", MOVES[0]),
    (Moves, "walk_centred", "after - before + log_stretch", "after - before", MOVES[1]),
    (Prior, "given", "0.5 * (self.sizes - 1) * torch.log(1 - persistence**2)", "0", MOVES[1]),
    (Prior, "given", "neighbours *", "2 *", MOVES[1]),
    (Prior, "given", "torch.log(share * (1 - share))", "0", MOVES[1]),
    (Prior, "given", "0.5 * (scale / self.sds) ** 2", "0.25 * (scale / self.sds) ** 2", MOVES[1]),
    (Prior, "given", "0.5 * within.log()", "0", MOVES[2]),
    (Moves, "walk_gaps", " + prior_gain", "", MOVES[3]),
    (Ordinal, "log_likelihood", " + at_gaps.sum(1)", "", MOVES[3]),
    (Normal, "log_jacobian", " - 0.5 * self.pivots.log().sum(1)", "", MOVES[4]),
    (Normal, "log_jacobian", "-self.factor.diagonal(dim1=1, dim2=2).log().sum(1)", "0", MOVES[4]),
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


@pytest.mark.parametrize("case", ["binomial", "ordinal", "mixtures"])
def test_a_sweep_makes_no_host_read(case, rng, references):
    assert_no_host_read(tiny(case), rng)


def test_under_a_normal_family_the_quadratic_is_exact(rng):
    kernel = tiny("known variance")
    kernel, state = kernel.simulate(kernel.sample_prior(200, rng), rng)
    assert kernel.repeat(state, 5, rng)[1]["leaps"].min() == 1
