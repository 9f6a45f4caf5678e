"""`proposals`, for the fused kernel."""

import math

from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid
from torchbnp.ops.primitives.lanes.fused import put
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.runtime.jit import Key, Record, inline, leaf
from torchbnp.regression.fused_layout import HUMP, SCALE


@leaf
def propose(key: Key, data: Record, work: Record, c: int, which: int, term: int, step: float, is_jump: bool) -> float:
    """Puts the proposal in the hyperparameter's place, and returns the log ratio. Takes three keys."""
    old = work.hyper[c, which, term]
    if not is_jump:
        walked = old + step * humped(key)
        put(work.hyper[c, which], term, abs(walked) if which % 2 == SCALE else folded(walked))
        return 0.0
    centre = data.centres[c, which, term]
    width = data.widths[c, which, term]
    drawn = centre + width * _logit(uniform(following(key, 2), 0))
    landed = drawn**2 if which % 2 == SCALE else 1.0 / (1.0 + math.exp(-drawn))
    put(work.hyper[c, which], term, landed)
    if which % 2 == SCALE and drawn <= 0.0:
        return -math.inf
    return _log_density(old, which, centre, width) - _log_density(landed, which, centre, width)


@inline
def humped(key: Key) -> float:
    """Takes two keys."""
    side = 1.0 if uniform(key, 0) < 0.5 else -1.0
    return HUMP * side + math.sqrt(1.0 - HUMP**2) * normal(following(key, 1), 0)


@inline
def folded(value: float) -> float:
    return abs(value - 2.0 * float(math.floor(value / 2.0 + 0.5)))


@inline
def _logit(chance: float) -> float:
    return math.log(chance / (1.0 - chance))


@leaf
def _log_density(value: float, which: int, centre: float, width: float) -> float:
    transformed = math.sqrt(value) if which % 2 == SCALE else _logit(value)
    log_stretch = -math.log(transformed) if which % 2 == SCALE else -math.log(value * (1.0 - value))
    standard = (transformed - centre) / width
    return log_sigmoid(standard) + log_sigmoid(-standard) + log_stretch
