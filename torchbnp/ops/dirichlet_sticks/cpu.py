"""A Dirichlet process's order and weights in one pass, with the logarithms taken over whole arrays."""

import math

import numpy as np
from torch import Tensor

from torchbnp.ops.arithmetic.double import log_shares, logs
from torchbnp.ops.dirichlet_sticks.reference import FEW, Pieces
from torchbnp.ops.random.cpu import chi_squares, uniform, uniforms
from torchbnp.ops.random.reference import TRIES
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import Array, kernel, leaf


def draw_dirichlet_sticks(
    key: Tensor, counts: Tensor, pieces: Pieces, concentration: Tensor, renormalised: bool
) -> tuple[Pieces, Tensor]:
    pieces, order = Pieces(*map(copy, pieces)), empty(*counts.shape, dtype=np.int64)
    launch(dirichlet_kernel, key, counts, concentration, renormalised, *pieces, order)
    return pieces, order


@kernel
def dirichlet_kernel(
    key: Array, counts: Array, concentration: Array, renormalised: bool, log_masses: Array, edge: Array,
    rejections: Array, order: Array,
) -> None:  # fmt: skip
    size = counts.shape[1]
    sticks = size if renormalised else size - 1
    times, hazards, cumulative = np.empty(sticks), np.empty(sticks), np.empty(FEW)
    starts, df, occupied = np.empty(2 * sticks, np.int64), np.empty(2 * sticks), np.empty(sticks, np.int64)
    for c in range(len(key)):
        log_uniform, left = logs(uniforms(key[c], 2 * sticks + 1)), 0.0
        for k in range(sticks):
            left += counts[c, k]
        if renormalised and rejections[c] < FEW:
            rejections[c] = _few_rejections(left, math.exp(edge[c]), uniform(key[c], 2 * sticks + 1), cumulative)
        rate = concentration[c] + (rejections[c] if renormalised else counts[c, size - 1])
        _race(counts[c], rate, log_uniform, times, order[c])

        drawn = 0
        for k in range(sticks):
            taken = counts[c, order[c, k]]
            left -= taken
            hazards[k] = -log_uniform[sticks + k] / (rate + left)
            starts[drawn] = 2 * sticks + 2 + 2 * k * (2 * TRIES + 1)
            starts[drawn + 1], df[drawn], df[drawn + 1] = (
                starts[drawn] + 2 * TRIES + 1,
                2 * taken,
                2 * (rate + left + 1),
            )
            occupied[drawn // 2] = k
            drawn += 2 * (taken > 0)
        squares = chi_squares(key[c], starts[:drawn], df[:drawn])
        for place in range(drawn // 2):
            hazards[occupied[place]] += math.log1p(squares[2 * place] / squares[2 * place + 1])
        log_taken, reached = log_shares(hazards), 0.0
        for k in range(sticks):
            log_masses[c, k] = reached + log_taken[k]
            reached -= hazards[k]
        edge[c] = reached
        if not renormalised:
            log_masses[c, size - 1] = reached


@leaf
def _race(counts: Array, rate: float, log_uniform: Array, times: Array, order: Array) -> None:
    empty, last = 0.0, 0.0
    for k in range(len(order)):
        order[k] = k
    for k in range(len(times)):
        if not counts[k]:
            empty -= log_uniform[k] / rate
        times[k] = -log_uniform[k] / counts[k] if counts[k] else empty
        last = max(last, times[k])
    if last < empty - log_uniform[-1] / rate:
        for k in range(1, len(times)):  # by insertion, since the empty components are in order already
            place = k
            while place and times[order[place - 1]] > times[k]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = k


@leaf
def _few_rejections(rows: float, leftover: float, share: float, cumulative: Array) -> int:
    term, total, count = 1.0, 0.0, 0
    while count < FEW and term > 1e-12 * total:
        total += term
        cumulative[count] = total
        count += 1
        term *= leftover * (rows + count - 1) / count
    number = 0
    while cumulative[number] < share * total:
        number += 1
    return number
