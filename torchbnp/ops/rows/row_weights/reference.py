"""Allocating rows that each have weights of their own."""

from torch import Tensor

from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.rows.allocation.reference import CELLS_PER_CHUNK, log_determinant
from torchbnp.ops.runtime.dispatch import op


@op
def draw_row_labels(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    """Draw each row's component with probability ∝ its own weight × normal density. Returns (chain, row).

    values: (chain, column, row), with any number of columns, even none. log_weights: (chain, row, component), which
    need not be normalised. means: (chain, component, column). whitening: as for `allocate`.
    """
    chances = uniforms(key, values.shape[2])
    labels, step = chances.long(), max(1, CELLS_PER_CHUNK // max(1, means.numel()))
    for start in range(0, values.shape[2], step):
        rows = slice(start, start + step)
        squares = (whitening @ (values[:, None, :, rows] - means[..., None])).square().sum(2)
        log_joint = log_weights[:, rows] + (log_determinant(whitening)[..., None] - squares / 2).mT
        cumulative = log_joint.softmax(2).cumsum(2)
        labels[:, rows] = (cumulative < chances[:, rows, None] * cumulative[..., -1:]).sum(2)
    return labels
