"""Each move on the sticks leaves the joint distribution of sticks and counts invariant, on its own."""

import pytest
import torch

from tests.geweke import discrepancies
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.weights.autoregressive.levels import reference as stick_levels
from torchbnp.ops.weights.autoregressive.moves import reference as stick_moves
from torchbnp.ops.weights.autoregressive.sticks import hazards, log_weights_from_hazards
from torchbnp.ops.weights.autoregressive.swaps import reference as stick_swaps
from torchbnp.weights.autoregressive import AutoregressiveWeights

WEIGHTS = AutoregressiveWeights(periods=4, components=5, concentration=(3.0, 3.0), persistence=(-0.3, 1.0))
CHAINS, ROUNDS = 4000, 25
# Swaps only reorder a mixture, so errors do not build up over rounds, and it takes more chains to see them.
SWAP_RUN = {"rows": 0, "chains": 40_000, "rounds": 9}


def prior(chains, rng):
    with seeded_from(rng):
        return WEIGHTS.sample_prior(chains)


def counts_of(sticks, rows, rng):
    labels = draws.categorical(sticks.log_weights, rows, rng)
    counts = torch.nn.functional.one_hot(labels, WEIGHTS.components).sum(2).double()
    counts[:, 1] = 0  # a period with no data
    return counts


def statistics(sticks, counts):
    named = {"concentration": sticks.concentration, "persistence": sticks.persistence}
    named["log likelihood"] = (counts * sticks.log_weights).sum((1, 2))
    for k in (0, 1, 3):
        paths = sticks.paths[..., k]
        steps = (paths[:, 1:] - sticks.persistence[:, None] * paths[:, :-1]).square().sum(1)
        named |= {
            f"shared {k}": sticks.shared[:, k].abs(),
            f"first {k}": paths[:, 0].abs(),
            f"middle {k}": paths[:, 2],
            f"neighbours {k}": paths[:, 1] * paths[:, 2],
            f"steps {k}": steps / (1 - sticks.persistence**2),
            f"weight {k}": sticks.log_weights[:, -1, k],
        }
    return {name: values.numpy() for name, values in named.items()}


def run(update, rows=4, chains=CHAINS, rounds=ROUNDS):
    rng = torch.Generator().manual_seed(0)
    start = sticks = prior(chains, rng)
    for _ in range(rounds):
        counts = counts_of(sticks, rows, rng)
        sticks = update(new_key(sticks.paths, rng), sticks, counts)
    assert (sticks.paths != start.paths).any(1).double().mean() > 0.3, "the move hardly moves"
    fresh = prior(5 * chains, rng)
    return discrepancies(statistics(sticks, counts), statistics(fresh, counts_of(fresh, rows, rng)))


def update(key, sticks, counts):
    return stick_moves.update_sticks(key, sticks, counts, WEIGHTS.for_ops()).sticks


def swap(key, sticks, _counts):
    return stick_swaps.swap_neighbours(key, sticks).sticks


def reflect(key, sticks, counts):
    return stick_levels.reflect_levels(key, sticks, counts).sticks


@pytest.mark.parametrize("rows", [2, 40])
def test_reflecting_levels(kernels, rows):
    assert run(reflect, rows) == {}


def test_reflecting_twice_leads_back(rng):
    sticks = prior(500, rng)
    counts = counts_of(sticks, 40, rng)
    once = reflect(new_key(sticks.paths, rng), sticks, counts)
    twice = reflect(new_key(sticks.paths, rng), once, counts)
    both = (once.shared != sticks.shared) & (twice.shared != once.shared)
    assert both.double().mean() > 0.5
    torch.testing.assert_close(twice.shared[both], sticks.shared[both])


@pytest.mark.parametrize(("extra_shape", "rate_factor"), [(0.5, 1), (0, 1.15)])
def test_an_error_planted_in_the_reflection_fails(monkeypatch, extra_shape, rate_factor):
    right = stick_levels.level_gamma
    monkeypatch.setattr(
        stick_levels, "level_gamma", lambda *a: (right(*a)[0] + extra_shape, right(*a)[1] * rate_factor)
    )
    with use_kernels("reference"):
        assert run(reflect)


@pytest.mark.parametrize("rows", [2, 40])
def test_all_moves_together(kernels, rows):
    assert run(update, rows) == {}


def test_label_swap(kernels):
    assert run(swap, **SWAP_RUN) == {}


def test_label_swap_keeps_the_mixture(kernels, rng):
    sticks = prior(200, rng)
    moved, order, acceptance = stick_swaps.swap_neighbours(new_key(sticks.paths, rng), sticks)
    recomputed = log_weights_from_hazards(
        hazards(moved.shared[:, None], moved.paths, moved.concentration[:, None, None])
    )
    torch.testing.assert_close(recomputed, sticks.log_weights.take_along_dim(order[:, None], 2))
    torch.testing.assert_close(moved.log_weights, recomputed)
    assert acceptance.mean() > 0.05


def test_label_swap_with_a_planted_error_fails(monkeypatch):
    right = stick_swaps.latent_log_prior
    monkeypatch.setattr(stick_swaps, "latent_log_prior", lambda *arguments: 0.5 * right(*arguments))
    with use_kernels("reference"):
        assert run(swap, **SWAP_RUN)


def refusals(like):
    return torch.zeros_like(like, dtype=torch.bool)


# What each move returns when it does nothing.
IDLE = {
    "_rescale_concentration": lambda *a: (torch.ones_like(a[-1]), refusals(a[-1])),
    "_walk_persistence": lambda _shared, _paths, target, *a: (target.persistence, refusals(a[-1])),
    "_draw_signs": lambda paths, *_: paths,
    "_walk_sites": lambda _shared, paths, *_: (paths, refusals(paths)),
    "_trade_shared": lambda shared, paths, *_: (shared, paths, refusals(shared)),
    "_blend_with_prior": lambda shared, paths, *_: (shared, paths, refusals(shared)),
}


def alone(monkeypatch, move):
    """`update` with one move left on. Sticks that no row reaches are redrawn, as some moves integrate them out."""
    for name, idle in IDLE.items():
        if name != move:
            monkeypatch.setattr(stick_moves, name, idle)

    def single(key, sticks, counts):
        sticks = update(key, sticks, counts)
        rng = torch.Generator().manual_seed(int(key[0]))
        unreached = stick_moves.StickTarget.of(counts, sticks.concentration, sticks.persistence).reach == 0
        fresh = stick_moves.autoregress(draws.normal(sticks.paths, rng), sticks.persistence[:, None, None])
        paths = torch.where(unreached, fresh, sticks.paths)
        shared = torch.where(unreached[:, 0], draws.normal(sticks.shared, rng), sticks.shared)
        log_weights = log_weights_from_hazards(hazards(shared[:, None], paths, sticks.concentration[:, None, None]))
        return sticks._replace(shared=shared, paths=paths, log_weights=log_weights)

    return single


@pytest.mark.parametrize("move", IDLE)
def test_each_move_alone(monkeypatch, move):
    with use_kernels("reference"):
        assert run(alone(monkeypatch, move)) == {}


@pytest.mark.parametrize("move", IDLE)
def test_each_move_fails_if_it_accepts_too_readily(monkeypatch, move):
    right = getattr(stick_moves, move)
    monkeypatch.setattr(stick_moves, move, lambda *arguments: right(*arguments[:-1], arguments[-1] ** 3))
    with use_kernels("reference"):
        assert run(alone(monkeypatch, move))
