"""`CurvesKernel.draw_lines` and `draw_population`. The lanes share the subjects, and then a system's rows.

The *fixed* unknowns are the spline, and then the level's and slope's coefficient of each term. A subject's `grams` are
of the spline's basis, 1, the position and the response. The system's last row is its right-hand side.
"""

import math
from typing import Any, NamedTuple

from torchbnp.components.fused_covariances import draw_from_factor, draw_scale
from torchbnp.models.curves.fused_records import deviation, log_variance_of
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.primitives.random.fused import chi_square
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf


class Lines(NamedTuple):
    """Scratch."""

    solved: Any  # each subject's links from its line to the fixed unknowns and the response, whitened
    factors: Any  # of each line's precision
    pulls: Any  # its prior's precision × mean
    sharpness: Any  # 1 / the subject's variance
    system: Any
    matrices: Any


@kernel
def lines_kernel(
    first: Index, count: int, keys: Array, used: int, given: Record, grams: Array, work: Record, values: Record
) -> None:
    subjects = values.subjects.shape[1]
    for c in range(first, first + count):
        key = following(keys[c], used)
        spare = c % len(work.system)
        system = work.system[spare]
        fixed = work.solved.shape[2] - 1
        for s in range(lane(), subjects, lanes()):
            _eliminate_line(given, values, c, s, grams[c, s], work)
        barrier()
        for i in range(lane(), fixed, lanes()):
            _set_equation(i, given, values, c, grams[c], work)
        barrier()
        if lane() == 0:
            _draw_solution(key, system, fixed)
            _store_fixed(system[fixed], values, c)
        barrier()
        for s in range(lane(), subjects, lanes()):
            line = values.subjects[c, s][values.subjects.shape[2] - 2 :]
            _draw_line(following(key, 1), s, work.solved[spare, s], work.factors[spare, s], system[fixed], line)
        barrier()
        if lane() == 0:
            _draw_coefficients(following(key, 2), given, values, c, work.matrices[spare, 0], system)
            _draw_covariance(following(key, 3), given, values, c, work.matrices[spare])
            values.penalty[c] = _drawn_penalty(following(key, 6), given, values.spline[c])


@inline
def _line_precision(whitening: Array, a: int, b: int) -> float:
    """Of the level and slope, given a subject's other parameters."""
    level = whitening.shape[0] - 2
    return whitening[level, level + a] * whitening[level, level + b] + (
        whitening[level + 1, level + a] * whitening[level + 1, level + b]
    )


@leaf
def _eliminate_line(given: Record, values: Record, c: int, s: int, gram: Array, work: Record) -> None:
    spare = c % len(work.system)
    whitening = values.whitening[c, 0]
    level = whitening.shape[0] - 2
    size = values.spline.shape[1]
    solved = work.solved[spare, s]
    factor = work.factors[spare, s]
    sharpness = math.exp(-log_variance_of(given, values, c, s))
    work.sharpness[spare, s] = sharpness
    for a in range(2):
        pull = 0.0
        for row in range(level, level + 2):
            for j in range(level):
                pull -= whitening[row, level + a] * whitening[row, j] * deviation(given, values, c, s, j)
        work.pulls[spare, s, a] = pull
        for i in range(size):
            solved[i, a] = sharpness * gram[size + a, i]
        for b in range(2):
            factor[a, b] = sharpness * gram[size + a, size + b] + _line_precision(whitening, a, b)
            for term in range(given.covariates.shape[2]):
                solved[size + 2 * term + b, a] = -_line_precision(whitening, a, b) * given.covariates[0, s, term]
        solved[solved.shape[0] - 1, a] = sharpness * gram[size + a, size + 2] + pull
    factorise(factor, 2)
    for i in range(solved.shape[0]):
        solve_lower(factor, solved[i], 2)


@leaf
def _set_equation(i: int, given: Record, values: Record, c: int, grams: Array, work: Record) -> None:
    """Row i of the fixed unknowns' precision, up to its diagonal, and its entry of the right-hand side."""
    spare = c % len(work.system)
    system = work.system[spare]
    solved = work.solved[spare]
    fixed = solved.shape[1] - 1
    size = values.spline.shape[1]
    differences = given.differences[0]
    covariates = given.covariates[0]
    level = values.subjects.shape[2] - 2
    for j in range(i + 1):
        system[i, j] = 0.0
    shift = 0.0
    for s in range(grams.shape[0]):
        for j in range(i + 1):
            system[i, j] -= solved[s, i, 0] * solved[s, j, 0] + solved[s, i, 1] * solved[s, j, 1]
        shift -= solved[s, i, 0] * solved[s, fixed, 0] + solved[s, i, 1] * solved[s, fixed, 1]
    if i < size:
        for s in range(grams.shape[0]):
            shift += work.sharpness[spare, s] * grams[s, i, size + 2]
            for j in range(i + 1):
                system[i, j] += work.sharpness[spare, s] * grams[s, i, j]
        for difference in range(differences.shape[0]):
            for j in range(i + 1):
                system[i, j] += values.penalty[c] * differences[difference, i] * differences[difference, j]
    else:
        term = (i - size) // 2
        a = (i - size) % 2
        for s in range(grams.shape[0]):
            shift -= work.pulls[spare, s, a] * covariates[s, term]
            for j in range(size, i + 1):
                product = covariates[s, term] * covariates[s, (j - size) // 2]
                system[i, j] += product * _line_precision(values.whitening[c, 0], a, (j - size) % 2)
        system[i, i] += 1.0 / given.sd[0, term, level + a] ** 2
        shift += given.mean[0, term, level + a] / given.sd[0, term, level + a] ** 2
    system[fixed, i] = shift


@leaf
def _draw_solution(key: Key, system: Array, size: int) -> None:
    """The right-hand side becomes a draw from N(precision⁻¹ × itself, precision⁻¹)."""
    factorise(system, size)
    solve_lower(system, system[size], size)
    draw_from_factor(key, system, system[size], size)


@leaf
def _store_fixed(fixed: Array, values: Record, c: int) -> None:
    size = values.spline.shape[1]
    for i in range(size):
        values.spline[c, i] = fixed[i]
    for term in range(values.coefficients.shape[1]):
        for a in range(2):
            values.coefficients[c, term, values.coefficients.shape[2] - 2 + a] = fixed[size + 2 * term + a]


@leaf
def _draw_line(key: Key, s: int, solved: Array, factor: Array, fixed: Array, line: Array) -> None:
    last = solved.shape[0] - 1
    for a in range(2):
        line[a] = solved[last, a] + normal(key, 2 * s + a)
        for i in range(last):
            line[a] -= solved[i, a] * fixed[i]
    solve_transposed(factor, line, 2)


@leaf
def _draw_coefficients(key: Key, given: Record, values: Record, c: int, precision: Array, system: Array) -> None:
    """B has the precision XᵀX ⊗ Σ⁻¹ plus its prior's."""
    covariates = given.covariates[0]
    size = precision.shape[0]
    entries = covariates.shape[1] * size
    set_precision(values.whitening[c, 0], precision, size)
    for i in range(entries):
        term = i // size
        parameter = i % size
        weight = 1.0 / given.sd[0, term, parameter] ** 2
        for other in range(term + 1):
            product = 0.0
            for s in range(covariates.shape[0]):
                product += covariates[s, term] * covariates[s, other]
            for j in range(size):
                system[i, other * size + j] = product * precision[parameter, j] + one_if(i == other * size + j) * weight
        shift = weight * given.mean[0, term, parameter]
        for s in range(covariates.shape[0]):
            for j in range(size):
                shift += covariates[s, term] * values.subjects[c, s, j] * precision[j, parameter]
        system[entries, i] = shift
    _draw_solution(key, system, entries)
    for i in range(entries):
        values.coefficients[c, i // size, i % size] = system[entries, i]


@leaf
def _draw_covariance(key: Key, given: Record, values: Record, c: int, matrices: Array) -> None:
    """D given Σ, and then Σ ~ InverseWishart(df + subjects, D + the deviations' scatter). It takes three keys."""
    whitening = values.whitening[c, 0]
    subjects = values.subjects.shape[1]
    scatter = matrices[0]
    draw_scale(key, given.df, given.scale_df, given.scale_mean[0], whitening, scatter, matrices[1], values.scale[c])
    for i in range(whitening.shape[0]):
        for j in range(i + 1):
            scatter[i, j] = values.scale[c, i, j]
            for s in range(subjects):
                scatter[i, j] += deviation(given, values, c, s, i) * deviation(given, values, c, s, j)
    draw_one_whitening(following(key, 2), given.df + float(subjects), scatter, given.none_fixed[0], whitening)


@leaf
def _drawn_penalty(key: Key, given: Record, spline: Array) -> float:
    """λ ~ Gamma(shape + n / 2, rate + S / 2), for n second differences with sum of squares S."""
    differences = given.differences[0]
    squares = 2.0 * given.penalty_rate
    for row in range(differences.shape[0]):
        difference = 0.0
        for basis in range(spline.shape[0]):
            difference += differences[row, basis] * spline[basis]
        squares += difference**2
    return chi_square(key, 0, float(differences.shape[0]) + 2.0 * given.penalty_shape) / squares
