"""NumPyro's NUTS, on the truncated mixture with its labels summed out. For one column."""

import time
from typing import Any

import numpy as np

from benchmarks.peers.cases import SHRINKAGE, TRUNCATION, Case, Run


def sample(case: Case, chains: int, warmup: int, draws: int, thin: int) -> Run:
    started = time.process_time()
    import jax
    import numpyro
    from jax import numpy as jnp
    from numpyro import distributions as dist

    def log_terms(draw: dict[str, Any]) -> Any:
        log_weights = jnp.append(jnp.log(draw["v"]), 0) + jnp.append(0, jnp.log1p(-draw["v"]).cumsum())
        sd = draw["precision"] ** -0.5
        return log_weights + dist.Normal(draw["offset"] * sd / SHRINKAGE**0.5, sd).log_prob(case.values)

    def model() -> None:
        priors = {
            "v": dist.Uniform().expand([TRUNCATION - 1]),
            "precision": dist.Gamma(case.df / 2, case.scale / 2).expand([TRUNCATION]),
            "offset": dist.Normal().expand([TRUNCATION]),
        }
        draw = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        numpyro.factor("values", jax.nn.logsumexp(log_terms(draw), 1).sum())

    nuts = numpyro.infer.NUTS(model)
    states = [
        nuts.init(jax.random.PRNGKey(chain), warmup * thin, model_args=(), model_kwargs={}) for chain in range(chains)
    ]

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = jax.lax.fori_loop(0, thin, lambda _, each: nuts.sample(each, (), {}), state)
        draw = nuts.postprocess_fn((), {})(state.z)
        return state, jax.random.categorical(jax.random.fold_in(state.rng_key, 1), log_terms(draw))

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=warmup + draws)[1]).lower(states[0]).compile()
    ready = time.process_time()
    labels = np.stack([np.asarray(advance(state))[warmup:] for state in states])
    return Run(labels, chains * (warmup + draws) * thin, time.process_time() - ready, ready - started)
