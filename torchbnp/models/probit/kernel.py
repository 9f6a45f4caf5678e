"""The parametric sampler, whose inner cut-offs move with their outcome's latent values integrated out."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.components.family import Members
from torchbnp.components.normal import NormalBase
from torchbnp.components.regression import RegressionFamily
from torchbnp.distributions import draws
from torchbnp.models.probit import fused
from torchbnp.ops.passes.fusion.reference import fuse, passes_for, repeated
from torchbnp.ops.primitives.normal.reference import log_normal_mass


@dataclass(frozen=True)
class State:
    base: NormalBase
    atoms: Named  # of one component
    cutoffs: dict[int, Tensor]  # from 0 to 1, of each outcome that has free ones: (chain, level − 1)
    members: Members


@dataclass(frozen=True)
class ParametricKernel(Kernel):
    family: RegressionFamily
    levels: dict[int, Tensor]  # of each outcome that has free cut-offs, with −1 where missing: (1 or chain, row)
    sizes: dict[int, int]  # their numbers of levels

    def sample_prior(self, chains: int, rng: Generator) -> State:
        base = self.family.sample_base(chains, rng)
        atoms = self.family.sample_atoms(base, chains, 1, rng)
        return State(base, atoms, self._sample_cutoffs(base.scale, 1, rng), self.simulate_rows(atoms, rng))

    def simulate_rows(self, atoms: Named, rng: Generator) -> Members:
        return self.family.simulate(atoms, self._labels(atoms["means"]), rng)

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        members = self.simulate_rows(state.atoms, rng)
        levels = {}
        for outcome, cutoffs in state.cutoffs.items():
            new = torch.searchsorted(cutoffs, members.values[:, outcome].contiguous())
            levels[outcome] = torch.where(self.levels[outcome] < 0, -1, new)
        observing = replace(self, family=self.family.observing(members.values), levels=levels)
        return observing, replace(state, members=members)

    def initial_state(self, chains: int, rng: Generator) -> State:
        base = self.family.sample_base(chains, rng)
        cutoffs = self._sample_cutoffs(base.scale, 10, rng)
        like = {"means": base.hyper.intercept[:, None], "whitening": base.scale[:, None]}
        atoms, values = self._within(cutoffs).start(like, rng)
        return State(base, atoms, cutoffs, self.family.tally(atoms, values, self._labels(values)))

    @property
    def is_repeatable(self) -> bool:
        return len(self.family.layout.term) <= fused.MOST_COEFFICIENTS

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        return self.repeat(state, 1, rng) if self.is_repeatable else self.plain_sweep(state, rng)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        plain, like = partial(repeated, self.plain_sweep), state.members.values
        return fuse(
            plain, partial(fused.sweeps, self), like, rng, state, sweeps * passes_for(len(like), like[0].numel())
        )

    def plain_sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """Σ and β given the latent values; then each outcome's cut-offs, with its latent values."""
        members, cutoffs, rates = state.members, dict(state.cutoffs), []
        atoms = self.family.draw_atoms(state.base, state.atoms, members.counts, members.statistics["moments"], rng)
        values = members.values
        for outcome in (column - self.family.layout.terms for column in self.family.rows.latent_columns):
            if outcome in self.sizes:
                cutoffs[outcome], accepted = self.move_cutoffs(outcome, cutoffs[outcome], atoms, values, rng)
                rates.append(accepted)
            values = self._within(cutoffs, outcome).draw_latents(atoms, values, members.labels, rng)
        acceptance = {"cutoffs": torch.stack(rates).mean(0)} if rates else {}
        return State(state.base, atoms, cutoffs, self.family.tally(atoms, values, members.labels)), acceptance

    def move_cutoffs(
        self, outcome: int, cutoffs: Tensor, atoms: Named, values: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """Metropolis on every other cut-off at once, and then on the rest, given the other outcomes' latents.

        Each walks on the logit of its place between its neighbours, whose posterior variance is about the sum of the
        reciprocal counts on its two sides. So the steps need no tuning.
        """
        whitening, size, levels = atoms["whitening"][:, 0], self.sizes[outcome], self.levels[outcome]
        precision = whitening[:, None, :, outcome] @ whitening
        own = precision[:, :, outcome]
        centre = values[:, outcome] - (precision @ self.family.residuals(atoms, values)[:, 0])[:, 0] / own
        members = one_hot(levels + 1, size + 1)[..., 1:].to(values.dtype)

        def by_place(cuts: Tensor) -> Tensor:
            """The log likelihood of the rows on both sides of each inner cut-off."""
            ends = ((bound - centre) * own.sqrt() for bound in _bounds(cuts, levels))
            return _beside_inner((log_normal_mass(*ends)[:, None] @ members)[:, 0])

        steps = 2.4 * _beside_inner(1 / (members.sum(1) + 1)).sqrt()
        place, accepted = torch.arange(size - 3, device=values.device), torch.zeros_like(cutoffs[:, 2:])
        for parity in range(min(2, size - 3)):
            left, inner, right = cutoffs[:, :-2], cutoffs[:, 1:-1], cutoffs[:, 2:]
            share = (((inner - left) / (right - inner)).log() + steps * draws.normal(inner, rng)).sigmoid()
            new = torch.where(place % 2 == parity, left + share * (right - left), inner)
            gain = by_place(_with_ends(new)) - by_place(cutoffs)
            gain = gain + ((new - left) * (right - new) / ((inner - left) * (right - inner))).log()
            moved = (draws.uniform(gain, rng).log() < gain) & (place % 2 == parity)
            cutoffs, accepted = _with_ends(torch.where(moved, new, inner)), accepted + moved
        return cutoffs, accepted.mean(1)

    def record(self, state: State) -> Named:
        inner = [cutoffs[:, 1:-1] for cutoffs in state.cutoffs.values()]
        record = self.family.record(state.base, state.atoms) | {"log_weights": torch.zeros_like(state.members.counts)}
        return record | ({"cutoffs": torch.cat(inner, 1)} if inner else {})

    def log_joint(self, state: State) -> Tensor:
        """The cut-offs' uniform prior is a constant."""
        return self.family.log_joint(state.base, state.atoms, state.members)

    def _sample_cutoffs(self, like: Tensor, evenness: float, rng: Generator) -> dict[int, Tensor]:
        """An evenness of 1 gives the prior."""
        gaps = {
            j: draws.log_dirichlet(like.new_full((len(like), size - 2), evenness), rng)
            for j, size in self.sizes.items()
        }
        return {j: _with_ends(each.exp().cumsum(1)[:, :-1]) for j, each in gaps.items()}

    def _labels(self, like: Tensor) -> Tensor:
        return self.family.rows.group.expand(len(like), -1).contiguous()

    def _within(self, cutoffs: dict[int, Tensor], only: int | None = None) -> RegressionFamily:
        """The family with each chain's own bounds, and `only` one outcome latent if that is given."""
        rows, first = self.family.rows, self.family.layout.terms
        for outcome, cuts in cutoffs.items():
            column, pairs = (
                first + outcome,
                zip((rows.lower, rows.upper), _bounds(cuts, self.levels[outcome]), strict=True),
            )
            if only in (None, outcome):
                lower, upper = (old.expand(len(new), -1, -1).select_scatter(new, 1, column) for old, new in pairs)
                rows = replace(rows, lower=lower, upper=upper)
        return replace(self.family, rows=rows if only is None else replace(rows, latent_columns=(first + only,)))


def _bounds(cutoffs: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's interval, (chain, row). A missing level spans the whole line."""
    index = (levels + 1).expand(len(cutoffs), -1)
    lower, upper = pad(cutoffs, (2, 0), value=-torch.inf), pad(cutoffs, (1, 1), value=torch.inf)
    return lower.gather(1, index), upper.gather(1, index)


def _with_ends(inner: Tensor) -> Tensor:
    return pad(pad(inner, (1, 0)), (0, 1), value=1)


def _beside_inner(by_level: Tensor) -> Tensor:
    return by_level[:, 1:-2] + by_level[:, 2:-1]
