"""Over-relaxed covariances, with the components shared among the lanes. The reference explains the move."""

import math
from typing import Any

from torch import Tensor

from torchbnp.ops.atoms.relaxation.reference import FEWEST_ROWS, NOISE, RELAXATION
from torchbnp.ops.atoms.wishart.fused import factorise_sum, lane_matrices, no_prior, rows_of
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.matrices.fused import solve_transposed
from torchbnp.ops.primitives.random.cpu import normal
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Columns, Index, Key, inline, kernel
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares


def relax_whitening(
    previous: Tensor, fresh: Tensor, sizes: Tensor, df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor
) -> Tensor:
    if len(fixed) > MOST_UNROLLED:
        return NotImplemented
    whitening = copy_of(previous)
    in_shares(relax_whitenings, key, fresh, sizes[:, None], df[:, None], scale, no_prior(fixed), whitening)
    return whitening


def relax_whitenings(
    share: Share, key: Any, fresh: Any, sizes: Any, counts: Any, scatter: Any, prior: WhiteningPrior, whitening: Any
) -> None:
    """In place, with the arguments of `set_whitenings`. The `sizes` are laid out as the counts are."""
    spare = share.once(lane_matrices, scatter.shape[2])
    share.launch(relaxation_kernel, key, fresh, sizes, counts, scatter, *prior, *spare, whitening)


@kernel
def relaxation_kernel(
    first: Index, count: int, key: Array, fresh: Array, sizes: Array, counts: Array, scatter: Array, prior_df: float,
    prior_scale: Array, fixed: Array, columns: Columns, spare: Array, whitening: Array,
) -> None:  # fmt: skip
    size = len(columns)
    components = counts.shape[2]
    for c in range(first, first + count):
        factor = spare[c % len(spare), lane()]
        for k in range(lane(), components, lanes()):
            if rows_of(sizes[c], k) < float(FEWEST_ROWS):
                for i in range(size):
                    for j in range(size):
                        whitening[c, k, i, j] = fresh[c, k, i, j]
                continue
            df = prior_df + rows_of(counts[c], k)
            factorise_sum(prior_scale[c % len(prior_scale)], scatter[c, k], factor, size)
            for i in range(size):
                row = whitening[c, k, i]
                entry = k * size + i
                _to_bartlett(factor, row, i)
                for j in range(i):
                    row[j] = RELAXATION * row[j] + NOISE * normal(key[c], entry * size + j)
                if not fixed[0, i]:
                    noise = normal(key[c], entry * size + i)
                    power = df + float(i - size)
                    row[i] = _relaxed_root(key[c], components * size * size + entry, row[i], power, noise)
                solve_transposed(factor, row, size)


@inline
def _to_bartlett(factor: Array, row: Array, i: int) -> None:
    """From row i of the whitening W to that of Bartlett's triangle, B = W L."""
    for j in range(i + 1):
        entry = row[j] / factor[j, j]
        for inner in range(j + 1, i + 1):
            entry += row[inner] * factor[inner, j]
        row[j] = entry


@inline
def _relaxed_root(key: Key, counter: int, old: float, power: float, noise: float) -> float:
    """The target is x^power exp(−x² / 2), and the proposal leaves N(√power, ½) as it is."""
    centre = math.sqrt(power)
    new = centre + RELAXATION * (old - centre) + NOISE * math.sqrt(0.5) * noise
    log_ratio = power * math.log(new / old) + (new - old) * (0.5 * (new + old) - 2.0 * centre)
    return new if accepts(key, counter, log_ratio) else old
