"""Before a run relies on a GPU body, it is compared with its reference, on that device and the run's own data."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from torchbnp.base.state import flatten

TOLERANCE = 1e-5

Body = Callable[..., Any]

_checking: ContextVar[bool] = ContextVar("checking", default=False)
_failures: dict[str, str] = {}


@contextmanager
def checking() -> Iterator[None]:
    """Within the block every call is compared. A body that fails leaves its op to the reference, with a warning."""
    token = _checking.set(True)
    try:
        yield
    finally:
        _checking.reset(token)


def run(body: Body, reference: Body, *arguments: Any, **options: Any) -> Any:
    """Returns NotImplemented in place of a body that has failed."""
    name = body.__name__
    if name in _failures:
        return NotImplemented
    if not _checking.get():
        return body(*arguments, **options)
    try:
        result = body(*arguments, **options)
        if result is not NotImplemented:
            compare(result, reference(*arguments, **options))
    except torch.OutOfMemoryError:
        raise
    except (AssertionError, RuntimeError) as error:  # the second if it does not compile or launch
        cause = " ".join(filter(None, str(error).strip().splitlines()[:3]))
        _failures[name] = f"{type(error).__name__}: {cause}"
        warnings.warn(_warning({name: _failures[name]}), stacklevel=2)
        return NotImplemented
    return result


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
