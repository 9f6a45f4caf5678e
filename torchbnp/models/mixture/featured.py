"""The samplers for small data with groups, counts or nominal columns, whose passes run as one op."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.discrete import DiscreteColumns
from torchbnp.components.grouped_kernel import GroupedKernel, GroupedState
from torchbnp.components.mixed_types import MixedBase, MixedTypesFamily
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.distributions.settings import GammaPrior, ScalarPrior
from torchbnp.models.mixture.ops.featured.reference import (
    KEYS_PER_PASS,
    FeaturedState,
    Features,
    feature_sums,
    featured_passes,
)
from torchbnp.models.mixture.passes import ROWS_PER_ATOM, after_passes, before_passes, has_fused_atoms
from torchbnp.ops.passes.fusion.reference import counted
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import MOST_UNROLLED
from torchbnp.weights.base import WeightState
from torchbnp.weights.sticks import is_dirichlet

SWEEP_CELLS, MOST_PASSES = 1_600_000, 20  # (chain, row, component) cells in all the passes of a sweep
MOST_ROWS, ROWS_PER_FEATURE = 5000, 20


class Featured:
    """A sweep draws the concentration and the counts' sizes, and makes the passes. Other priors add a plain one."""

    weights: Any
    family: Any
    rows: int

    def passes(self, chains: int, components: int, features: int) -> int:
        cells = counted(chains) * components * (self.rows + ROWS_PER_ATOM + ROWS_PER_FEATURE * features)
        return min(MOST_PASSES, 1 + SWEEP_CELLS // cells)

    def _after_passes(
        self, state: State, tables: Tensor, groups: Features, concentration: Tensor, rng: Generator
    ) -> tuple[State, FeaturedState]:
        """tables: what the weights are drawn from. groups: the features, before any discrete ones."""
        family, members, first = self.family, state.members, groups.priors.shape[1]
        is_mixed = isinstance(family, MixedTypesFamily)
        normal, own, features = family, state, groups
        if is_mixed:
            normal, (values, recorded) = family.normal, family.split(members.values)
            own = replace(state, base=state.base.normal, members=replace(members, values=values))
            log_size = family.draw_log_size(state.base, members, rng)
            features = _with_discrete(groups, family.discrete, family.recorded, log_size)

        pieces, common = self.weights.for_passes(state.weights, tables, rng)
        own, start, priors = before_passes(normal, own, pieces, common, self.weights.renormalised, True, rng)
        sums = feature_sums(members.labels, features, tables.shape[1])
        chains, feature_count, components = sums.shape
        keys = new_key(tables, rng, self.passes(chains, components, feature_count), KEYS_PER_PASS)
        end = featured_passes(keys, FeaturedState(start, sums, sums, concentration), normal.rows, priors, features)
        weights = WeightState(dict.fromkeys(state.weights.parameters, common), *end.mixture.pieces[:2])
        own = after_passes(replace(own, weights=weights), end.mixture)
        if is_mixed:
            atoms, statistics = _of_discrete(family.discrete, end.slopes[:, first:], end.sums[:, first:], log_size)
            values, statistics = torch.cat([own.members.values, recorded], 1), own.members.statistics | statistics
            members = replace(own.members, values=values, statistics=statistics)
            own = State(weights, MixedBase(own.base, log_size), own.atoms | atoms, members)
        return own, end

    @property
    def _needs_metropolis(self) -> bool:
        return self.weights.is_learned and not self.weights.conjugate_prior


@dataclass(frozen=True)
class MixedTypesKernel(Featured, MixtureKernel):
    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        counts = state.members.counts
        whole = _of_groups(state.members.labels.new_zeros(self.rows), counts.new_ones(1), False, (0.0, 0.0))
        state, _ = self._after_passes(state, counts, whole, counts[:, 0], rng)
        return super().sweep(state, rng) if self._needs_metropolis else (state, {})


@dataclass(frozen=True)
class FusedGroupedKernel(Featured, GroupedKernel):
    def sweep(self, state: GroupedState, rng: Generator) -> tuple[GroupedState, Named]:  # type: ignore[override]
        prior, concentration = self.concentration, state.group_concentration
        shapes = concentration[:, None] * state.weights.log_weights.exp()
        tables = self.draw_tables(shapes, self._counts(state.members), rng)
        gamma = (float(prior.shape), float(prior.rate)) if isinstance(prior, GammaPrior) else None
        groups = _of_groups(self.group, self.sizes, True, gamma or (0.0, 0.0))
        own, end = self._after_passes(state, tables, groups, concentration, rng)
        log_weights = end.slopes[:, : len(self.sizes)]
        state = GroupedState(own.weights, own.base, own.atoms, own.members, log_weights, end.group_concentration)
        needs_metropolis = self._needs_metropolis or (isinstance(prior, ScalarPrior) and not gamma)
        return super().sweep(state, rng) if needs_metropolis else (state, {})


def fastest_featured(kernel: MixtureKernel) -> MixtureKernel:
    """The fused form, if there is one. With many rows the plain sweep's calls cost little beside its ops."""
    normal = kernel.family.normal if isinstance(kernel.family, MixedTypesFamily) else kernel.family
    is_small = kernel.rows <= MOST_ROWS and has_fused_atoms(normal) and normal.rows.lower.shape[1] <= MOST_UNROLLED  # type: ignore[union-attr]
    if kernel.split_merge or not (is_small and is_dirichlet(kernel.weights)):
        return kernel
    return (FusedGroupedKernel if isinstance(kernel, GroupedKernel) else MixedTypesKernel)(**vars(kernel))


def _of_groups(group: Tensor, sizes: Tensor, has_groups: bool, prior: tuple[float, float]) -> Features:
    places, ones = group[None, :, None], torch.ones_like(sizes)[None]
    ends = integers((len(sizes),), group.device)[None]
    return Features(
        places, torch.ones_like(places, dtype=sizes.dtype), sizes[None], has_groups, prior, ends, 0 * ones, ones
    )


def _with_discrete(groups: Features, discrete: DiscreteColumns, recorded: Tensor, log_size: Tensor) -> Features:
    """Each count is followed by whether it was observed, and then come the levels. A missing value has the amount 0."""
    first, counts, chains = groups.priors.shape[1], discrete.counts, len(log_size)
    ends = tuple(accumulate([first, *[2] * counts, *discrete.sizes]))
    values, is_seen = recorded.clamp(min=0).mT, (recorded >= 0).mT.to(recorded.dtype)
    of_counts = torch.stack([values[..., :counts], is_seen[..., :counts]], 3).flatten(2)
    count_places = integers(tuple(range(first, first + 2 * counts)), values.device).expand(of_counts.shape)
    level_places = values[..., counts:].long() + integers(ends[counts:-1], values.device)
    size, ones = log_size.exp(), torch.ones_like(log_size)
    count_priors = torch.stack([ones, 1 + size / discrete.typical], 2).flatten(1)
    levels = discrete.level_weights.expand(chains, -1)
    return groups._replace(
        places=torch.cat([groups.places.expand(len(values), -1, -1), count_places, level_places], 2),
        amounts=torch.cat([groups.amounts.expand(len(values), -1, -1), of_counts, is_seen[..., counts:]], 2),
        block_ends=integers(ends, values.device)[None],
        priors=torch.cat([groups.priors.expand(chains, -1), count_priors, levels], 1),
        scales=torch.cat(
            [groups.scales.expand(chains, -1), torch.stack([ones, size], 2).flatten(1), 1 + 0 * levels], 1
        ),
    )


def _of_discrete(discrete: DiscreteColumns, slopes: Tensor, sums: Tensor, log_size: Tensor) -> tuple[Named, Named]:
    """The atoms and statistics, as `DiscreteColumns` lays them out."""
    end = 2 * discrete.counts
    logits = (slopes[:, 0:end:2] - slopes[:, 1:end:2] / log_size.exp()[..., None]).mT
    atoms = {"count_logits": logits, "log_size": log_size[:, None].expand_as(logits), "log_levels": slopes[:, end:].mT}
    return atoms, {"features": torch.cat([sums[:, 0:end:2], sums[:, 1:end:2], sums[:, end:]], 1).mT}
