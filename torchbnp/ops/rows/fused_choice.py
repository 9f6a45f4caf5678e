"""Labels within a `fused` kernel, from each row's log masses, (component, row). Each lane keeps to its own rows."""

import math

import numpy as np

from torchbnp.ops.primitives.arithmetic.cpu import rough_exp, row_max
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.runtime.jit import Array, Key, leaf, vectorise


@leaf
def choose_labels(key: Key, terms: Array, chosen: Array, left: Array, labels: Array) -> None:
    """By inversion: a row's label is the number of masses that its target outlasts. chosen, left: scratch."""
    set_masses(terms, chosen, left)
    for row in range(lane(), terms.shape[1], lanes()):
        left[row] = uniform(key, row) * left[row]
        chosen[row] = 0.0
    for k in range(terms.shape[0] - 1):
        for row in range(lane(), terms.shape[1], lanes()):
            left[row] = left[row] - terms[k, row]
            chosen[row] = chosen[row] + one_if(left[row] > 0.0)
    for row in range(lane(), terms.shape[1], lanes()):
        labels[row] = np.int64(chosen[row])
    barrier()


@leaf
def set_masses(terms: Array, largest: Array, total: Array) -> None:
    """Replace each row's terms by their exponentials, less its `largest`."""
    vectorise()
    for row in range(lane(), terms.shape[1], lanes()):
        largest[row] = -math.inf
        total[row] = 0.0
    for k in range(terms.shape[0]):
        for row in range(lane(), terms.shape[1], lanes()):
            largest[row] = row_max(largest[row], terms[k, row])
    for k in range(terms.shape[0]):
        for row in range(lane(), terms.shape[1], lanes()):
            terms[k, row] = rough_exp(terms[k, row] - largest[row])
            total[row] = total[row] + terms[k, row]


@leaf
def set_log_densities(values: Array, mean: Array, whitening: Array, whitened: Array, result: Array) -> None:
    """Of one normal component, up to a constant."""
    vectorise()
    peak = 0.0
    for i in range(values.shape[0]):
        peak += math.log(whitening[i, i])
    for row in range(lane(), values.shape[1], lanes()):
        result[row] = peak
    for i in range(values.shape[0]):
        for row in range(lane(), values.shape[1], lanes()):
            whitened[row] = whitening[i, i] * (values[i, row] - mean[i])
        for j in range(i):
            for row in range(lane(), values.shape[1], lanes()):
                whitened[row] = whitened[row] + whitening[i, j] * (values[j, row] - mean[j])
        for row in range(lane(), values.shape[1], lanes()):
            result[row] = result[row] - 0.5 * whitened[row] * whitened[row]
