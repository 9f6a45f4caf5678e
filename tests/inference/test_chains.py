from dataclasses import replace

import pytest
import torch

from tests.tiny import observing, tiny_kernel
from torchbnp.base.errors import SamplingError
from torchbnp.base.state import flatten, to_device
from torchbnp.inference.chains import Chains
from torchbnp.inference.settings import Sampler

CPU = torch.device("cpu")


def observed(rng, **settings):
    kernel = tiny_kernel(**settings)
    return observing(kernel, kernel.sample_prior(1, rng).mixture.values)


def advance(kernel, draws, snapshot=None, between=lambda: None):
    chains = Chains(kernel, Sampler(chains=3, warmup=4, draws=draws, thin=2), 1, CPU)
    if snapshot:
        chains.restore(snapshot)
    while not chains.finished:
        chains.step()
        between()
    return chains.snapshot()


def test_resuming_is_exact(kernels, rng):
    kernel = observed(rng)
    torch.testing.assert_close(advance(kernel, 12, advance(kernel, 5)), advance(kernel, 12), rtol=0, atol=0)


def test_the_global_generator_is_neither_used_nor_moved(rng):
    kernel = observed(rng)
    before = torch.get_rng_state()
    plain = advance(kernel, 5)
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(advance(kernel, 5, between=lambda: torch.rand(3)), plain, rtol=0, atol=0)


@pytest.mark.parametrize("atoms", ["autoregressive", "common"])
def test_a_sweep_makes_no_host_read(rng, atoms):
    """On the meta device any read of a value, or any stray CPU tensor, fails."""
    kernel = observed(rng, atoms=atoms)
    state = kernel.initial_state(2, rng)
    kernel = to_device(kernel, "meta")
    moved, rates = kernel.sweep(to_device(state, "meta"), rng)
    assert {name: v.shape for name, v in flatten(moved).items()} == {n: v.shape for n, v in flatten(state).items()}
    results = [*flatten(moved).values(), *rates.values(), *kernel.record(moved).values(), kernel.log_joint(moved)]
    assert all(tensor.is_meta for tensor in results)


def test_a_chain_that_goes_non_finite_is_named(rng):
    chains = Chains(observed(rng), Sampler(chains=3), 0, CPU)
    state = chains._state
    intercept = state.mean_hyper.intercept.clone()
    intercept[1] = torch.nan
    chains._state = replace(state, mean_hyper=replace(state.mean_hyper, intercept=intercept))
    with pytest.raises(SamplingError, match=r"chain\(s\) \[1\] at iteration 1"):
        chains.step()
        chains.copy_out()


def test_the_moves_may_differ_between_sweeps(monkeypatch, rng):
    kernel, made = observed(rng), iter(["a", "a", "a", "b", "b", "b"])
    monkeypatch.setattr(type(kernel), "sweep", lambda _, state, rng: (state, {next(made): torch.ones(3).double()}))
    chains = Chains(kernel, Sampler(chains=3, warmup=0, draws=3, thin=2), 1, CPU)
    while not chains.finished:
        chains.step()
    assert chains.statistics["acceptance_a"][0].isnan().tolist() == [False, False, True]
    assert chains.statistics["acceptance_b"][0].isnan().tolist() == [True, False, False]
