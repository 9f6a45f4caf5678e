"""Blocked Gibbs for a mixture whose weights are logit sticks: the sticks and their order, the atoms, and the labels."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components import fused_logit_regressions as fused
from torchbnp.components.family import ComponentFamily, Members, select_atoms
from torchbnp.ops.passes.fusion.reference import fuse, passes_for, repeated
from torchbnp.weights.logit_sticks import LogitSticks

ROWS_PER_STICK, COST_OF_A_ROW = 20, 6  # beside a latent value's


@dataclass(frozen=True)
class LogitMixture:
    """The state of a mixture whose weights are `LogitSticks`."""

    sticks: Tensor  # their coefficients: (chain, stick, term)
    base: Any  # the family's hyperparameters
    atoms: Named
    members: Members


def sweep_logit_mixture(
    sticks: LogitSticks, family: ComponentFamily, state: LogitMixture, rng: Generator
) -> tuple[LogitMixture, Named]:
    """The next state, and the acceptance rates. For `build_regressions` it is one or more compiled passes."""
    if not fused.can_fuse(sticks, family):
        return _plain_pass(sticks, family, state, rng)
    count = passes_for(len(state.sticks), COST_OF_A_ROW * (len(sticks.terms) + ROWS_PER_STICK * sticks.count))
    plain = partial(repeated, partial(_plain_pass, sticks, family))
    return fuse(plain, partial(fused.passes, sticks, family), state.sticks, rng, state, count)


def _plain_pass(
    sticks: LogitSticks, family: ComponentFamily, state: LogitMixture, rng: Generator
) -> tuple[LogitMixture, Named]:
    coefficients, order, rates = sticks.update(state.sticks, state.members.labels, rng)
    base, atoms, values = family.update(state.base, state.atoms, state.members, rng)
    atoms = select_atoms(atoms, order)
    members = family.allocate(atoms, sticks.log_weights(coefficients, sticks.terms), values, rng)
    return LogitMixture(coefficients, base, atoms, members), rates
