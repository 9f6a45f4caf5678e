"""A row at a time, with the components side by side in vectors."""

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import LOG2_E, exp2
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.runtime.jit import Array, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import empty, launch_on_host


def draw_row_labels(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    labels = empty(*log_weights.shape[:2], dtype=np.int64)
    launch_on_host(labels_kernel, key, values, log_weights, means.mT, whitening.permute(0, 2, 3, 1), labels)
    return labels


@kernel
def labels_kernel(key: Array, values: Array, log_weights: Array, means: Array, whitening: Array, labels: Array) -> None:
    components = log_weights.shape[2]
    peaks, terms, whitened = np.empty(components), np.empty(components), np.empty(components)
    masses = np.empty(components, float32)
    for c in range(len(key)):
        for k in range(components):
            peaks[k] = 0.0
            for i in range(values.shape[1]):
                peaks[k] += np.log(whitening[c, i, i, k])
        for row in range(values.shape[2]):
            _set_terms(values[c], row, log_weights[c, row], peaks, means[c], whitening[c], whitened, terms)
            labels[c, row] = _chosen(terms, masses, uniform(key[c], row))


@leaf
def _set_terms(
    values: Array, row: int, log_weights: Array, peaks: Array, means: Array, whitening: Array, whitened: Array,
    terms: Array,
) -> None:  # fmt: skip
    vectorise()
    for k in range(len(terms)):
        terms[k] = log_weights[k] + peaks[k]
    for i in range(len(values)):
        whitened[:] = 0.0
        for j in range(i + 1):
            for k in range(len(terms)):
                whitened[k] += whitening[i, j, k] * (values[j, row] - means[j, k])
        for k in range(len(terms)):
            terms[k] -= 0.5 * whitened[k] * whitened[k]


@leaf
def _chosen(terms: Array, masses: Array, chance: float) -> int:
    vectorise()
    largest = terms[0]
    for k in range(len(terms)):
        largest = max(largest, terms[k])
    for k in range(len(terms)):
        masses[k] = exp2(float32(LOG2_E * (terms[k] - largest)))
    total = 0.0
    for k in range(len(terms)):
        total += masses[k]
    reached = 0.0
    for k in range(len(terms) - 1):
        reached += masses[k]
        if reached >= chance * total:
            return k
    return len(terms) - 1
