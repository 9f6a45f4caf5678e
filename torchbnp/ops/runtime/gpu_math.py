"""What `math` has and Warp lacks. Kernels reach these by `math`'s names."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def never_inlined(function: _Function) -> _Function:
    """Marks a long function with many callers, whose copies would make a kernel slow to compile."""
    function.is_never_inlined = True  # type: ignore[attr-defined]
    return function


def square(x: Any) -> Any:
    return x * x


@never_inlined
def log1p(x: float) -> float:
    """Kahan's form, in which the rounding of 1 + x cancels."""
    rounded = 1.0 + x
    if rounded == 1.0:
        return x
    if abs(x) > 0.5:
        return math.log(rounded)
    return math.log(rounded) * (x / (rounded - 1.0))


@never_inlined
def expm1(x: float) -> float:
    rounded = math.exp(x)
    if rounded == 1.0:
        return x
    if abs(x) > 0.5:
        return rounded - 1.0
    return (rounded - 1.0) * (x / math.log(rounded))


@never_inlined
def lgamma(x: float) -> float:
    """For x > 0, by Stirling's series at a point beyond 12."""
    point = x
    product = 1.0
    while point < 12.0 and product > 0.0:
        product *= point
        point += 1.0
    inverse = 1.0 / (point * point)
    series = 1.0 / 1260.0 - inverse * (1.0 / 1680.0 - inverse * (1.0 / 1188.0 - inverse * 691.0 / 360360.0))
    series = (1.0 / 12.0 - inverse * (1.0 / 360.0 - inverse * series)) / point
    return (point - 0.5) * math.log(point) - point + _LOG_ROOT_TWO_PI + series - math.log(product)
