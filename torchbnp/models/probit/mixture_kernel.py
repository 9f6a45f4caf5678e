"""The sampler for a Dirichlet process mixture of regressions, whose passes run as one op."""

from dataclasses import dataclass

from torch import Generator

from torchbnp.base.named import Named
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import draw_base
from torchbnp.components.regression import RegressionFamily
from torchbnp.models.probit.ops.passes.reference import KEYS_PER_PASS, Regressions, regression_passes
from torchbnp.ops.passes.fusion.reference import passes_for
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.weights.base import WeightState
from torchbnp.weights.sticks import BetaSticks

CELLS_PER_ROW, ROWS_PER_ATOM = 16, 50  # (row, component) cells that cost as much as a latent value, and the reverse


@dataclass(frozen=True)
class PassesKernel(MixtureKernel):
    weights: BetaSticks
    family: RegressionFamily

    def passes(self, chains: int, components: int) -> int:
        of_rows = self.rows * (self.family.layout.outcomes + components // CELLS_PER_ROW)
        return passes_for(chains, of_rows + ROWS_PER_ATOM * components)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The concentration and the base, the passes, and then a plain sweep if the concentration needs Metropolis."""
        counts = state.members.counts
        pieces, concentration = self.weights.for_passes(state.weights, counts, rng)
        base = draw_base(self.family, state.base, state.atoms, counts, rng)
        keys = new_key(counts, rng, self.passes(*counts.shape), KEYS_PER_PASS)
        start = Regressions(pieces, state.atoms, state.members)
        end = regression_passes(keys, start, self.family, base, concentration, self.weights.renormalised)
        weights = WeightState(dict.fromkeys(state.weights.parameters, concentration), *end.pieces[:2])
        state = State(weights, base, end.atoms, end.members)
        needs_metropolis = self.weights.is_learned and not self.weights.conjugate_prior
        return super().sweep(state, rng) if needs_metropolis else (state, {})
