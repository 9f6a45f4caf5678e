"""Components that a user describes by three distributions."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.named import Named
from torchbnp.components.family import ComponentFamily, Members
from torchbnp.components.settings import Component
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.ops.rows.labels import sum_by_label


@dataclass(frozen=True)
class CustomFamily(ComponentFamily):
    component: Component
    data: Tensor  # (1 or chain, column, row)

    def sample_base(self, chains: int, rng: Generator) -> Named:
        return {}

    def sample_atoms(self, base: Any, chains: int, components: int, rng: Generator) -> Named:
        with seeded_from(rng):
            atoms = self.component.prior().sample(torch.Size([chains, components]))
        if atoms.dim() != 3:
            raise InputError(
                f"{self._name}.prior() should be over one vector, but its draws have shape {atoms.shape[2:]}"
            )
        return {"atoms": atoms.to(self.data)}

    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Members:
        with seeded_from(rng):
            values = self.component.likelihood(atoms["atoms"].take_along_dim(labels[..., None], 1)).sample()
        return _members(values.mT.to(self.data), labels, atoms["atoms"].shape[1])

    def observing(self, values: Tensor) -> Self:
        return replace(self, data=values)

    def prior_distributions(self) -> dict[str, Any]:
        return {"atoms": self.component.prior()}

    def start(self, atoms: Named, rng: Generator) -> tuple[Named, Tensor]:
        """Each atom is fitted to one random row."""
        chains, components, _ = atoms["atoms"].shape
        values = self.data.expand(chains, -1, -1).contiguous()
        picked = torch.randint(values.shape[2], (chains, components, 1), generator=rng, device=values.device)
        members = values.new_zeros(chains, components, values.shape[2]).scatter_(2, picked, 1.0)
        return {"atoms": self._next(atoms["atoms"], values, members, rng)}, values

    def allocate(self, atoms: Named, log_weights: Tensor, values: Tensor, rng: Generator) -> Members:
        """Draw P(s_i = k) ∝ w_k × the component's likelihood of row i."""
        labels = draws.categorical((log_weights[..., None] + self.log_densities(atoms, values)).mT, 1, rng)[..., 0]
        return _members(values, labels, log_weights.shape[1])

    def update(self, base: Any, atoms: Named, members: Members, rng: Generator) -> tuple[Any, Named, Tensor]:
        """Draw the occupied atoms from the component's `posterior`, and the empty ones from its `prior`."""
        chains, components = members.counts.shape
        belongs = members.labels[:, None] == torch.arange(components, device=self.data.device)[:, None]
        updated = self._next(atoms["atoms"], members.values, belongs.to(self.data.dtype), rng)
        fresh = self.sample_atoms(base, chains, components, rng)["atoms"]
        return base, {"atoms": torch.where(members.counts[..., None] > 0, updated, fresh)}, members.values

    def log_densities(self, atoms: Named, values: Tensor) -> Tensor:
        result = self.component.likelihood(atoms["atoms"][:, :, None]).log_prob(values.mT[:, None])
        if result.dim() != 3:
            raise InputError(f"{self._name}.likelihood() should be over a whole row; add .to_event(1)")
        return result

    def log_joint(self, base: Any, atoms: Named, members: Members) -> Tensor:
        own = atoms["atoms"].take_along_dim(members.labels[..., None], 1)
        prior = self.component.prior().log_prob(atoms["atoms"].cpu()).flatten(1).sum(1).to(own)
        return prior + self.component.likelihood(own).log_prob(members.values.mT).sum(1)

    def record(self, base: Any, atoms: Named) -> Named:
        return atoms

    @property
    def _name(self) -> str:
        return type(self.component).__name__

    def _next(self, atoms: Tensor, values: Tensor, members: Tensor, rng: Generator) -> Tensor:
        with seeded_from(rng):
            updated = self.component.posterior(values.mT, members, atoms).sample()
        if updated.shape != atoms.shape:
            raise InputError(f"{self._name}.posterior() should draw {tuple(atoms.shape)}, got {tuple(updated.shape)}")
        return updated.to(atoms)


def _members(values: Tensor, labels: Tensor, components: int) -> Members:
    counts = sum_by_label(1, labels, components).to(values.dtype)
    return Members(values, labels, counts, {})
