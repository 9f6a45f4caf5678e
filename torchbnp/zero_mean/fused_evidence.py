"""`Evidence` within a `fused` kernel, a line of subjects at a time. Each lane keeps to its own subjects.

A component's `form` is the lower triangle of a quadratic in (effects, mean, 1): (2 × column + 1, likewise, subject).
The `forms` are these end to end, since Warp's arrays have at most four axes.
"""

import math

from torchbnp.ops.primitives.arithmetic.cpu import row_log
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.lanes.fused import set_line, subtract_line
from torchbnp.ops.runtime.jit import Array, leaf, vectorise


@leaf
def set_form(
    grams: Array, first: int, weight: float, scores: Array, whitening: Array, precision: Array, k: int, forms: Array
) -> None:
    """`Evidence.of`, for component k. The subjects' grams are `weight` × grams[:, first:]."""
    size = precision.shape[0]
    last = 2 * size
    form = forms[k * (last + 1) : (k + 1) * (last + 1)]
    peak = 0.0
    for i in range(size):
        peak += math.log(whitening[i, i])
        for j in range(size):
            set_line(form[i, j], grams[i, first + j], weight, precision[i, j])
            set_line(form[size + i, j], scores[0], 0.0, -precision[i, j])
            set_line(form[size + i, size + j], scores[0], 0.0, precision[i, j])
        set_line(form[last, i], scores[i], -1.0, 0.0)
        set_line(form[last, size + i], scores[0], 0.0, 0.0)
    set_line(form[last, last], scores[0], 0.0, -2.0 * peak)
    for pivot in range(size):
        _invert(form[pivot, pivot], form[last, last])
        for a in range(pivot + 1, last + 1):
            for b in range(pivot + 1, a + 1):
                _eliminate(form[a, pivot], form[b, pivot], form[pivot, pivot], form[a, b])


@leaf
def set_evidence(forms: Array, k: int, mean: Array, origin: Array, result: Array) -> None:
    """Each subject's log likelihood, if component k had this mean."""
    size = mean.shape[0]
    last = 2 * size
    form = forms[k * (last + 1) : (k + 1) * (last + 1)]
    set_line(result, form[last, last], -0.5, 0.0)
    for i in range(size):
        own = mean[i] + origin[i]
        subtract_line(result, form[last, size + i], own)
        subtract_line(result, form[size + i, size + i], 0.5 * own * own)
        for j in range(i):
            subtract_line(result, form[size + i, size + j], own * (mean[j] + origin[j]))


@leaf
def _invert(pivots: Array, constants: Array) -> None:
    """Their logarithms go to the constants."""
    vectorise()
    for s in range(lane(), pivots.shape[0], lanes()):
        constants[s] = constants[s] + row_log(pivots[s])
        pivots[s] = 1.0 / pivots[s]


@leaf
def _eliminate(first: Array, second: Array, inverse_pivots: Array, target: Array) -> None:
    for s in range(lane(), target.shape[0], lanes()):
        target[s] = target[s] - first[s] * inverse_pivots[s] * second[s]
