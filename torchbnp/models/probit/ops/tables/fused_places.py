"""A component's distribution function F(h, k) at each place, and its derivatives. The lanes share the places.

With correlation tanh(angle), Plackett's integral is ∫₀¹ angle / (2π cosh(angle × s)) × exp(−q(s)) ds, where
q(s) = ((1 + e^(2 angle s)) (h − k)² + (1 + e^(−2 angle s)) (h + k)²) / 8.
"""

import math

from torchbnp.models.probit.ops.tables.reference import FAR, NODES, ROUGH_NODES
from torchbnp.ops.primitives.arithmetic.cpu import real_cdf, real_exp, row_exp
from torchbnp.ops.primitives.arithmetic.fused import clamp
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.quadrature import legendre
from torchbnp.ops.runtime.jit import Array, Real, inline, leaf, vectorise

LINES = 6
H, K, BELOW, BY_H, BY_K, BY_ANGLE = range(LINES)  # the lines of a component's table, (place,). BELOW is F

_ROUGH_PLACES, _ROUGH_SHARES = legendre(ROUGH_NODES)
_PLACES, _SHARES = legendre(NODES)
_PEAK = 1 / math.sqrt(2 * math.pi)


@leaf
def set_ends(at: Array, design: Array, edges: Array, lines: Array) -> None:
    """A component's H and K: (cut-off − xᵀβ) / σ. It ends with a barrier."""
    size = design.shape[2]
    pairs = edges.shape[1]
    for outcome in range(2):
        sharpness = math.exp(-at[size + outcome])
        for pattern in range(lane(), design.shape[1], lanes()):
            centre = 0.0
            for coefficient in range(size):
                centre += design[outcome, pattern, coefficient] * at[coefficient]
            ends = lines[H + outcome][pattern * pairs :]
            for pair in range(pairs):
                ends[pair] = clamp((edges[outcome, pair] - centre) * sharpness, -FAR, FAR)
    barrier()


@inline
def _node(angle: float, place: float, share: float) -> tuple[float, float, float]:
    """The integrand's weight at a node of the rule, and the coefficients of (h − k)² and (h + k)² in −q."""
    rise = math.exp(angle * place)
    return angle * share / (rise + 1.0 / rise) / math.pi, -(1.0 + rise**2) / 8.0, -(1.0 + 1.0 / rise**2) / 8.0


@leaf
def set_exact_below(angle: float, lines: Array) -> None:
    """In double precision, by the fine rule."""
    vectorise()
    for place in range(lane(), lines.shape[1], lanes()):
        first = math.erfc(-lines[H, place] / math.sqrt(2.0))
        second = math.erfc(-lines[K, place] / math.sqrt(2.0))
        lines[BELOW, place] = first * second / 4.0
    for node in range(NODES):
        weight, apart, along = _node(angle, _PLACES[node], _SHARES[node])
        for place in range(lane(), lines.shape[1], lanes()):
            h = lines[H, place]
            k = lines[K, place]
            lines[BELOW, place] += weight * row_exp(max(apart * (h - k) ** 2 + along * (h + k) ** 2, -100.0))


@inline
def _density(x: Real) -> Real:
    return Real(_PEAK) * real_exp(Real(-0.5) * x * x)


@leaf
def set_slopes(angle: float, lines: Array) -> None:
    """F by the rough rule, and its derivatives. Given h, the other variable's cut-off is k cosh − h sinh."""
    _set_derivatives(angle, lines[H], lines[K], lines[BELOW], lines[BY_H], lines[BY_K], lines[BY_ANGLE])
    for node in range(ROUGH_NODES):
        weight, apart, along = _node(angle, _ROUGH_PLACES[node], _ROUGH_SHARES[node])
        _add_node(Real(weight), Real(apart), Real(along), lines[H], lines[K], lines[BELOW])


@leaf
def _set_derivatives(
    angle: float, hs: Array, ks: Array, below: Array, by_h: Array, by_k: Array, by_angle: Array
) -> None:
    vectorise()
    cosh = Real(math.cosh(angle))
    sinh = Real(math.sinh(angle))
    for place in range(lane(), hs.shape[0], lanes()):
        h = hs[place]
        k = ks[place]
        given_h = k * cosh - h * sinh
        given_k = h * cosh - k * sinh
        at_h = _density(h)
        below[place] = real_cdf(h) * real_cdf(k)
        by_h[place] = at_h * real_cdf(given_h)
        by_k[place] = _density(k) * real_cdf(given_k)
        by_angle[place] = at_h * _density(given_h) / cosh


@leaf
def _add_node(weight: Real, apart: Real, along: Real, hs: Array, ks: Array, below: Array) -> None:
    vectorise()
    for place in range(lane(), hs.shape[0], lanes()):
        gap = hs[place] - ks[place]
        total = hs[place] + ks[place]
        below[place] += weight * real_exp(apart * gap * gap + along * total * total)
