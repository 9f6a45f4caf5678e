"""The core's sampler, with its draws recorded under this model's names."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.regression.composed import ComposedKernel, ComposedState
from torchbnp.regression.families.base import ResponseFamily
from torchbnp.regression.fused_layout import MIXTURE, SCALE, SHARE
from torchbnp.regression.moves import Parameters


@dataclass(frozen=True)
class RecordingKernel(Kernel):
    """Its terms are the fixed effects, and then so many smooths, series and factors.

    coefficients: how many of the fixed effects are the formula's. The rest are the smooths' straight parts.
    """

    core: ComposedKernel
    coefficients: int
    smooths: int
    series: int

    @property
    def is_repeatable(self) -> bool:
        return self.core.is_repeatable

    @property
    def is_judged_early(self) -> bool:
        return self.core.is_judged_early

    def sample_prior(self, chains: int, rng: Generator) -> ComposedState:
        return self.core.sample_prior(chains, rng)

    def simulate(self, state: ComposedState, rng: Generator) -> tuple[Self, ComposedState]:
        core, state = self.core.simulate(state, rng)
        return replace(self, core=core), state

    def initial_state(self, chains: int, rng: Generator) -> ComposedState:
        return self.core.initial_state(chains, rng)

    def sweep(self, state: ComposedState, rng: Generator) -> tuple[ComposedState, Named]:
        return self.core.sweep(state, rng)

    def repeat(self, state: ComposedState, sweeps: int, rng: Generator) -> tuple[ComposedState, Named]:
        return self.core.repeat(state, sweeps, rng)

    def learn(self, state: ComposedState, sweep: int, sweeps: int) -> ComposedState:
        return self.core.learn(state, sweep, sweeps)

    def log_joint(self, state: ComposedState) -> Tensor:
        return self.core.log_joint(state)

    def record(self, state: ComposedState) -> Named:
        """Each mixture is centred, and the fixed effects take over its mean."""
        now, prior, errors = state.parameters, self.core.prior, self.core.errors
        fixed = now.effects[:, prior.blocks[0].span].clone()
        named = self._family_record(now) | self.core.record_errors(state)
        if errors and errors.law and state.errors:
            fixed += errors.law.offset(state.errors) * errors.constant
        for term, block in enumerate(prior.blocks[1 : 1 + self.smooths + self.series], 1):
            name = f"smooth_{term - 1}" if term <= self.smooths else f"series_{term - 1 - self.smooths}"
            named |= {name: now.effects[:, block.span], f"{name}_sd": now.hyper[:, SCALE, term]}
            named |= {f"{name}_persistence": now.hyper[:, SHARE, term]} if term > self.smooths else {}
        for factor, term in enumerate(range(1 + self.smooths + self.series, len(prior.blocks))):
            log_weights, means, covariances = self._law_of(term, now)
            mean = (log_weights.exp()[..., None] * means).sum(1, keepdim=True)
            if prior.blocks[term].kind == MIXTURE:
                fixed += mean[:, 0] @ prior.carriers[prior.lines_of(term)]
            law = {"log_weights": log_weights, "means": means - mean, "covariances": covariances}
            named |= {f"effects_{factor}_{name}": values for name, values in law.items()}
            named[f"subjects_{factor}"] = prior.by_group(term, now.effects) - mean
        named |= {"coefficients": fixed[:, : self.coefficients], "smooth_slopes": fixed[:, self.coefficients :]}
        return {name: values for name, values in named.items() if values.numel()}

    def _family_record(self, now: Parameters) -> Named:
        if isinstance(family := self.core.family, ResponseFamily):
            return family.named_gaps(now.gaps)
        zero = torch.zeros_like(now.gaps)
        return {
            "errors_log_weights": zero,
            "errors_means": zero[..., None],
            "errors_covariances": now.gaps[..., None, None] ** 2,
        }

    def _law_of(self, term: int, now: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """A factor's log weights, means and covariances. Normal effects have one component."""
        prior = self.core.prior
        root = prior.root(term, now.hyper)
        covariance = (root @ root.mT)[:, None]
        if prior.blocks[term].kind != MIXTURE:
            return torch.zeros_like(root[:, 0, :1]), torch.zeros_like(root[:, :1]), covariance
        share = now.hyper[:, SHARE, term, None, None]
        means = (1 - share).sqrt() * (root @ now.atoms[:, prior.lines_of(term)]).mT
        covariances = (share[..., None] * covariance).repeat(1, means.shape[1], 1, 1)
        return now.log_weights[:, prior.mixtures.index(term)], means, covariances
