"""On fused kernels, a model's move is the one that it wrote for them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def fused_move(key: Tensor, _plain: Callable[..., Any], fused: Callable[..., Any], *arguments: Any) -> Any:
    return fused(key, *arguments)
