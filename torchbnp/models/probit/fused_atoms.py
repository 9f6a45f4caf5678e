"""`RegressionFamily.draw_atoms` for one component, by one lane.

moments: the sums of products of its rows' terms and outcomes. outcome, term: of each coefficient, as in `Layout`.
"""

import torch
from torch import Tensor

from torchbnp.components.normal import NormalBase
from torchbnp.ops.atoms.wishart.fused import draw_whitening_among
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import normal
from torchbnp.ops.runtime.jit import Array, Key, leaf

WHITENING, PRECISION, SPARE = range(3)  # the errors' matrices


def coefficient_prior(base: NormalBase) -> Tensor:
    """Their precision, and below it their shift: (chain, coefficient + 1, coefficient)."""
    precision = base.hyper.whitening.mT @ base.hyper.whitening
    return torch.cat([precision, base.hyper.intercept[:, None] @ precision], 1)


@leaf
def set_to_errors(outcome: Array, term: Array, coefficients: Array, to_errors: Array) -> None:
    """[−B, I], which takes a row of terms and outcomes to its errors."""
    terms = to_errors.shape[1] - to_errors.shape[0]
    for i in range(to_errors.shape[0]):
        for column in range(to_errors.shape[1]):
            to_errors[i, column] = one_if(column == terms + i)
    for b in range(term.shape[0]):
        to_errors[int(outcome[b]), int(term[b])] = -coefficients[b]


@leaf
def draw_errors(
    key: Key, k: int, components: int, df: float, scale: Array, fixed: Array, moments: Array, to_errors: Array,
    spare: Array, whitening: Array, precision: Array,
) -> None:  # fmt: skip
    """Σ_k ~ InverseWishart(df, scale + the errors' scatter), as its whitening and its precision."""
    for i in range(scale.shape[0]):
        for j in range(i + 1):
            total = scale[i, j]
            for a in range(moments.shape[0]):
                for b in range(moments.shape[0]):
                    total += to_errors[i, a] * moments[a, b] * to_errors[j, b]
            spare[i, j] = total
    draw_whitening_among(key, k, components, df, spare, fixed, whitening)
    set_precision(whitening, precision, scale.shape[0])


@leaf
def draw_coefficients(
    key: Key, k: int, outcome: Array, term: Array, prior: Array, moments: Array, precision: Array, system: Array,
    coefficients: Array,
) -> None:  # fmt: skip
    """β_k has the prior's precision + Σ_k⁻¹ ⊗ XᵀX. prior: a chain's `coefficient_prior`."""
    size = term.shape[0]
    terms = moments.shape[0] - precision.shape[0]
    for a in range(size):
        by_outcome = precision[int(outcome[a])]
        by_term = moments[int(term[a])]
        for b in range(a + 1):
            system[a, b] = prior[a, b] + by_outcome[int(outcome[b])] * by_term[int(term[b])]
        coefficients[a] = prior[size, a]
        for j in range(precision.shape[0]):
            coefficients[a] = coefficients[a] + by_outcome[j] * by_term[terms + j]
    factorise(system, size)
    solve_lower(system, coefficients, size)
    for a in range(size):
        coefficients[a] += normal(key, k * size + a)
    solve_transposed(system, coefficients, size)
