"""Whether covariates separate ordered levels, which leaves a regression's likelihood without a maximum."""

import numpy as np
import scipy  # its slow submodules load on first use

from torchbnp.data.structures.columns import Floats

SCREENED_ROWS = 2000  # if so many rows overlap, all do


def separating_direction(slopes: Floats, levels: Floats) -> Floats:
    """Coefficients along which the levels never overlap, or zeros if there are none. A linear programme."""
    rows = np.unique(np.column_stack([np.unique(levels, return_inverse=True)[1], slopes]), axis=0)
    if len(rows) > 2 * SCREENED_ROWS:
        sample = rows[:: len(rows) // SCREENED_ROWS]
        spans = np.linalg.matrix_rank(sample[:, 1:] - sample[0, 1:]) == slopes.shape[1]
        if spans and not (direction := separating_direction(sample[:, 1:], sample[:, 0])).any():
            return direction
    level, x, cuts = rows[:, 0].astype(int), rows[:, 1:], int(rows[-1, 0])
    below, above, unit = level < cuts, level > 0, scipy.sparse.eye_array(cuts, format="csr")
    slack = scipy.sparse.block_array(
        [[-x[below], unit[level[below]]], [x[above], -unit[level[above] - 1]]], format="csr"
    )
    bounds = [(-1, 1)] * x.shape[1] + [(None, None)] * cuts
    best = scipy.optimize.linprog(-slack.sum(0), -slack, np.zeros(slack.shape[0]), bounds=bounds).x[: x.shape[1]]
    return np.where(np.abs(best) > 1e-6, best, 0)
