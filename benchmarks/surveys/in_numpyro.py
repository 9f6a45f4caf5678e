"""The perch's maturity given age, by NumPyro's NUTS on the same terms, priors and pooled rows.

Both are judged by the worst bulk ESS of the terms' sds and of the log odds at each year and age, for each CPU second.
NUTS is not centred, and has 4 chains of 500 + 500 draws. Its compiling is not counted, nor is ours.
"""

import importlib.util
import os
import time
from typing import Any

import numpy as np
import torch

from benchmarks.surveys import real
from torchbnp.inference.diagnostics import diagnose
from torchbnp.regression.fitted import predictor
from torchbnp.regression.terms import Autoregressive

CHAINS, DRAWS = 4, 500


def measure() -> dict[str, Any]:
    levels = {"immature": [1, 2], "mature": [3, 4, 5, 6, 7]}
    problem = real.problem_of("perch", covariates={"age": "years"}, levels=levels)
    if not (problem and importlib.util.find_spec("numpyro")):
        return {"skipped": "it needs the perch, and pip install numpyro"}
    part = problem.parts["age"]
    real.fitted(problem, warmup=2, draws=8, thin=1).ogive()
    started = time.process_time()
    draws = real.fitted(problem).draws
    ours = _judged(part, draws.tensor("age_effects"), draws.tensor("age_hyper")[:, :, 0], time.process_time() - started)
    theirs = _judged(part, *_nuts(part))
    ratio = ours["ess"] / ours["seconds"] / (theirs["ess"] / theirs["seconds"])
    return {"ratios": {"ess_vs_nuts": ratio}, "torchbnp": ours, "numpyro": theirs}


def _judged(part: Any, effects: torch.Tensor, scales: torch.Tensor, seconds: float) -> dict[str, Any]:
    names = [name for name in part.columns if name != "haul"]
    cells = np.unique(np.column_stack([part.columns[name] for name in names]), axis=0)
    log_odds = predictor(part.without_hauls, effects, dict(zip(names, cells.T, strict=True)))
    learnt = {term.name: scales[..., j] for j, term in enumerate(part.terms) if term.learns_scale}
    found = diagnose(torch.cat([log_odds, torch.stack(list(learnt.values()), -1)], -1))
    sds = {name: round(float(each.mean()), 2) for name, each in learnt.items()}
    return {"seconds": seconds, "ess": float(found.ess.min()), "max_rhat": float(found.rhat.max()), "sds": sds}


def _nuts(part: Any) -> tuple[torch.Tensor, torch.Tensor, float]:
    """The effects but for the hauls', the scales, and the seconds."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    failures, successes = part.lines

    def model() -> None:
        log_odds, every_effect, scales = 0.0, [], []
        for term in part.terms:
            scale = numpyro.sample(f"{term.name}_sd", dist.HalfNormal(term.sd)) if term.learns_scale else term.sd
            effects = scale * numpyro.sample(term.name, dist.Normal().expand([term.size]))
            if isinstance(term, Autoregressive):
                share = numpyro.sample(f"{term.name}_persistence", dist.Beta(2.0, 2.0))
                lags = np.arange(term.size)[:, None] - np.arange(term.size)
                innovations = effects * jnp.where(np.arange(term.size) > 0, jnp.sqrt(1 - share**2), 1.0)
                effects = jnp.where(lags >= 0, share ** np.abs(lags), 0.0) @ innovations
            values, place = np.unique(part.columns[term.column] if term.column else 0 * failures, return_inverse=True)
            own = effects[values.astype(int)] if term is part.hauls else term.basis(values).toarray() @ effects
            log_odds += own[place] * (part.columns[term.by] if term.by else 1)
            every_effect.append(effects)
            scales.append(scale)
        numpyro.factor("fish", (successes * log_odds - (successes + failures) * jax.nn.softplus(log_odds)).sum())
        numpyro.deterministic("effects", jnp.concatenate(every_effect[:-1]))
        numpyro.deterministic("scales", jnp.array(scales))

    def timed(warmup: int, draws: int) -> tuple[Any, float]:
        sampler = MCMC(
            NUTS(model),
            num_warmup=warmup,
            num_samples=draws,
            num_chains=CHAINS,
            chain_method="sequential",
            progress_bar=False,
        )
        started = time.process_time()
        sampler.run(jax.random.key(1))
        return jax.block_until_ready(sampler.get_samples(group_by_chain=True)), time.process_time() - started

    timed(1, 1)
    (_, compiling), (samples, seconds) = timed(1, 1), timed(DRAWS, DRAWS)
    return torch.tensor(np.array(samples["effects"])), torch.tensor(np.array(samples["scales"])), seconds - compiling
