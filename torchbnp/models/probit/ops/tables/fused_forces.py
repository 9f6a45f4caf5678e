"""The gradient of the reference's `log_target`, which is the force on a position.

`at` is one component's position. After its coefficients come the entries named below. Until `onto_sticks`, the force's
last entry is by the component's log weight.
"""

import math

from torchbnp.models.probit.ops.tables.fused_places import BELOW, BY_ANGLE, BY_H, BY_K, H, K
from torchbnp.models.probit.ops.tables.reference import ANCHOR_SD
from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane
from torchbnp.ops.runtime.jit import Array, Record, inline, leaf

FIRST_LOG_SD, SECOND_LOG_SD, ANGLE, STICK = range(4)


@inline
def set_prior_force(at: Array, pulls: Record, c: int, k: int, weight: float, force: Array) -> None:
    """Of the coefficients' normal prior, the covariance's inverse Wishart, and the anchors.

    The second is (df + 1) log cosh − df (log σ₁ + log σ₂) − tr(DΣ⁻¹) / 2, at the angle, where
    tr(DΣ⁻¹) = (D₁₁ / σ₁² + D₂₂ / σ₂²) cosh² − 2 D₁₂ / (σ₁σ₂) cosh sinh.
    """
    size = pulls.mean.shape[1]
    for i in range(size):
        pull = 0.0
        for j in range(size):
            pull -= pulls.precision[c, i, j] * (at[j] - pulls.mean[c, j])
        force[i] = pull

    df = pulls.df[0]
    first_sharpness = math.exp(-at[size + FIRST_LOG_SD])
    second_sharpness = math.exp(-at[size + SECOND_LOG_SD])
    cosh = math.cosh(at[size + ANGLE])
    sinh = math.sinh(at[size + ANGLE])
    first = pulls.scale[c, 0, 0] * first_sharpness**2
    second = pulls.scale[c, 1, 1] * second_sharpness**2
    cross = pulls.scale[c, 0, 1] * first_sharpness * second_sharpness
    force[size + FIRST_LOG_SD] = (first * cosh - cross * sinh) * cosh - df
    force[size + SECOND_LOG_SD] = (second * cosh - cross * sinh) * cosh - df
    force[size + ANGLE] = (df + 1.0) * sinh / cosh - (first + second) * cosh * sinh + cross * (cosh**2 + sinh**2)

    for outcome in range(2):
        force[size + outcome] += (pulls.anchors[c, k, outcome] - at[size + outcome]) / ANCHOR_SD**2
    force[size + STICK] = (pulls.anchors[c, k, 2] - math.log(weight)) / ANCHOR_SD**2


@inline
def add_data_force(at: Array, design: Array, slopes: Array, scores: Array, weight: float, force: Array) -> None:
    """weight × Σ score × ∂F, over the places. h falls by x / σ₁ with each coefficient, and by h with log σ₁."""
    size = design.shape[2]
    pairs = scores.shape[0] // design.shape[1]
    first_sharpness = math.exp(-at[size + FIRST_LOG_SD])
    second_sharpness = math.exp(-at[size + SECOND_LOG_SD])
    by_first_sd = 0.0
    by_second_sd = 0.0
    by_angle = 0.0
    by_weight = 0.0
    for pattern in range(design.shape[1]):
        by_h = 0.0
        by_k = 0.0
        for pair in range(pairs):
            place = index_of(pattern * pairs + pair)
            along_h = scores[place] * float(slopes[BY_H, place])
            along_k = scores[place] * float(slopes[BY_K, place])
            by_h += along_h
            by_k += along_k
            by_first_sd -= along_h * float(slopes[H, place])
            by_second_sd -= along_k * float(slopes[K, place])
            by_angle += scores[place] * float(slopes[BY_ANGLE, place])
            by_weight += scores[place] * float(slopes[BELOW, place])
        by_h *= weight * first_sharpness
        by_k *= weight * second_sharpness
        for coefficient in range(size):
            force[coefficient] -= by_h * design[0, pattern, coefficient] + by_k * design[1, pattern, coefficient]
    force[size + FIRST_LOG_SD] += weight * by_first_sd
    force[size + SECOND_LOG_SD] += weight * by_second_sd
    force[size + ANGLE] += weight * by_angle
    force[size + STICK] += weight * by_weight


@leaf
def onto_sticks(position: Array, weights: Array, a: Array, b: Array, force: Array) -> None:
    """From forces by the normalised log weights to those by the sticks' logits, with the sticks' Beta(a, b) priors.

    A logit raises its own log weight by 1 − v, and lowers every later one's by v. All lanes must call this.
    """
    last = position.shape[1] - 1
    barrier()
    if lane() == 0:
        total = 0.0
        for k in range(weights.shape[0]):
            total += force[k, last]
        later = 0.0
        for k in range(weights.shape[0] - 1, -1, -1):
            own = force[k, last] - total * weights[k]
            taken = 1.0 / (1.0 + math.exp(-position[k, last]))
            force[k, last] = (a[k] + own) * (1.0 - taken) - (b[k] + later) * taken if k < a.shape[0] else 0.0
            later += own
    barrier()
