"""Before a run relies on a GPU body, it is compared with its reference, on that device and the run's own data.

One that disagrees, or fails at any time to compile, load or launch, leaves its op to the reference.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from torchbnp.base.context import holding
from torchbnp.base.errors import InputError, first_cause
from torchbnp.base.state import flatten

TOLERANCE = 1e-5

Body = Callable[..., Any]

_checking: ContextVar[set[str] | None] = ContextVar("checking", default=None)
_failures: dict[str, str] = {}


@contextmanager
def checking() -> Iterator[set[str]]:
    """Within the block every call is compared. Yields the names of the ops that agree."""
    agreeing: set[str] = set()
    with holding(_checking, agreeing):
        yield agreeing


def run(body: Body, reference: Body, *arguments: Any, **options: Any) -> Any:
    """Returns NotImplemented in place of a body that has failed."""
    name = body.__name__
    if name in _failures:
        return NotImplemented
    try:
        result = body(*arguments, **options)
    except (torch.OutOfMemoryError, InputError):
        raise
    except Exception as error:  # Warp raises the bare class
        return _failed(name, error)
    if (agreeing := _checking.get()) is not None and result is not NotImplemented:
        expected = reference(*arguments, **options)
        try:
            compare(result, expected)
        except AssertionError as error:
            return _failed(name, error)
        agreeing.add(name)
    return result


@contextmanager
def on_trial() -> Iterator[dict[str, str]]:
    """Bodies that fail within the block give no warning, and are forgotten after it. Yields each one's cause."""
    found: dict[str, str] = {}
    earlier = set(_failures)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The GPU's kernels could not")
            yield found
    finally:
        found |= {name: _failures.pop(name) for name in list(_failures) if name not in earlier}


def _failed(name: str, error: Exception) -> Any:
    """Only the first warns at once, since one fault can fail them all. `fallback_warnings` names every one."""
    _failures[name] = first_cause(error)
    if len(_failures) == 1:
        warnings.warn(_warning(_failures), stacklevel=3)
    return NotImplemented


def compare(found: Any, expected: Any) -> None:
    found, expected = (tensors_of(each) for each in (found, expected))
    torch.testing.assert_close(found, expected, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)


def tensors_of(result: Any) -> dict[str, torch.Tensor]:
    return flatten(dict(enumerate(result)) if type(result) is tuple else result)


def fallback_warnings() -> list[str]:
    return [_warning(_failures)] if _failures else []


def _warning(failures: dict[str, str]) -> str:
    causes = "; ".join(dict.fromkeys(failures.values()))
    names = ", ".join(failures)
    return f"The GPU's kernels could not serve for {names}, so the slower reference ops ran instead ({causes})."
