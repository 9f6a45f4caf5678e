"""The fused kernels against plain PyTorch and Pyro, on one thread, on simulated fish as many as the ocean perch."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.timing import add_device, median_seconds, run_benchmark
from torchbnp import DynamicOrdinalRegression
from torchbnp.base.state import to_device
from torchbnp.data.examples.rockfish import simulate
from torchbnp.modelling.problem import bind
from torchbnp.models.dynamic_ordinal.ops.passes.reference import DynamicPassState
from torchbnp.models.dynamic_ordinal.problem import DynamicOrdinalProblem
from torchbnp.models.switching.ops.regimes.reference import draw_regime_path
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import Allocation, allocate, tally
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import use_kernels

ROWS, CHAINS = 5587, 8
PERIODS, REGIMES = 10_000, 2
WARMUP_SWEEPS = 50  # the timings are of a state such as a run spends its time in


def measure(device: torch.device) -> dict[str, Any]:
    torch.set_num_threads(1)
    rng = torch.Generator(device).manual_seed(0)
    kernel = to_device(_problem().kernel(), device)
    state = kernel.initial_state(CHAINS, rng)
    for _ in range(WARMUP_SWEEPS):
        state, _ = kernel.sweep(state, rng)

    mixture, rows, key = state.mixture, kernel.rows, new_key(state.mixture.values, rng)
    atoms = (mixture.means, mixture.whitening, key)
    fused: dict[str, Callable[[], object]] = {
        "allocation": partial(allocate, mixture.values, rows, mixture.sticks.log_weights, *atoms),
        "latents": partial(update_latents, mixture.values, rows, mixture.allocation.labels, *atoms),
        "sweep": partial(kernel.sweep, state, rng),
    }
    references = {f"{name}_reference": partial(_on_reference, function) for name, function in fused.items()}
    seconds = median_seconds({**fused, **references, "allocation_pyro": partial(_allocate_with_pyro, mixture, rows)})

    ratios = {"allocation_vs_pyro": seconds["allocation_pyro"] / seconds["allocation"]}
    ratios |= {f"{name}_vs_reference": seconds[f"{name}_reference"] / seconds[name] for name in fused}
    seconds |= median_seconds(_regime_paths(rng))
    ratios["regime_path_vs_loop"] = seconds["regime_path_loop"] / seconds["regime_path"]
    ratios["regime_scan_vs_loop"] = seconds["regime_path_loop"] / seconds["regime_path_reference"]
    size = {"rows": ROWS, "chains": CHAINS, "components": kernel.prior.weights.components, "passes": kernel.passes}
    return {"ratios": ratios, "seconds": seconds, "size": size, "data": "simulated"}


def _regime_paths(rng: torch.Generator) -> dict[str, Callable[[], object]]:
    log_likelihoods = torch.randn(CHAINS, PERIODS, REGIMES, generator=rng, dtype=torch.float64, device=rng.device)
    log_transitions = (20 * torch.eye(REGIMES).to(log_likelihoods) + 1).log().log_softmax(1).repeat(CHAINS, 1, 1)
    log_initial = torch.zeros_like(log_transitions[:, 0])
    fused = partial(draw_regime_path, log_likelihoods, log_initial, log_transitions, new_key(log_initial, rng))

    def loop() -> Tensor:
        filtered = [log_initial + log_likelihoods[:, 0]]
        for step in log_likelihoods.unbind(1)[1:]:
            filtered.append((filtered[-1][..., None] + log_transitions).logsumexp(1) + step)
        noise = -torch.empty_like(log_likelihoods).exponential_(generator=rng).log()
        perturbed, chain = (torch.stack(filtered, 1) + noise).unbind(1), torch.arange(CHAINS, device=rng.device)
        path = [perturbed[-1].argmax(1)]
        for step in perturbed[-2::-1]:
            path.append((step + log_transitions[chain, :, path[-1]]).argmax(1))
        return torch.stack(path[::-1], 1)

    return {"regime_path": fused, "regime_path_reference": partial(_on_reference, fused), "regime_path_loop": loop}


def _problem() -> DynamicOrdinalProblem:
    surveys = [simulate(seed) for seed in range(3)]
    frame = pd.concat([survey.frame for survey in surveys], ignore_index=True).sample(ROWS, random_state=0)
    model = DynamicOrdinalRegression.model_validate(
        {"time": "year", "response": "maturity", "covariates": {"age": "years", "length": "continuous"}}
    )
    return bind(model, replace(surveys[0], frame=frame))


def _on_reference(function: Callable[[], object]) -> None:
    with use_kernels("reference"):
        function()


def _allocate_with_pyro(mixture: DynamicPassState, rows: Rows) -> Allocation:
    """The step as a Pyro user would write it, a period at a time and with validation off."""
    factor = mixture.whitening.inverse().tril()[:, None]
    labels = []
    for period, values in enumerate(mixture.values.mT.tensor_split(rows.offsets[1:-1], 1)):
        if values.shape[1]:
            atoms = dist.MultivariateNormal(mixture.means[:, period, None], scale_tril=factor, validate_args=False)
            logits = atoms.log_prob(values[:, :, None]) + mixture.sticks.log_weights[:, period, None]
            labels.append(dist.Categorical(logits=logits, validate_args=False).sample())
    return tally(mixture.values, rows, torch.cat(labels, 1), mixture.means)


if __name__ == "__main__":
    run_benchmark(measure, add_device(argparse.ArgumentParser(description=__doc__)))
