"""`CurvesKernel`'s sweep as a string of kernels. Between them, each device factors the subjects' correlations."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.distributions.fused import numbers_of
from torchbnp.models.curves.fused_lines import Lines, lines_kernel
from torchbnp.models.curves.fused_moves import CARRY, KEYS, NONE, SHARED, WALK, moves_kernel, residuals_kernel
from torchbnp.models.curves.fused_records import Given, Moving, Values
from torchbnp.models.curves.ops.blocks.reference import Blocks, block_grams
from torchbnp.models.curves.prior import State
from torchbnp.models.curves.steps import RATE_CARRIES, SHARED_WALKS, SUBJECT_WALKS
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares

Move = tuple[int, int]  # its kind, and the parameter that it carries


def sweep(model: Any, key: Tensor, state: State) -> tuple[State, Named]:
    prior = model.prior
    moves: list[Move] = []
    if model.logarithms:
        moves += [(WALK, 0)] * SUBJECT_WALKS + [(CARRY, 0)]
        moves += [(CARRY, rate) for rate in range(1, model.logarithms)] * RATE_CARRIES
    moves += [(SHARED, 0)] * (SHARED_WALKS * prior.has_shared)

    tensors = (
        model.design, model.subject, model.counts, prior.covariates, prior.mean, prior.sd, prior.differences,
        prior.covariance.scale_mean, prior.covariance.fixed, constant(numbers_of(prior.nugget), key.device),
    )  # fmt: skip
    numbers = (
        prior.covariance.df, prior.covariance.scale_df, prior.penalty.shape, prior.penalty.rate,
        *(prior.common or (0, 0)),
    )  # fmt: skip
    given = Given._make([model.response, *(each[None] for each in tensors), *map(float, numbers)])
    columns = torch.cat([model.design.expand(len(model.response), -1, -1), model.response[..., None]], 2)
    values = Values(*(copy_of(getattr(state, name)) for name in Values._fields))
    log_steps = state.log_steps["subjects"], state.log_steps["shared"]
    rates = state.shared.new_empty(len(key), len(moves))
    in_shares(_run, key, moves, model.blocks, given, columns, log_steps, values, rates, repeats=len(moves))

    names = [
        {WALK: "subjects", CARRY: "spread" if which else "population", SHARED: "shared"}[kind] for kind, which in moves
    ]
    return replace(state, **values._asdict()), dict(zip(names, rates.unbind(1), strict=True))


def _run(
    share: Share, key: Any, moves: list[Move], blocks: Blocks, given: Given, columns: Any, log_steps: tuple[Any, Any],
    values: Values, rates: Any,
) -> None:  # fmt: skip
    """Each launch of the moves decides on one, and proposes the next."""
    grams_of = share.body_of(block_grams).share_grams
    _, subjects, size = values.subjects.shape
    terms = values.coefficients.shape[1]
    proposed = Values(*(share.empty(*each.shape[1:]) for each in values))
    residuals = share.empty(columns.shape[1], 1)
    work = Moving(
        *log_steps,
        rates=share.empty(subjects, max(size - 3, 0)),
        nugget=share.empty(),
        squares=share.empty(subjects),
        log_determinants=share.empty(subjects),
        gain=share.empty(),
        precision=share.scratch(size, size),
        row=share.scratch(size),
        spare=share.scratch(share.lanes, max(size, terms) + 1, max(size, terms)),
    )
    share.launch(residuals_kernel, given, values, proposed, work, residuals)
    keys = 0
    for index, (last, coming) in enumerate(zip([(NONE, 0), *moves], [*moves, (NONE, 0)], strict=True)):
        if last != (CARRY, 0):  # which leaves the correlations as they are
            found = grams_of(work.rates, work.nugget, residuals, blocks)
        keys += KEYS[last[0]]
        share.launch(moves_kernel, key, keys, index, last[0], *coming, given, *found, values, proposed, work, rates)

    fixed = columns.shape[2] - 3 + 2 * terms
    largest = max(fixed, terms * size)
    lines = Lines(
        solved=share.scratch(subjects, fixed + 1, 2),
        factors=share.scratch(subjects, 2, 2),
        pulls=share.scratch(subjects, 2),
        sharpness=share.scratch(subjects),
        system=share.scratch(largest + 1, largest),
        matrices=share.scratch(2, size, size),
    )
    grams, _ = grams_of(work.rates, work.nugget, columns, blocks)
    share.launch(lines_kernel, key, keys, given, grams, lines, values)
