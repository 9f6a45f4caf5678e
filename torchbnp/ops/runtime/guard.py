"""A Triton body serves only once it has agreed with its reference on the device. Imports no Triton itself."""

import importlib
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbnp.ops.rows import Rows

BODIES = {"allocate": "allocation", "assign": "allocation", "tally": "allocation", "update_latents": "latents"}
TOLERANCES = {torch.float64: 1e-6, torch.float32: 1e-3}  # also the share of labels that rounding may change

Body = Callable[..., Any]

_chosen: dict[tuple[Any, ...], Body] = {}
_failures: dict[str, str] = {}


def run_checked(reference: Body, dtype: torch.dtype, *arguments: Any) -> Any:
    """The first call of each compiled variant is checked, on its own arguments."""
    name, values = reference.__name__, arguments[0]
    variant = (name, values.device, values.shape[1], dtype, sum(each is not None for each in arguments))
    if variant in _chosen:
        return _chosen[variant](*arguments)
    try:
        body = getattr(importlib.import_module(f"torchbnp.ops.{BODIES[name]}.gpu"), name)
        result = body(*arguments)
        _compare(reference, [_last_chain(each) for each in arguments], result, TOLERANCES[dtype])
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton fails in many ways: no module, no C compiler, an old driver or card
        cause = str(error).strip().splitlines()[:3]
        _failures[name] = f"{type(error).__name__}: {' '.join(filter(None, cause))}"
        warnings.warn(_warning({name: _failures[name]}), stacklevel=2)
        body, result = reference, reference(*arguments)
    _chosen[variant] = body
    return result


def never_served() -> bool:
    return bool(_failures) and all(variant[0] in _failures for variant in _chosen)


def fallback_warnings() -> list[str]:
    return [_warning(_failures)] if _failures else []


def _warning(failures: dict[str, str]) -> str:
    causes = "; ".join(dict.fromkeys(failures.values()))
    return f"Triton could not serve for {', '.join(failures)}, so the slower reference ops ran instead ({causes})."


def _compare(reference: Body, arguments: list[Any], result: Any, tolerance: float) -> None:
    """On the last chain alone, which bounds the reference's memory and has the largest offsets."""
    expected = reference(*arguments)
    found = [part[-1:] for part in (result if isinstance(result, tuple) else [result])]
    if adjust := getattr(sys.modules[reference.__module__], f"expected_of_{reference.__name__}", None):
        expected = adjust(expected, found, *arguments)
    for ours, theirs in zip(found, expected if isinstance(expected, tuple) else [expected], strict=True):
        if ours.is_floating_point():
            torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
        elif (wrong := int((ours != theirs).sum())) > 1 + tolerance * ours.numel():
            raise AssertionError(f"{wrong} of {ours.numel()} labels differ from the reference's")


def _last_chain(argument: Tensor | Rows | None) -> Tensor | Rows | None:
    if isinstance(argument, Rows):
        return replace(argument, lower=argument.lower[-1:], upper=argument.upper[-1:])
    return None if argument is None else argument[-1:]
