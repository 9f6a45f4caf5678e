"""Components for a table of mixed types: a normal for the numeric and ordinal columns, times the discrete ones."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.discrete import MISSING, CountTally, DiscreteColumns
from torchbnp.components.family import ComponentFamily, Members
from torchbnp.components.normal import NormalFamily
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.labels import by_label, sum_by_label
from torchbnp.ops.rows.row_weights.reference import draw_row_labels


class MixedBase(NamedTuple):
    normal: Any
    log_size: Tensor


@dataclass(frozen=True)
class MixedTypesFamily(ComponentFamily):
    """Values hold the normal's columns, if there are any, and then the discrete ones, which never change."""

    normal: NormalFamily | None
    discrete: DiscreteColumns
    recorded: Tensor  # the discrete values: (1 or chain, column, row)
    features: Tensor  # of those
    tally: CountTally

    @classmethod
    def of(cls, normal: NormalFamily | None, discrete: DiscreteColumns, recorded: Tensor) -> Self:
        return cls(normal, discrete, recorded, discrete.features(recorded), discrete.tally(recorded))

    def sample_base(self, chains: int, rng: Generator) -> MixedBase:
        return MixedBase(
            self.normal and self.normal.sample_base(chains, rng), self.discrete.sample_log_size(chains, rng)
        )

    def sample_atoms(self, base: MixedBase, chains: int, components: int, rng: Generator) -> Named:
        nothing = self.features.new_zeros(chains, components, self.features.shape[2])
        normal = self.normal.sample_atoms(base.normal, chains, components, rng) if self.normal else {}
        return normal | self.discrete.draw_atoms(base.log_size, nothing, rng)

    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Members:
        """A discrete value that is missing in the data is missing here too."""
        recorded = self.discrete.simulate(atoms, labels, rng).masked_fill(self.recorded < 0, MISSING)
        normal = self.normal.simulate(atoms, labels, rng) if self.normal else None
        return self.of(self.normal, self.discrete, recorded)._members(normal, labels, atoms)

    def observing(self, values: Tensor) -> Self:
        normal, recorded = self.split(values)
        return self.of(self.normal and self.normal.observing(normal), self.discrete, recorded)

    def prior_distributions(self) -> dict[str, Any]:
        own = {"log_size": self.discrete.size_prior()} if self.discrete.counts else {}
        return (self.normal.prior_distributions() if self.normal else {}) | own

    def start(self, atoms: Named, rng: Generator) -> tuple[Named, Tensor]:
        """Each component leans towards the discrete values of a random row."""
        chains, components, _ = atoms["log_size"].shape
        picked = torch.randint(self.recorded.shape[2], (chains, components), generator=rng, device=rng.device)
        sums = 3 * by_label(self.features.expand(chains, -1, -1), picked)
        discrete = self.discrete.draw_atoms(atoms["log_size"][:, 0], sums, rng)
        recorded = self.recorded.expand(chains, -1, -1)
        if not self.normal:
            return discrete, recorded
        normal, values = self.normal.start(atoms, rng)
        return normal | discrete, torch.cat([values, recorded], 1)

    def allocate(self, atoms: Named, log_weights: Tensor, values: Tensor, rng: Generator) -> Members:
        """The discrete values' likelihood gives each row weights of its own."""
        own = self.features @ self.discrete.slopes(atoms).mT
        own = own + (log_weights if log_weights.dim() == 3 else log_weights[:, None])
        values = self.split(values)[0]
        if self.normal:
            normal = self.normal.allocate(atoms, own, values, rng)
            return self._members(normal, normal.labels, atoms)
        none = own.new_zeros(len(own), own.shape[2], 0)
        return self._members(None, draw_row_labels(values, own, none, none.diag_embed(), new_key(own, rng)), atoms)

    def update(self, base: MixedBase, atoms: Named, members: Members, rng: Generator) -> tuple[Any, Named, Tensor]:
        (values, recorded), sums = self.split(members.values), members.statistics["features"]
        hyper, normal = base.normal, Named()
        if self.normal:
            hyper, normal, values = self.normal.update(hyper, atoms, replace(members, values=values.contiguous()), rng)
        log_size = self.draw_log_size(base, members, rng)
        discrete = self.discrete.draw_atoms(log_size, sums, rng)
        return MixedBase(hyper, log_size), normal | discrete, torch.cat([values, recorded], 1)

    def draw_log_size(self, base: MixedBase, members: Members, rng: Generator) -> Tensor:
        sums = members.statistics["features"]
        return self.discrete.draw_log_size(base.log_size, self.tally, self.recorded.shape[2], sums, rng)

    def log_densities(self, atoms: Named, values: Tensor) -> Tensor:
        values, recorded = self.split(values)
        total = self.discrete.slopes(atoms) @ self.discrete.features(recorded).mT
        total = total + self.discrete.log_constants(atoms["log_size"][:, 0], recorded)[:, None]
        return total + self.normal.log_densities(atoms, values) if self.normal else total

    def log_joint(self, base: MixedBase, atoms: Named, members: Members) -> Tensor:
        total = (self.discrete.slopes(atoms) * members.statistics["features"]).sum((1, 2))
        total = total + self.discrete.log_constants(base.log_size, self.split(members.values)[1]).sum(1)
        total = total + self.discrete.log_prior(base.log_size, atoms)
        return total + self.normal.log_joint(base.normal, atoms, members) if self.normal else total

    def record(self, base: MixedBase, atoms: Named) -> Named:
        own = {"log_size": base.log_size, "count_logits": atoms["count_logits"], "log_levels": atoms["log_levels"]}
        normal = self.normal.record(base.normal, atoms) if self.normal else {}
        return normal | {name: values for name, values in own.items() if values.shape[-1]}

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The normal's columns, and the discrete ones."""
        first = values.shape[1] - self.recorded.shape[1]
        return values[:, :first], values[:, first:]

    def _members(self, normal: Members | None, labels: Tensor, atoms: Named) -> Members:
        chains, components, _ = atoms["log_size"].shape
        recorded = self.recorded.expand(chains, -1, -1)
        sums = {"features": sum_by_label(self.features.expand(chains, -1, -1), labels, components)}
        if not normal:
            return Members(recorded, labels, sum_by_label(1.0, labels, components), sums)
        return Members(torch.cat([normal.values, recorded], 1), labels, normal.counts, normal.statistics | sums)
