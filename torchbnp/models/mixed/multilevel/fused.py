"""`MultilevelKernel`'s sweeps as a string of kernels, for normal errors, and effects that are normal or clustered.

The factors differ in their shapes, so each has a launch of its own. They meet in what is `Shared`.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.models.mixed.fused import MOST_TERMS
from torchbnp.models.mixed.fused_block import OLD, data_of, work_for
from torchbnp.models.mixed.multilevel import fused_latents
from torchbnp.models.mixed.multilevel.fused_factors import clustered_factor_kernel, normal_factor_kernel
from torchbnp.models.mixed.multilevel.fused_latents import CUTOFFS, STRETCH, Shared, latents_kernel
from torchbnp.models.mixed.multilevel.fused_trades import trade_kernel, trade_of
from torchbnp.ops.runtime.shares import copy_of, launch_in_turn, scratch
from torchbnp.zero_mean import fused_clustered, fused_normal
from torchbnp.zero_mean.base import NormalLaw
from torchbnp.zero_mean.clustered import ClusteredLaw


def can_fuse(model: Any) -> bool:
    is_narrow = model.designs[0].fixed.shape[1] <= MOST_TERMS
    return is_narrow and type(model.errors) is NormalLaw and all(map(fused_clustered.can_fuse, model.effects.values()))


def sweeps(model: Any, key: Tensor, state: Any, count: int) -> tuple[Any, Named]:
    rows, errors = state.latent.shape[1], fused_normal.packed(model.errors, state.errors)
    shared = _shared(model, key, state)
    factors, launches = {}, list[tuple[Any, ...]]()
    if model.level_count or model.rows.latent_columns:
        launches.append((latents_kernel, shared, fused_latents.packed(model, key, state.cutoffs), errors))
    for f, law in model.effects.items():
        mix, subjects = state.effects[f], state.subjects[f]
        work = work_for(key, state.coefficients, subjects, mix, rows)._replace(coefficients=shared.coefficients)
        factors[f] = work, fused_normal.packed(law, mix), fused_clustered.packed(law, mix, key, subjects.shape[1])
        data = data_of(model.designs[f], state.latent[:1], model.coefficient_sd)
        if isinstance(law, ClusteredLaw):
            size = subjects.shape[2]
            room = scratch(key, size, subjects.shape[1]), scratch(key, 2 * size + 1, 2 * size + 1, subjects.shape[1])
            launches.append((clustered_factor_kernel, shared, f, data, *factors[f], errors, *room))
        else:
            launches.append((normal_factor_kernel, shared, f, data, *factors[f], errors))
    for nesting in model.nestings.values():
        trade = trade_of(nesting, key, state.subjects[nesting.outer].shape[1])
        launches.append((trade_kernel, trade, *factors[nesting.outer], *factors[nesting.inner]))
    launch_in_turn(launches, copy_of(key), count, size=count * rows)

    effects = {
        f: fused_clustered.unpacked(state.effects[f], mix, within)
        if isinstance(model.effects[f], ClusteredLaw)
        else fused_normal.unpacked(state.effects[f], within, work.subjects.shape[3])
        for f, (work, within, mix) in factors.items()
    }
    new = replace(
        state,
        coefficients=shared.coefficients[:, OLD],
        subjects={f: work.subjects[:, OLD].mT for f, (work, _, _) in factors.items()},
        effects=effects,
        errors=state.errors if model.level_count else fused_normal.unpacked(state.errors, errors, rows),
        latent=shared.latent,
        cutoffs=shared.edges[:, 1:-1],
    )
    made = {"cutoffs": CUTOFFS} if model.level_count > 2 else {}
    made |= {"stretch": STRETCH} if model.level_count else {}
    return new, {name: shared.accepted[:, place] / count for name, place in made.items()}


def _shared(model: Any, key: Tensor, state: Any) -> Shared:
    priors = {f: law.covariances for f, law in model.effects.items()}
    stiffness = [
        prior.scale_df * (state.effects[f].hyper["scale"].diagonal(dim1=1, dim2=2) / prior.scale_mean).sum(1) / 2
        for f, prior in priors.items()
    ]
    ones = torch.ones_like(state.latent[:, :1])
    return Shared(
        coefficients=torch.stack([state.coefficients] * 2, 1),
        latent=copy_of(state.latent),
        of_effects=torch.stack([model.part(f, state) for f in model.designs]).sum(0).contiguous(),
        edges=torch.cat([-torch.inf * ones, state.cutoffs, torch.inf * ones], 1),
        stretch=ones,
        stiffness=torch.stack(stiffness, 1),
        degrees=float(sum(prior.scale_df * len(prior.fixed) for prior in priors.values())),
        accepted=ones.new_zeros(len(key), 2),
    )
