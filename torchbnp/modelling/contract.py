"""A trial sweep of a user's own model, so that a slip in it is named before a run begins."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.kernel import Kernel
from torchbnp.base.state import flatten, map_tensors
from torchbnp.modelling.problem import Problem

CHAINS = 7  # unlikely to be the length of any other axis


def require_contract(problem: Problem, kernel: Kernel) -> None:
    """The shipped kernels have their tests instead, which spares `check` from compiling them."""
    if type(kernel).__module__.startswith("torchbnp."):
        return
    name = type(kernel).__name__
    with torch.no_grad():
        state = kernel.initial_state(CHAINS, Generator().manual_seed(0))
        _require_chains(f"{name}'s state", flatten(state))
        before = map_tensors(Tensor.clone, state)
        outcome = kernel.sweep(state, Generator().manual_seed(1))
        if not (type(outcome) is tuple and len(outcome) == 2 and isinstance(outcome[1], Mapping)):
            raise InputError(f"{name}.sweep should return the state and a dict of acceptance rates, which may be empty")
        moved, rates = outcome
        if changed := _differing(before, state):
            raise InputError(f"{name}.sweep changes '{changed}' in place; return a new tensor instead")
        if changed := _differing(moved, kernel.sweep(state, Generator().manual_seed(1))[0]):
            raise InputError(
                f"{name}.sweep gives '{changed}' different values under one seed, so a run could not be resumed; pass "
                "`rng` to every draw, or draw within `extend.seeded_from(rng)`"
            )
        record = kernel.record(moved)
        _require_chains(f"{name}.record", record)
        _require_one_each(f"{name}.sweep's acceptance rates", rates)
        _require_one_each(name, {"log_joint": kernel.log_joint(moved)})
        owner = f"{type(problem).__name__}.scalars"
        if not (scalars := problem.scalars(record)):
            raise InputError(f"{owner} gives nothing by which to judge the chains; define it, or record a parameter")
        _require_one_each(owner, scalars)


def _require_chains(owner: str, named: Mapping[str, Tensor]) -> None:
    if not named:
        raise InputError(f"{owner} should hold at least one tensor")
    for name, values in named.items():
        if values.shape[:1] != (CHAINS,):
            shape = tuple(values.shape)
            raise InputError(f"{owner}: '{name}' should have the chain as its first axis; with {CHAINS}, it is {shape}")


def _require_one_each(owner: str, named: Mapping[str, Tensor]) -> None:
    for name, values in named.items():
        if values.shape != (CHAINS,):
            shape = tuple(values.shape)
            raise InputError(f"{owner}: '{name}' should be one number for each chain; with {CHAINS}, it is {shape}")


def _differing(first: Any, second: Any) -> str | None:
    others = flatten(second)
    for name, values in flatten(first).items():
        if values.shape != others[name].shape or not values.nan_to_num().equal(others[name].nan_to_num()):
            return name
    return None
