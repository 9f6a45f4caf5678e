"""`SwitchingKernel.transitions_and_names` as one kernel. The lanes share the pairs of regimes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import log_total_of
from torchbnp.ops.primitives.random.cpu import following, uniform
from torchbnp.ops.primitives.random.fused import accepts, log_gamma
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains, scratch


class Priors(NamedTuple):
    """Each regime's own, as (regime, ...)."""

    transitions: Tensor
    centre_shift: Tensor
    centre_precision: Tensor
    spread_scale: Tensor
    external_mean: Tensor
    external_variance: Tensor


class Parameters(NamedTuple):
    """Those whose priors differ between the regimes, as (chain, regime, ...)."""

    log_transitions: Tensor
    centre: Tensor
    spread: Tensor
    external_means: Tensor


def transitions_and_names(model: Any, key: Tensor, path: Tensor, regimes: Any) -> tuple[Tensor, Tensor]:
    count, hyper = len(model.transitions), regimes.base.hyper
    no_columns = scratch(key, count, 0)
    external = (model.external.mean, model.external.variance) if model.external else (no_columns[0], no_columns[0])
    priors = Priors(model.transitions, *model.means_prior.by_mixture(count), *external)
    external_means = regimes.atoms["external"]["means"] if model.external else no_columns
    own = Parameters(scratch(key, count, count), hyper.intercept, hyper.whitening, external_means)
    order = scratch(key, count, dtype=torch.int64)
    launch_chains(names_kernel, key, path, model.pairs, priors, own, order, size=1)
    return own.log_transitions, order


@kernel
def names_kernel(
    first: Index, count: int, keys: Array, path: Array, pairs: Array, priors: Record, own: Record, order: Array
) -> None:
    for c in range(first, first + count):
        _draw_transitions(keys[c], path[c], priors.transitions, own.log_transitions[c])
        if lane() == 0:
            for regime in range(order.shape[1]):
                order[c, regime] = np.int64(regime)
            if pairs.shape[0] > 0:
                pair = pairs[int(float(pairs.shape[0]) * uniform(following(keys[c], 2), 0))]
                before = _log_names(order[c], priors, own, c)
                order[c, int(pair[0])] = pair[1]
                order[c, int(pair[1])] = pair[0]
                if not accepts(following(keys[c], 3), 0, _log_names(order[c], priors, own, c) - before):
                    order[c, int(pair[0])] = pair[0]
                    order[c, int(pair[1])] = pair[1]


@leaf
def _draw_transitions(key: Key, path: Array, prior: Array, log_transitions: Array) -> None:
    """Q_r ~ Dirichlet(λ_r + the path's moves from r). It takes two keys."""
    regimes = prior.shape[0]
    for entry in range(lane(), regimes * regimes, lanes()):
        shape = prior[entry // regimes, entry % regimes]
        for t in range(path.shape[0] - 1):
            shape += 1.0 if int(path[t]) * regimes + int(path[t + 1]) == entry else 0.0
        log_transitions[entry // regimes, entry % regimes] = log_gamma(key, entry, shape)
    barrier()
    for before in range(regimes):
        log_total = log_total_of(log_transitions[before], 0, regimes)
        for after in range(lane(), regimes, lanes()):
            log_transitions[before, after] -= log_total
    barrier()


@leaf
def _log_names(order: Array, priors: Record, own: Record, c: int) -> float:
    """The terms of the log prior that change if regime r takes the parameters of order[r]."""
    size = own.centre.shape[2]
    total = 0.0
    for r in range(order.shape[0]):
        old = int(order[r])
        for after in range(order.shape[0]):
            if priors.transitions[r, after] > 0.0:
                total += priors.transitions[r, after] * own.log_transitions[c, old, int(order[after])]
        for i in range(size):
            total += priors.centre_shift[r, i] * own.centre[c, old, i]
            for j in range(size):
                total -= own.centre[c, old, i] * priors.centre_precision[r, i, j] * own.centre[c, old, j] / 2.0
                for row in range(size):
                    total -= (
                        own.spread[c, old, row, i] * priors.spread_scale[r, i, j] * own.spread[c, old, row, j] / 2.0
                    )
        for j in range(own.external_means.shape[2]):
            gap = own.external_means[c, old, j] - priors.external_mean[r, j]
            total -= gap**2 / (2.0 * priors.external_variance[r, j])
    return total
