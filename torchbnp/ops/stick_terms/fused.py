"""One stick's term, for any kernel."""

import math

from torchbnp.ops.arithmetic.fused import log_rising
from torchbnp.ops.runtime.jit import inline
from torchbnp.ops.stick_terms.reference import LOG_HUGE


@inline
def stick_term(a: float, b: float, taken: float, passed: float, log_extra: float) -> float:
    start = b + passed + math.exp(min(log_extra, 2.0 * LOG_HUGE))
    beyond = (a + taken) * max(log_extra - 2.0 * LOG_HUGE, 0.0)
    return log_rising(b, a) + log_rising(a, taken) - log_rising(start, a + taken) - beyond
