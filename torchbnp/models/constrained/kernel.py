"""The sampler, whose state is the mixture itself."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.models.constrained import fused
from torchbnp.ops.passes.fusion.reference import fuse, passes_for, repeated
from torchbnp.zero_mean.base import ZeroMeanLaw, ZeroMeanState, block_diagonal
from torchbnp.zero_mean.fused_constrained import can_fuse


@dataclass(frozen=True)
class ConstrainedKernel(Kernel):
    values: Tensor  # (1 or chain, column, row)
    law: ZeroMeanLaw

    def sample_prior(self, chains: int, rng: Generator) -> ZeroMeanState:
        return self.law.sample_prior(chains, rng)

    def simulate(self, state: ZeroMeanState, rng: Generator) -> tuple[Self, ZeroMeanState]:
        values = state.simulate(self.values.shape[2], rng)
        return replace(self, values=values), state.draw_labels(values, rng)[0]

    def initial_state(self, chains: int, rng: Generator) -> ZeroMeanState:
        return self.law.start(chains, rng)

    @property
    def is_repeatable(self) -> bool:
        return can_fuse(self.law)

    def sweep(self, state: ZeroMeanState, rng: Generator) -> tuple[ZeroMeanState, Named]:
        return self.repeat(state, 1, rng) if self.is_repeatable else self.plain_sweep(state, rng)

    def repeat(self, state: ZeroMeanState, sweeps: int, rng: Generator) -> tuple[ZeroMeanState, Named]:
        count = sweeps * passes_for(len(state.means), self.values.shape[2])
        return fuse(partial(repeated, self.plain_sweep), partial(fused.sweeps, self), state.means, rng, state, count)

    def plain_sweep(self, state: ZeroMeanState, rng: Generator) -> tuple[ZeroMeanState, Named]:
        """The labels and covariances, and then q, the ranks and the means given them."""
        values = self._values(state)
        mix, labels = self.law.update(state, values, rng)
        precision = mix.whitening.mT @ mix.whitening
        shift = (precision @ mix.sums(labels, values.mT)[..., None]).flatten(1)
        return self.law.draw_means(mix, block_diagonal(precision * mix.counts[..., None, None]), shift, rng), {}

    def record(self, state: ZeroMeanState) -> Named:
        return self.law.record(state)

    def log_joint(self, state: ZeroMeanState) -> Tensor:
        return self.law.log_prior(state) + state.log_densities(self._values(state)).sum(1)

    def _values(self, state: ZeroMeanState) -> Tensor:
        return self.values.expand(len(state.means), -1, -1)
