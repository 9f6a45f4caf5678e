"""A model's own moves as an op. Its plain PyTorch code is the reference, and one kernel serves both devices.

Such a kernel is in a file whose name begins with `fused`, in the Python that both Numba and `runtime.gpu_source`
accept. It calls helpers from `cpu` modules, and on a GPU gets their namesakes in the `gpu` modules beside them. A chain
is then a block whose lanes share its rows and components, and all compute its scalars.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchbnp.base.context import holding
from torchbnp.base.named import Named
from torchbnp.ops.primitives.random.reference import Stream, new_key
from torchbnp.ops.runtime.dispatch import op

SPARE_ROWS, MOST_PASSES = 80_000, 12
FEW_CHAINS = 4

_as_for_few: ContextVar[bool] = ContextVar("as_for_few", default=False)

_Result = TypeVar("_Result")


@contextmanager
def sweeps_as_for_few(wanted: bool) -> Iterator[None]:
    """A sweep of many chains has fewer passes, unless they are there to shorten each one's run."""
    with holding(_as_for_few, wanted):
        yield


def counted(chains: int) -> int:
    """The chains that count in choosing how many passes make a sweep."""
    return min(chains, FEW_CHAINS) if _as_for_few.get() else chains


def passes_for(chains: int, rows: int) -> int:
    """How many passes make a sweep, if one costs as much as so many rows' latent values.

    Below about 2 ms, a sweep's time would go to Python and to summarising draws that hardly differ.
    """
    return min(MOST_PASSES, 1 + SPARE_ROWS // (counted(chains) * rows))


def fuse(
    plain: Callable[..., _Result], fused: Callable[..., _Result], like: Tensor, rng: Generator, *arguments: Any
) -> _Result:
    """`plain(*arguments, rng)`, or on fused kernels `fused(key, *arguments)`. like: has the chain as its first axis."""
    if isinstance(rng, Stream):  # within the reference of a larger move
        return plain(*arguments, rng)
    return fused_move(new_key(like, rng), plain, fused, *arguments)


def repeated(sweep: Callable[..., tuple[Any, Named]], state: Any, count: int, rng: Generator) -> tuple[Any, Named]:
    """So many sweeps, with their mean acceptance rates."""
    rates = []
    for _ in range(count):
        state, accepted = sweep(state, rng)
        rates.append(accepted)
    return state, {move: torch.stack([each[move] for each in rates]).mean(0) for move in rates[0]}


@op
def fused_move(key: Tensor, plain: Callable[..., Any], fused: Callable[..., Any], *arguments: Any) -> Any:
    return plain(*arguments, Stream(key))
