"""The Metropolis moves of `CurvesKernel`. The lanes share the subjects, and the first does the small matrices.

Between moves, `new` holds the same as `old`.
"""

import math

from torchbnp.components.fused_covariances import draw_from_factor
from torchbnp.distributions.fused import FAMILY, FIRST, FIXED, LOWER, UPPER, unconstrained_log_prob
from torchbnp.models.curves.fused_records import deviation, log_variance_of
from torchbnp.models.curves.steps import CARRY_STEP, LONGEST_STEP, RATE_INFORMATION, STRETCH_STEP, VARIANCE_INFORMATION
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.matrices.fused import (
    factorise,
    set_precision,
    set_whitening,
    solve_lower,
    solve_transposed,
)
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf

NONE, WALK, CARRY, SHARED = range(4)
KEYS = {NONE: 0, WALK: 3, CARRY: 5, SHARED: 2}  # that each move takes, the last for its decision


@kernel
def residuals_kernel(
    first: Index, count: int, given: Record, old: Record, new: Record, work: Record, residuals: Array
) -> None:
    design = given.design[0]
    size = old.subjects.shape[2]
    for c in range(first, first + count):
        for row in range(lane(), design.shape[0], lanes()):
            own = old.subjects[c, int(given.subject[0, row])]
            expected = own[size - 2] + own[size - 1] * design[row, design.shape[1] - 1]
            for basis in range(old.spline.shape[1]):
                expected += old.spline[c, basis] * design[row, basis]
            residuals[c, row, 0] = given.response[c % len(given.response), row] - expected
        _copy_values(old, new, c)
        _set_correlations(given, new, c, work)


@kernel
def moves_kernel(
    first: Index, count: int, keys: Array, used: int, index: int, last: int, coming: int, which: int, given: Record,
    grams: Array, log_determinants: Array, old: Record, new: Record, work: Record, rates: Array,
) -> None:  # fmt: skip
    """Decide on the `last` move, for which so many keys have been `used`, and propose the `coming` one."""
    for c in range(first, first + count):
        rate = _decide(
            following(keys[c], max(used - 1, 0)), last, given, grams[c], log_determinants[c], old, new, c, work
        )
        if lane() == 0 and last != NONE:
            rates[c, index - 1] = rate
        key = following(keys[c], used)
        if coming == WALK:
            _propose_subjects(key, given, old, new, c, work)
        elif coming == CARRY:
            _propose_carry(key, which, given, old, new, c, work)
        elif coming == SHARED and lane() == 0:
            step = math.exp(work.shared_log_step[c]) * 8.0 / math.sqrt(float(given.subject.shape[1]))
            new.shared[c] = old.shared[c] + step * normal(key, 0)
            work.gain[c] = _log_shared(given, new.shared[c]) - _log_shared(given, old.shared[c])
        _set_correlations(given, new, c, work)


@leaf
def _decide(
    key: Key, move: int, given: Record, grams: Array, log_determinants: Array, old: Record, new: Record, c: int,
    work: Record,
) -> float:  # fmt: skip
    """Returns the share accepted. A subject that a walk refuses gets its old figures back in `grams`."""
    subjects = old.subjects.shape[1]
    total = 0.0
    for s in range(lane(), subjects if move != NONE else 0, lanes()):
        gain = _log_likelihood(given, new, c, s, grams[s, 0, 0], log_determinants[s])
        gain -= _log_likelihood(given, old, c, s, work.squares[c, s], work.log_determinants[c, s])
        total += one_if(accepts(key, s, gain)) if move == WALK else gain
        if move == WALK and not accepts(key, s, gain):
            _keep_subject(old, new, c, s, work, grams, log_determinants)
    total = lane_sum(total)
    is_accepted = move == NONE or move == WALK or accepts(key, 0, work.gain[c] + total)
    for s in range(lane(), subjects if is_accepted else 0, lanes()):
        work.squares[c, s] = grams[s, 0, 0]
        work.log_determinants[c, s] = log_determinants[s]
    if is_accepted:
        _copy_values(new, old, c)
    else:
        _copy_values(old, new, c)
    return total / float(subjects) if move == WALK else one_if(is_accepted)


@leaf
def _keep_subject(
    old: Record, new: Record, c: int, s: int, work: Record, grams: Array, log_determinants: Array
) -> None:
    grams[s, 0, 0] = work.squares[c, s]
    log_determinants[s] = work.log_determinants[c, s]
    for parameter in range(old.subjects.shape[2]):
        new.subjects[c, s, parameter] = old.subjects[c, s, parameter]


@leaf
def _log_likelihood(given: Record, values: Record, c: int, s: int, squares: float, log_determinant: float) -> float:
    log_variance = log_variance_of(given, values, c, s)
    return -(log_determinant + given.counts[0, s] * log_variance + squares * math.exp(-log_variance)) / 2.0


@leaf
def _copy_values(source: Record, target: Record, c: int) -> None:
    """Those that a move may change."""
    barrier()
    size = source.subjects.shape[2]
    for s in range(lane(), source.subjects.shape[1], lanes()):
        for j in range(size):
            target.subjects[c, s, j] = source.subjects[c, s, j]
    for j in range(lane(), size, lanes()):
        for term in range(source.coefficients.shape[1]):
            target.coefficients[c, term, j] = source.coefficients[c, term, j]
        for i in range(size):
            target.whitening[c, 0, i, j] = source.whitening[c, 0, i, j]
            target.scale[c, i, j] = source.scale[c, i, j]
    if lane() == 0:
        target.shared[c] = source.shared[c]
    barrier()


@leaf
def _set_correlations(given: Record, values: Record, c: int, work: Record) -> None:
    barrier()
    for s in range(lane(), work.rates.shape[1], lanes()):
        for coordinate in range(work.rates.shape[2]):
            work.rates[c, s, coordinate] = math.exp(values.subjects[c, s, 1 + coordinate])
    if lane() == 0:
        work.nugget[c] = _nugget_of(given.nugget[0], values.shared[c])


@inline
def _nugget_of(prior: Array, shared: float) -> float:
    if int(prior[FAMILY]) == FIXED:
        return prior[FIRST]
    return prior[LOWER] + (prior[UPPER] - prior[LOWER]) / (1.0 + math.exp(-shared))


@leaf
def _log_shared(given: Record, shared: float) -> float:
    if int(given.nugget[0, FAMILY]) == FIXED:
        return -(((shared - given.common_mean) / given.common_sd) ** 2) / 2.0
    return unconstrained_log_prob(given.nugget[0], _nugget_of(given.nugget[0], shared))


@inline
def _information(parameter: int) -> float:
    return VARIANCE_INFORMATION if parameter == 0 else RATE_INFORMATION


@leaf
def _propose_subjects(key: Key, given: Record, old: Record, new: Record, c: int, work: Record) -> None:
    """Blur each subject's logarithms, and draw them from their prior given the blurred values and its line."""
    size = old.subjects.shape[2] - 2
    precision = work.precision[c % len(work.precision)]
    factor = work.spare[c % len(work.spare), lane()]
    drawn = factor[factor.shape[0] - 1]
    if lane() == 0:
        set_precision(old.whitening[c, 0], precision, size + 2)
    barrier()
    for s in range(lane(), old.subjects.shape[1], lanes()):
        for i in range(size):
            sharpness = _information(i) * given.counts[0, s] * math.exp(-2.0 * work.subjects_log_step[c])
            drawn[i] = sharpness * deviation(given, old, c, s, i) + math.sqrt(sharpness) * normal(key, s * size + i)
            for line in range(size, size + 2):
                drawn[i] -= deviation(given, old, c, s, line) * precision[line, i]
            for j in range(size):
                factor[i, j] = precision[i, j] + one_if(i == j) * sharpness
        factorise(factor, size)
        solve_lower(factor, drawn, size)
        for i in range(size):
            drawn[i] += normal(following(key, 1), s * size + i)
        solve_transposed(factor, drawn, size)
        for i in range(size):
            new.subjects[c, s, i] = old.subjects[c, s, i] + drawn[i] - deviation(given, old, c, s, i)


@leaf
def _propose_carry(key: Key, which: int, given: Record, old: Record, new: Record, c: int, work: Record) -> None:
    """`row` is the one row of T that is not the identity's."""
    row = work.row[c % len(work.row)]
    if lane() == 0:
        spare = work.spare[c % len(work.spare), 0]
        gain = _propose_coefficients(key, which, given, old.coefficients[c], new.coefficients[c], spare)
        log_stretch = _propose_row(following(key, 2), which, given, old.whitening[c, 0], row)
        precision = work.precision[c % len(work.precision)]
        _transform_whitening(which, row, old.whitening[c, 0], precision, new.whitening[c, 0])
        _transform_scale(which, row, old.scale[c], new.scale[c])
        growth = (new.scale[c, which, which] - old.scale[c, which, which]) / given.scale_mean[0, which]
        gain += given.scale_df * (log_stretch - growth / 2.0)
        work.gain[c] = gain if new.whitening[c, 0, 0, 0] > 0.0 else -math.inf
    barrier()
    for s in range(lane(), old.subjects.shape[1], lanes()):
        value = 0.0
        for term in range(given.covariates.shape[2]):
            value += given.covariates[0, s, term] * new.coefficients[c, term, which]
        for j in range(row.shape[0]):
            value += row[j] * deviation(given, old, c, s, j)
        new.subjects[c, s, which] = value


@leaf
def _propose_coefficients(key: Key, which: int, given: Record, old: Array, new: Array, factor: Array) -> float:
    """Returns their prior's log ratio. It takes two keys."""
    covariates = given.covariates[0]
    terms = covariates.shape[1]
    step = factor[factor.shape[0] - 1]
    for i in range(terms):
        step[i] = 0.0
        for j in range(i + 1):
            factor[i, j] = one_if(i == j) / given.sd[0, i, which] ** 2
            for s in range(covariates.shape[0]):
                factor[i, j] += _information(which) * given.counts[0, s] * covariates[s, i] * covariates[s, j]
    factorise(factor, terms)
    draw_from_factor(following(key, 1), factor, step, terms)
    length = CARRY_STEP * LONGEST_STEP ** ((uniform(key, 0) ** 2) ** 2)
    gain = 0.0
    for i in range(terms):
        new[i, which] = old[i, which] + length * step[i]
        mean = given.mean[0, i, which]
        gain += ((old[i, which] - mean) ** 2 - (new[i, which] - mean) ** 2) / (2.0 * given.sd[0, i, which] ** 2)
    return gain


@leaf
def _propose_row(key: Key, which: int, given: Record, whitening: Array, row: Array) -> float:
    """Returns log |T|. It takes two keys."""
    size = row.shape[0]
    along = 0.0
    square = 0.0
    for i in range(size):
        along += normal(key, i) * whitening[i, which]
        square += whitening[i, which] ** 2
    log_stretch = STRETCH_STEP * normal(following(key, 1), 0) / math.sqrt(float(given.counts.shape[1]))
    length = CARRY_STEP * math.exp(log_stretch / 2.0) / math.sqrt(_information(which) * float(given.subject.shape[1]))
    for j in range(size):
        row[j] = 0.0
        for i in range(size):
            row[j] += length * (normal(key, i) - whitening[i, which] * along / square) * whitening[i, j]
    row[which] = math.exp(log_stretch)
    return log_stretch


@leaf
def _transform_whitening(which: int, row: Array, old: Array, precision: Array, new: Array) -> None:
    """That of TΣTᵀ, from W T⁻¹."""
    size = row.shape[0]
    for i in range(size):
        for j in range(size):
            new[i, j] = old[i, which] / row[which] if j == which else old[i, j] - old[i, which] * row[j] / row[which]
    set_precision(new, precision, size)
    set_whitening(precision, new, size)


@leaf
def _transform_scale(which: int, row: Array, old: Array, new: Array) -> None:
    """TDTᵀ."""
    corner = 0.0
    for j in range(row.shape[0]):
        entry = 0.0
        for i in range(row.shape[0]):
            entry += row[i] * old[i, j]
        new[which, j] = entry
        new[j, which] = entry
        corner += entry * row[j]
    new[which, which] = corner
