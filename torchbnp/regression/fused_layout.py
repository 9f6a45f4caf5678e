"""The constants that the plain and the fused sampler share, and the arrays that the fused one works in."""

import math
from typing import NamedTuple

from torch import Tensor

LOGIT, PROBIT, KNOWN_VARIANCE, GAUSSIAN, POISSON, NEGATIVE_BINOMIAL = range(6)  # a family's code
FIXED, INDEPENDENT, AUTOREGRESSIVE, MIXTURE = range(4)  # a term's kind
SCALE, SHARE = range(2)  # a term's first hyperparameters; further ones alternate likewise

COMPONENTS = 12  # of a mixture. With concentration 1 they leave out a prior mean weight of 0.0005
PASSES, CENTRED_ROUNDS = 2, 4  # in a sweep
MOST_SHARE_STEP = 0.3
HUMP = 0.95  # a walk's steps have two humps, at ± this, since steps near 0 waste their evaluation
TRAJECTORY, MOST_LEAPS = math.pi / 2, 16  # a quarter turn makes the white effects new

# Of `data.terms`, and of `data.walked`.
FIRST, END, KIND, WIDTH = range(4)
TERM, WHICH = range(2)
# Of the matrices in `design.Sparse`.
TABLE, TABLE_BACK, LOOK_UP_BACK = range(3)
# Of `work.normal`: two lines of `approximation.Normal`, the prior's mean, and from PRECISION on, its bands.
PIVOT, CENTRE, MEAN, PRECISION, NEIGHBOUR = range(5)
# Of `work.vectors`.
VECTORS = 11
WHITE, MOMENTUM, FORCE, PROPOSED, ATOM, SPARE, SHIFT, ZERO, ANCHOR, DIFFERENCE, SUM = range(VECTORS)
# Of `work.rows`.
PREDICTOR, SCORE, TERMS = range(3)
# Of `work.by_component`.
COUNT, TOTAL = range(2)


class Data(NamedTuple):
    family: int
    lines: Tensor  # (1 or chain, line, row)
    offset: Tensor  # (1 or chain, row)
    is_rough: int  # 1 if the rows' likelihoods may be taken in single precision
    walked_gaps: int
    gap_sd: float
    terms: Tensor  # (term, FIRST | END | KIND | WIDTH)
    sds: Tensor  # (term,)
    carriers: Tensor  # this and the next are the `Prior`'s
    carrier_precisions: Tensor
    walked: Tensor  # (move, TERM | WHICH)
    gram: Tensor  # this and the next six are the `Quadratic`
    leading: Tensor
    cross: Tensor
    diagonal: Tensor
    links: Tensor
    pull: Tensor
    curvature: Tensor
    ancestors: Tensor  # this and the next two are the `Forest`
    by_tree: Tensor
    tree_starts: Tensor
    centres: Tensor  # this and the next two are the `Jumps`
    widths: Tensor
    chances: Tensor
    log_steps: Tensor  # (chain, move)


class Work(NamedTuple):
    effects: Tensor  # (chain, effect)
    hyper: Tensor  # (chain, SCALE | SHARE, term)
    gaps: Tensor  # (chain, gap)
    atoms: Tensor  # (chain, line, component)
    log_weights: Tensor
    log_likelihood: Tensor  # (chain, 1)
    gap_fit: Tensor  # its part that the predictor does not enter
    anchor_squares: Tensor  # see `fused_squares`: (chain, 2)
    accepted: Tensor  # (chain, move)
    tried: Tensor
    # A chain has two sides, for the present hyperparameters and for proposed ones.
    normal: Tensor  # (chain, side, line, effect)
    factor: Tensor  # upper triangular: (chain, side, dense effect, dense effect)
    reduced: Tensor  # the gram matrix once the groups are eliminated, likewise
    constants: Tensor  # of the prior and the Jacobian, as logarithms: (chain, side)
    # `Normal.cross` in two parts, and its multiples. Without ancestors they never change, and have one side.
    leading: Tensor  # (chain, side, leading effect, group)
    leading_by_group: Tensor  # its transpose
    cross: Tensor  # (chain, side, pair)
    multiples: Tensor  # (chain, side, group, ancestor)
    root: Tensor  # of a term's covariance: (chain, lane, width, width)
    inverse_root: Tensor
    scaled: Tensor  # a line of `leading` over the pivots: (chain, group)
    vectors: Tensor  # (chain, line, effect)
    values: Tensor  # of the table: (chain, value)
    rows: Tensor  # (chain, line, row)
    by_component: Tensor  # (chain, line, component)
    partial: Tensor  # (chain, lane, component)
