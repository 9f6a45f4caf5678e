"""`DynamicOrdinalKernel.draw_effects` as one kernel. The lanes share the hauls."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.models.dynamic_ordinal.hauls import Hauls, HaulState
from torchbnp.models.dynamic_ordinal.ops.passes.reference import DynamicPassState
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.primitives.arithmetic.fused import clamp
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import Array, Index, Record, kernel, leaf
from torchbnp.ops.runtime.shares import lane_scratch, launch_chains, scratch


class Survey(NamedTuple):
    order: Tensor
    firsts: Tensor
    period: Tensor
    lower: Tensor
    upper: Tensor
    scale: Tensor
    none_fixed: Tensor
    df: float


class Old(NamedTuple):
    values: Tensor
    labels: Tensor
    means: Tensor
    whitening: Tensor
    effects: Tensor
    effects_whitening: Tensor


class New(NamedTuple):
    effects: Tensor
    effects_whitening: Tensor
    values: Tensor
    lower: Tensor
    upper: Tensor


def draw_effects(
    hauls: Hauls, rows: Rows, key: Tensor, mixture: DynamicPassState, state: HaulState
) -> tuple[HaulState, Tensor, Tensor, Tensor]:
    _, size, length = mixture.values.shape
    none_fixed = constant((False,) * size, key.device, torch.bool)
    survey = Survey(
        hauls.order, hauls.firsts, rows.group, rows.lower, rows.upper, hauls.scale, none_fixed, float(hauls.df)
    )
    old = Old(
        mixture.values, mixture.allocation.labels, mixture.means, mixture.whitening, state.effects, state.whitening
    )
    new = New(
        scratch(key, hauls.count, size), scratch(key, size, size), *(scratch(key, size, length) for _ in range(3))
    )
    precisions = scratch(key, mixture.whitening.shape[1], size, size)
    factors = lane_scratch(key, size * size).unflatten(2, (size, size))
    launch_chains(effects_kernel, key, survey, old, precisions, factors, new, size=length)
    return HaulState(new.effects, new.effects_whitening), new.values, new.lower, new.upper


@kernel
def effects_kernel(
    first: Index, count: int, keys: Array, survey: Record, old: Record, precisions: Array, factors: Array, new: Record
) -> None:
    hauls = old.effects.shape[1]
    size = old.effects.shape[2]
    for c in range(first, first + count):
        factor = factors[c, lane()]
        for k in range(lane(), precisions.shape[1], lanes()):
            set_precision(old.whitening[c, k], precisions[c, k], size)
        barrier()
        for haul in range(lane(), hauls, lanes()):
            effect = new.effects[c, haul]
            _set_conditional(haul, survey, old, c, precisions[c], factor, effect)
            factorise(factor, size)
            solve_lower(factor, effect, size)
            for i in range(size):
                effect[i] += normal(keys[c], haul * size + i)
            solve_transposed(factor, effect, size)
            _take_off(haul, survey, old, c, new)
        barrier()
        if lane() == 0:
            for i in range(size):
                for j in range(size):
                    factor[i, j] = survey.scale[i, j]
                    for haul in range(hauls):
                        factor[i, j] += new.effects[c, haul, i] * new.effects[c, haul, j]
            df = survey.df + float(hauls)
            draw_one_whitening(following(keys[c], 1), df, factor, survey.none_fixed, new.effects_whitening[c])


@leaf
def _set_conditional(
    haul: int, survey: Record, old: Record, c: int, precisions: Array, precision: Array, shift: Array
) -> None:
    """An effect's precision is Ω⁻¹ + Σ Σ_k⁻¹, and that times its mean is Σ Σ_k⁻¹ (x − μ_k), over the haul's rows."""
    size = shift.shape[0]
    set_precision(old.effects_whitening[c], precision, size)
    for i in range(size):
        shift[i] = 0.0
    for place in range(int(survey.firsts[haul]), int(survey.firsts[haul + 1])):
        row = int(survey.order[place])
        k = int(old.labels[c, row])
        mean = old.means[c, int(survey.period[row]) % old.means.shape[1], k]
        for j in range(size):
            residual = old.values[c, j, row] + old.effects[c, haul, j] - mean[j]
            for i in range(size):
                precision[i, j] += precisions[k, i, j]
                shift[i] += precisions[k, i, j] * residual


@leaf
def _take_off(haul: int, survey: Record, old: Record, c: int, new: Record) -> None:
    """The haul's new effect, from its rows' values and bounds."""
    own = c % len(survey.lower)
    for place in range(int(survey.firsts[haul]), int(survey.firsts[haul + 1])):
        row = int(survey.order[place])
        for j in range(new.effects.shape[2]):
            effect = new.effects[c, haul, j]
            new.lower[c, j, row] = survey.lower[own, j, row] - effect
            new.upper[c, j, row] = survey.upper[own, j, row] - effect
            value = old.values[c, j, row] + old.effects[c, haul, j] - effect
            new.values[c, j, row] = clamp(value, new.lower[c, j, row], new.upper[c, j, row])
