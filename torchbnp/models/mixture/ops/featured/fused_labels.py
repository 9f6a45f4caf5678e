"""Each row's label, from its features and its normal values. The lanes share the rows.

A lane goes through a component at a time for a run of its rows, so that on a CPU the loops over those vectorise.
"""

import math
from typing import Any

import numpy as np

from torchbnp.models.mixture.ops.featured.reference import Features
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState
from torchbnp.ops.primitives.arithmetic.cpu import rough_exp, row_max
from torchbnp.ops.primitives.arithmetic.fused import index_of, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.runtime.jit import Array, Columns, Index, Key, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import Share

RUN = 64  # rows, shared among the lanes
FEW_FEATURES = 20  # up to which it is quicker to multiply by all of them, zeros included
LARGEST, TOTAL, REACHED, CHOSEN = range(4)  # the lines of the scratch


def set_labels(share: Share, key: Any, mixture: DirichletPassState, slopes: Any, features: Features, sums: Any) -> None:
    _, components, size = mixture.means.shape
    spare = share.columns(size), share.scratch(components), share.scratch(components, RUN), share.scratch(4, RUN)
    given = mixture.values, mixture.means, mixture.whitening, slopes, features.places, features.amounts
    own_lines = share.scratch(share.lanes, components), share.scratch(FEW_FEATURES, RUN)
    share.launch(labels_kernel, key, *given, *spare, *own_lines, mixture.allocation.labels, sums)


@kernel
def labels_kernel(
    first: Index, count: int, key: Array, values: Array, means: Array, whitening: Array, slopes: Array, places: Array,
    amounts: Array, columns: Columns, all_peaks: Array, all_terms: Array, all_lines: Array, own_lines: Array,
    tables: Array, labels: Array, sums: Array,
) -> None:  # fmt: skip
    rows = labels.shape[1]
    components = means.shape[1]
    for c in range(first, first + count):
        spare = c % len(all_terms)
        own = c % len(places)
        terms = all_terms[spare]
        _set_peaks(whitening[c], all_peaks[spare])
        for start in range(0, rows, RUN):
            length = min(RUN, rows - start)
            for k in range(components):
                _set_normal_terms(
                    values[c], start, length, all_peaks[spare, k], means[c, k], whitening[c, k], columns, terms[k]
                )
            if slopes.shape[1] <= FEW_FEATURES:
                _add_all_features(places[own], amounts[own], start, length, slopes[c], tables[spare], terms)
            else:
                _add_own_features(places[own], amounts[own], start, length, slopes[c], own_lines[spare, lane()], terms)
            _choose(key[c], start, length, terms, all_lines[spare], labels[c])
        barrier()
        _set_sums(labels[c], places[own], amounts[own], sums[c])


@leaf
def _set_peaks(whitening: Array, peaks: Array) -> None:
    for k in range(lane(), peaks.shape[0], lanes()):
        peak = 0.0
        for i in range(whitening.shape[1]):
            peak += math.log(whitening[k, i, i])
        peaks[k] = peak
    barrier()


@leaf
def _set_normal_terms(
    values: Array, start: int, length: int, peak: float, mean: Array, whitening: Array, columns: Columns, terms: Array
) -> None:
    """log |W| − |W (y − μ)|² / 2, of one component."""
    vectorise()
    for row in range(lane(), length, lanes()):
        squares = 0.0
        for i in range(len(columns)):
            whitened = 0.0
            for j in range(i + 1):
                whitened += whitening[i, j] * (values[j, index_of(start + row)] - mean[j])
            squares += whitened * whitened
        terms[row] = peak - 0.5 * squares


@leaf
def _add_all_features(
    places: Array, amounts: Array, start: int, length: int, slopes: Array, table: Array, terms: Array
) -> None:
    """The run's features are first laid out as a table, (feature, row)."""
    vectorise()
    for f in range(slopes.shape[0]):
        for row in range(lane(), length, lanes()):
            table[f, row] = 0.0
    for row in range(lane(), length, lanes()):
        for entry in range(places.shape[1]):
            place = index_of(int(places[start + row, entry]))
            table[place, row] = table[place, row] + amounts[start + row, entry]
    for k in range(terms.shape[0]):
        for f in range(slopes.shape[0]):
            slope = max(slopes[f, k], -1e300)  # since 0 × −∞ is not a number
            for row in range(lane(), length, lanes()):
                terms[k, row] = terms[k, row] + slope * table[f, row]


@leaf
def _add_own_features(
    places: Array, amounts: Array, start: int, length: int, slopes: Array, line: Array, terms: Array
) -> None:
    """A row's own log weights are summed in a line, where the components are side by side."""
    vectorise()
    for row in range(lane(), length, lanes()):
        for k in range(line.shape[0]):
            line[k] = terms[k, row]
        for entry in range(places.shape[1]):
            place = index_of(int(places[start + row, entry]))
            amount = amounts[start + row, entry]
            if amount > 0.0:
                for k in range(line.shape[0]):
                    line[k] = line[k] + amount * slopes[place, k]
        for k in range(line.shape[0]):
            terms[k, row] = line[k]


@leaf
def _choose(key: Key, start: int, length: int, terms: Array, lines: Array, labels: Array) -> None:
    """By inversion: a row's label is the number of cumulative masses below its target."""
    vectorise()
    components = terms.shape[0]
    for row in range(lane(), length, lanes()):
        lines[LARGEST, row] = -math.inf
        lines[TOTAL, row] = 0.0
        lines[CHOSEN, row] = 0.0
    for k in range(components):
        for row in range(lane(), length, lanes()):
            lines[LARGEST, row] = row_max(lines[LARGEST, row], terms[k, row])
    for k in range(components):
        for row in range(lane(), length, lanes()):
            lines[TOTAL, row] = lines[TOTAL, row] + rough_exp(terms[k, row] - lines[LARGEST, row])
            terms[k, row] = lines[TOTAL, row]
    for row in range(lane(), length, lanes()):
        lines[REACHED, row] = uniform(key, start + row) * lines[TOTAL, row]
    for k in range(components - 1):
        for row in range(lane(), length, lanes()):
            lines[CHOSEN, row] = lines[CHOSEN, row] + one_if(terms[k, row] < lines[REACHED, row])
    for row in range(lane(), length, lanes()):
        labels[start + row] = np.int64(lines[CHOSEN, row])


@leaf
def _set_sums(labels: Array, places: Array, amounts: Array, sums: Array) -> None:
    """Each lane adds the rows of its own components, so the order of the sums is fixed."""
    for f in range(sums.shape[0]):
        for k in range(lane(), sums.shape[1], lanes()):
            sums[f, k] = 0.0
    for row in range(labels.shape[0]):
        k = index_of(int(labels[row]))
        if k % lanes() == lane():
            for entry in range(places.shape[1]):
                place = index_of(int(places[row, entry]))
                sums[place, k] = sums[place, k] + amounts[row, entry]
