"""`Nesting.trade`. The lanes share the groups."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.models.mixed.fused_block import NEW, OLD
from torchbnp.models.mixed.multilevel.factors import Nesting
from torchbnp.models.mixed.multilevel.fused_latents import keep_key
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.rows.fused_choice import set_log_densities
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import scratch
from torchbnp.zero_mean.fused_clustered import draw_labels, set_mean
from torchbnp.zero_mean.fused_normal import PRECISION, WHITENING


class Trade(NamedTuple):
    in_order: Tensor  # the inner groups, parent after parent
    starts: Tensor  # where each parent's begin among those, and the last one's end
    outer_terms: Tensor  # the places of the common terms
    inner_terms: Tensor
    systems: Tensor  # each amount's precision above its shift: (chain, outer group, common + 1, common)


def trade_of(nesting: Nesting, key: Tensor, groups: int) -> Trade:
    starts = torch.searchsorted(nesting.parent[nesting.in_order], torch.arange(groups + 1, device=key.device))
    common = len(nesting.outer_terms)
    places = nesting.outer_terms.argmax(1), nesting.inner_terms.argmax(1)
    return Trade(nesting.in_order, starts, *places, scratch(key, groups, common + 1, common))


@kernel
def trade_kernel(
    first: Index, chains: int, keys: Array, trade: Record, outer: Record, outer_within: Record, outer_mix: Record,
    inner: Record, inner_within: Record, inner_mix: Record,
) -> None:  # fmt: skip
    for c in range(first, first + chains):
        key = keys[c]
        _set_pulls(key, outer, outer_within, outer_mix, c)
        _set_pulls(following(key, 1), inner, inner_within, inner_mix, c)
        precisions = outer_within.matrices[c, PRECISION]
        for group in range(lane(), trade.systems.shape[1], lanes()):
            system = trade.systems[c, group]
            _set_system(
                trade,
                group,
                precisions,
                inner_within.matrices[c, PRECISION],
                outer.subjects[c, NEW],
                inner.subjects[c, NEW],
                system,
            )
            _draw_and_trade(following(key, 2), trade, group, system, outer.subjects[c, OLD], inner.subjects[c, OLD])
        keep_key(keys, c, following(key, 3))


@leaf
def _set_pulls(key: Key, work: Record, within: Record, mix: Record, c: int) -> None:
    """Draw the labels. The NEW effects then get each group's precision times its distance from its mean."""
    effects = work.subjects[c, OLD]
    own = within.matrices[c]
    components = mix.terms.shape[1]
    if lane() == 0:
        set_precision(own[WHITENING], own[PRECISION], own.shape[1])
    for k in range(components):
        set_mean(mix, c, k, mix.vectors[c, 0])
        set_log_densities(effects, mix.vectors[c, 0], own[WHITENING], mix.lines[c, 0], mix.terms[c, k])
    draw_labels(key, mix, c)
    for group in range(lane(), effects.shape[1], lanes()):
        for i in range(effects.shape[0]):
            pull = 0.0
            for j in range(effects.shape[0]):
                mean = mix.means[c, j * components + int(mix.labels[c, group])]
                pull += own[PRECISION, i, j] * (effects[j, group] - mean)
            work.subjects[c, NEW, i, group] = pull
    barrier()


@leaf
def _set_system(
    trade: Record, group: int, outer_precision: Array, inner_precision: Array, outer_pulls: Array, inner_pulls: Array,
    system: Array,
) -> None:  # fmt: skip
    common = system.shape[1]
    start = int(trade.starts[group])
    end = int(trade.starts[group + 1])
    for a in range(common):
        outer = int(trade.outer_terms[a])
        inner = int(trade.inner_terms[a])
        for b in range(a + 1):
            of_inner = float(end - start) * inner_precision[inner, int(trade.inner_terms[b])]
            system[a, b] = outer_precision[outer, int(trade.outer_terms[b])] + of_inner
        shift = -outer_pulls[outer, group]
        for index in range(start, end):
            shift += inner_pulls[inner, int(trade.in_order[index])]
        system[common, a] = shift


@leaf
def _draw_and_trade(key: Key, trade: Record, group: int, system: Array, outer: Array, inner: Array) -> None:
    """The outer group gains the amount, and its inner ones lose it."""
    common = system.shape[1]
    amount = system[common]
    factorise(system, common)
    solve_lower(system, amount, common)
    for a in range(common):
        amount[a] = amount[a] + normal(key, group * common + a)
    solve_transposed(system, amount, common)
    for a in range(common):
        gaining = outer[int(trade.outer_terms[a])]
        losing = inner[int(trade.inner_terms[a])]
        gaining[group] = gaining[group] + amount[a]
        for index in range(int(trade.starts[group]), int(trade.starts[group + 1])):
            member = int(trade.in_order[index])
            losing[member] = losing[member] - amount[a]
