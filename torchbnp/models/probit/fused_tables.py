"""`TableKernel`'s passes as one kernel. The lanes share the components, the cells and the observations.

`at` is one component's position, as in `ops.tables`.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.models.probit.ops.tables.fused import for_cells, for_travelling, set_cells, travel
from torchbnp.models.probit.ops.tables.fused_forces import ANGLE, FIRST_LOG_SD, SECOND_LOG_SD, STICK
from torchbnp.models.probit.ops.tables.reference import ANCHOR_SD, FEWEST_STEERING, LEVEL_INFORMATION, Pulls, Tables
from torchbnp.ops.atoms.wishart.fused import draw_whitening_among
from torchbnp.ops.primitives.arithmetic.fused import log_add, log_sigmoid, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import add_to, log_total_of, put, sum_over_lanes
from torchbnp.ops.primitives.matrices.fused import copy_matrix, factorise, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares
from torchbnp.weights.fused import (
    CONCENTRATION,
    COUNT,
    DISCOUNT,
    EDGE,
    LOG_LEFT,
    LOG_MASS,
    LOG_TAKEN,
    Packed,
    break_sticks,
    update_weights,
)

OLD, NEW = range(2)


class Atoms(NamedTuple):
    means: Any
    whitening: Any
    log_step: Any
    accepted: Any  # (chain, 1)


class Observed(NamedTuple):
    cell: Any
    moments: Any
    none_fixed: Any


class Work(NamedTuple):
    positions: Any  # (OLD or NEW, component, entry)
    cells: Any  # (OLD or NEW, component, cell)
    momentum: Any
    root: Any
    lines: Any
    matrices: Any  # one for each lane, of the coefficients' size
    scales: Any  # likewise, 2 × 2
    partial: Any


def passes(model: Any, key: Tensor, state: Any, count: int) -> tuple[Any, Named]:
    hyper, shape = state.base.hyper, state.counts.shape
    weights = model.weights.packed(state.weights, state.counts)
    accepted = state.counts.new_zeros(shape[0], 1)
    atoms = Atoms(copy_of(state.atoms["means"]), copy_of(state.atoms["whitening"]), state.log_step, accepted)
    pulls = Pulls(
        mean=hyper.intercept,
        precision=hyper.whitening.mT @ hyper.whitening,
        scale=state.base.scale,
        df=accepted.new_full((1,), model.family.covariances.df),
        a=accepted.new_empty(shape[0], weights.sticks),
        b=accepted.new_empty(shape[0], weights.sticks),
        anchors=accepted.new_empty(*shape, 3),
        steering=accepted.new_empty(shape),
    )
    observed = Observed(model.cell, model.moments, key.new_zeros(1, 2, dtype=torch.bool))
    in_shares(_launch, key, count, model.leaps, model.tables, observed, pulls, weights, atoms, repeats=model.leaps)
    drawn, _, rates = model.weights.unpacked(weights._replace(rates=weights.rates / count))
    moved = {"means": atoms.means, "whitening": atoms.whitening}
    rates |= {"hamiltonian": accepted[:, 0] / count}
    return replace(state, weights=drawn, atoms=moved, counts=weights.table[:, COUNT]), rates


def _launch(
    share: Share, key: Any, count: int, leaps: int, tables: Tables, observed: Observed, pulls: Pulls, weights: Packed,
    atoms: Atoms,
) -> None:  # fmt: skip
    _, components, coefficients = atoms.means.shape
    size = coefficients + 4
    work = Work(
        positions=share.scratch(2, components, size),
        cells=share.scratch(2, components, tables.corners.shape[1]),
        momentum=share.scratch(components, size),
        root=share.scratch(components, size, size),
        lines=for_cells(share, tables),
        matrices=share.scratch(share.lanes, coefficients, coefficients),
        scales=share.scratch(share.lanes, 2, 2),
        partial=share.scratch(share.lanes, components),
    )
    travelling = for_travelling(share, tables, components, size)
    share.launch(passes_kernel, key, count, leaps, tables, observed, pulls, weights, atoms, work, travelling)


@kernel
def passes_kernel(
    first: Index, chains: int, keys: Array, count: int, leaps: int, tables: Record, observed: Record, pulls: Record,
    weights: Record, atoms: Record, work: Record, travelling: Record,
) -> None:  # fmt: skip
    for c in range(first, first + chains):
        spare = c % len(work.root)
        table = weights.table[c]
        values = weights.values[c]
        positions = work.positions[spare]
        cells = work.cells[spare]
        key = keys[c]
        for _ in range(count):
            _draw_empty(key, table[COUNT], pulls, c, observed.none_fixed[0], work, atoms)
            _set_position(atoms.means[c], atoms.whitening[c], table[LOG_MASS], values[EDGE], weights.sticks, positions)
            _set_pulls(following(key, 2), positions[OLD], table, values, observed.cell.shape[1], pulls, c)
            step = math.exp(atoms.log_step[c] + 1.5 * uniform(following(key, 3), 0) - 1.0)
            _set_root(step, observed, pulls, c, work.matrices[spare, lane()], work.root[spare])
            side = _glide(following(key, 4), leaps, tables, pulls, c, table, work, travelling)
            add_to(atoms.accepted[c], 0, one_if(side == NEW))

            put(values, EDGE, _set_masses(positions[side], weights.sticks, table))
            cell = observed.cell[c % len(observed.cell)]
            _draw_counts(following(key, 6), cell, table, cells[side], work.partial[spare])
            order = weights.order[c]
            key = update_weights(
                following(key, 7), weights.priors[0], weights.sticks, table, values, order, weights.rates[c]
            )
            for k in range(lane(), order.shape[0], lanes()):
                _set_atom(positions[side, int(order[k])], atoms.means[c, k], atoms.whitening[c, k])
            barrier()


@leaf
def _draw_empty(key: Key, counts: Array, pulls: Record, c: int, none_fixed: Array, work: Record, atoms: Record) -> None:
    """From the base. It takes two keys."""
    size = pulls.mean.shape[1]
    factor = work.matrices[c % len(work.matrices), lane()]
    scale = work.scales[c % len(work.scales), lane()]
    for k in range(lane(), counts.shape[0], lanes()):
        if counts[k] == 0.0:
            copy_matrix(pulls.scale[c], scale, 2)
            draw_whitening_among(key, k, counts.shape[0], pulls.df[0], scale, none_fixed, atoms.whitening[c, k])
            mean = atoms.means[c, k]
            copy_matrix(pulls.precision[c], factor, size)
            factorise(factor, size)
            for i in range(size):
                mean[i] = normal(following(key, 1), k * size + i)
            solve_transposed(factor, mean, size)
            for i in range(size):
                mean[i] += pulls.mean[c, i]
    barrier()


@leaf
def _set_position(
    means: Array, whitening: Array, log_masses: Array, edge: float, sticks: int, positions: Array
) -> None:
    """OLD and NEW alike."""
    size = means.shape[1]
    for k in range(lane(), means.shape[0], lanes()):
        at = positions[OLD, k]
        for i in range(size):
            at[i] = means[k, i]
        sinh = -whitening[k, 1, 0] / whitening[k, 0, 0]
        cosh = math.sqrt(1.0 + sinh**2)
        at[size + FIRST_LOG_SD] = -math.log(whitening[k, 0, 0])
        at[size + SECOND_LOG_SD] = math.log(cosh / whitening[k, 1, 1])
        at[size + ANGLE] = math.log(cosh + sinh) if sinh > 0.0 else -math.log(cosh - sinh)
        later = edge if sticks == means.shape[0] else -math.inf
        for other in range(k + 1, means.shape[0]):
            later = log_add(later, log_masses[other])
        at[size + STICK] = log_masses[k] - later if k < sticks else 0.0
        for i in range(at.shape[0]):
            positions[NEW, k, i] = at[i]
    barrier()


@leaf
def _set_atom(at: Array, mean: Array, whitening: Array) -> None:
    size = mean.shape[0]
    for i in range(size):
        mean[i] = at[i]
    whitening[0, 0] = math.exp(-at[size + FIRST_LOG_SD])
    whitening[0, 1] = 0.0
    whitening[1, 0] = -whitening[0, 0] * math.sinh(at[size + ANGLE])
    whitening[1, 1] = math.exp(-at[size + SECOND_LOG_SD]) * math.cosh(at[size + ANGLE])


@leaf
def _set_masses(position: Array, sticks: int, table: Array) -> float:
    """From the sticks' logits. Returns the log of what they leave."""
    barrier()
    for k in range(lane(), sticks, lanes()):
        table[LOG_TAKEN, k] = log_sigmoid(position[k, position.shape[1] - 1])
        table[LOG_LEFT, k] = log_sigmoid(-position[k, position.shape[1] - 1])
    return break_sticks(sticks, table)


@leaf
def _set_pulls(key: Key, position: Array, table: Array, values: Array, rows: int, pulls: Record, c: int) -> None:
    """The sticks' shapes, the anchors, and which components steer."""
    size = pulls.mean.shape[1]
    log_total = log_total_of(table[LOG_MASS], 0, position.shape[0])
    for k in range(lane(), position.shape[0], lanes()):
        if k < pulls.a.shape[1]:
            pulls.a[c, k] = 1.0 - values[DISCOUNT]
            pulls.b[c, k] = values[CONCENTRATION] + values[DISCOUNT] * float(k + 1)
        for entry in range(3):
            held = position[k, size + entry] if entry < 2 else table[LOG_MASS, k] - log_total
            pulls.anchors[c, k, entry] = held + ANCHOR_SD * normal(key, 3 * k + entry)
        pulls.steering[c, k] = one_if(pulls.anchors[c, k, 2] > math.log(FEWEST_STEERING / float(rows)))
    barrier()


@leaf
def _set_root(step: float, observed: Record, pulls: Record, c: int, factor: Array, root: Array) -> None:
    """`TableKernel._root` times the step."""
    components = root.shape[0]
    size = pulls.mean.shape[1]
    anchors = pulls.anchors[c]
    moments = observed.moments[c % len(observed.moments)]
    for k in range(lane(), components, lanes()):
        total = 0.0
        reached = 0.0
        for other in range(components):
            total += math.exp(anchors[other, 2])
            reached += math.exp(anchors[other, 2]) if other >= k else 0.0
        weight = math.exp(anchors[k, 2]) / total
        first = LEVEL_INFORMATION * weight * math.exp(-2.0 * anchors[k, 0])
        second = LEVEL_INFORMATION * weight * math.exp(-2.0 * anchors[k, 1])
        for i in range(size):
            for j in range(size):
                factor[i, j] = pulls.precision[c, i, j] + first * moments[0, i, j] + second * moments[1, i, j]
        factorise(factor, size)
        for i in range(size + 4):
            for j in range(size + 4):
                root[k, i, j] = 0.0
        for j in range(size):
            for i in range(j, -1, -1):  # column j of step × factor⁻ᵀ
                rest = step * one_if(i == j)
                for inner in range(i + 1, j + 1):
                    rest -= factor[inner, i] * root[k, inner, j]
                root[k, i, j] = rest * factor[i, i]

        rows = float(observed.cell.shape[1]) * weight
        of_shape = LEVEL_INFORMATION * rows + 2.0 * pulls.df[0] + 2.0 / ANCHOR_SD**2
        of_stick = rows * (1.0 - weight * total / reached) + 1.0 + (float(components - k) / 4.0 + 1.0) / ANCHOR_SD**2
        for entry in range(4):
            root[k, size + entry, size + entry] = step / math.sqrt(of_stick if entry == STICK else of_shape)
    barrier()


@leaf
def _glide(
    key: Key, leaps: int, tables: Record, pulls: Record, c: int, table: Array, work: Record, travelling: Record
) -> int:
    """Returns the side that is chosen. It takes two keys."""
    spare = c % len(work.root)
    positions = work.positions[spare]
    cells = work.cells[spare]
    momentum = work.momentum[spare]
    for k in range(lane(), momentum.shape[0], lanes()):
        for i in range(momentum.shape[1]):
            momentum[k, i] = normal(key, k * momentum.shape[1] + i)
    log_ratio = 0.0
    for side in range(2):
        if side == NEW:
            travel(positions[NEW], momentum, work.root[spare], tables, pulls, c, leaps, travelling)
        set_cells(positions[side], tables, work.lines[spare], cells[side])
        log_target = _log_target(positions[side], cells[side], momentum, tables, pulls, c, table)
        log_ratio += log_target if side == NEW else -log_target
    return NEW if accepts(following(key, 1), 0, log_ratio) else OLD


@leaf
def _log_target(
    position: Array, cells: Array, momentum: Array, tables: Record, pulls: Record, c: int, table: Array
) -> float:
    """The reference's, less the kinetic energy. It overwrites the table's masses."""
    components = position.shape[0]
    _set_masses(position, pulls.a.shape[1], table)
    log_total = log_total_of(table[LOG_MASS], 0, components)
    total = 0.0
    for k in range(lane(), components, lanes()):
        total += _log_prior(position[k], table[LOG_MASS, k] - log_total, pulls, c, k)
        if k < pulls.a.shape[1]:
            total += pulls.a[c, k] * table[LOG_TAKEN, k] + pulls.b[c, k] * table[LOG_LEFT, k]
        for i in range(momentum.shape[1]):
            total -= momentum[k, i] ** 2 / 2.0
        table[LOG_TAKEN, k] = math.exp(table[LOG_MASS, k] - log_total)
    barrier()
    counts = tables.counts[c % len(tables.counts)]
    for cell in range(lane(), cells.shape[1], lanes()):
        mixed = 0.0
        for k in range(components):
            mixed += table[LOG_TAKEN, k] * cells[k, cell]
        total += counts[cell] * math.log(1e-300 if mixed < 1e-300 else mixed)
    return lane_sum(total)


@leaf
def _log_prior(at: Array, log_weight: float, pulls: Record, c: int, k: int) -> float:
    """Of the coefficients, the covariance and the anchors. `set_prior_force` has the equations."""
    size = pulls.mean.shape[1]
    squares = (log_weight - pulls.anchors[c, k, 2]) ** 2 / ANCHOR_SD**2
    for outcome in range(2):
        squares += (at[size + outcome] - pulls.anchors[c, k, outcome]) ** 2 / ANCHOR_SD**2
    for i in range(size):
        for j in range(size):
            squares += (at[i] - pulls.mean[c, i]) * pulls.precision[c, i, j] * (at[j] - pulls.mean[c, j])
    first = math.exp(-at[size + FIRST_LOG_SD])
    second = math.exp(-at[size + SECOND_LOG_SD])
    cosh = math.cosh(at[size + ANGLE])
    trace = (pulls.scale[c, 0, 0] * first**2 + pulls.scale[c, 1, 1] * second**2) * cosh**2
    trace -= 2.0 * pulls.scale[c, 0, 1] * first * second * cosh * math.sinh(at[size + ANGLE])
    log_spreads = at[size + FIRST_LOG_SD] + at[size + SECOND_LOG_SD]
    return (pulls.df[0] + 1.0) * math.log(cosh) - pulls.df[0] * log_spreads - (trace + squares) / 2.0


@leaf
def _draw_counts(key: Key, cell: Array, table: Array, cells: Array, partial: Array) -> None:
    """Each observation's component, ∝ weight × the probability of its cell. The cells become running sums of that."""
    components = cells.shape[0]
    for place in range(lane(), cells.shape[1], lanes()):
        reached = 0.0
        for k in range(components):
            reached += math.exp(table[LOG_MASS, k]) * max(cells[k, place], 1e-300)
            cells[k, place] = reached
    barrier()
    own = partial[lane()]
    for k in range(components):
        own[k] = 0.0
    for row in range(lane(), cell.shape[0], lanes()):
        target = uniform(key, row) * cells[components - 1, int(cell[row])]
        label = 0
        for k in range(components - 1):
            label += int(cells[k, int(cell[row])] < target)
        own[label] += 1.0
    sum_over_lanes(partial, table[COUNT])
