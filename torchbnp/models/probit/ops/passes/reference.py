"""Whole Gibbs passes of a Dirichlet process mixture of regressions."""

from typing import Any, NamedTuple

from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.family import Members, select_atoms
from torchbnp.components.normal import NormalBase
from torchbnp.components.regression import RegressionFamily
from torchbnp.ops.primitives.random.reference import Stream
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces, draw_dirichlet_sticks

KEYS_PER_PASS = 4
ATOMS, LATENTS, STICKS, LABELS = range(KEYS_PER_PASS)


class Regressions(NamedTuple):
    pieces: Pieces
    atoms: Named
    members: Members


@op
def regression_passes(
    keys: Tensor, mixture: Regressions, family: RegressionFamily, base: NormalBase, concentration: Tensor,
    renormalised: bool,
) -> Regressions:  # fmt: skip
    """Each pass draws the atoms, the latent values, the weights and the labels. keys: (chain, pass, KEYS_PER_PASS)."""
    pieces, atoms, members = mixture
    for key in (each.unbind(1) for each in keys.unbind(1)):
        streams: list[Any] = [Stream(each) for each in key]
        atoms = family.draw_atoms(base, atoms, members.counts, members.statistics["moments"], streams[ATOMS])
        values = family.draw_latents(atoms, members.values, members.labels, streams[LATENTS])
        pieces, order = draw_dirichlet_sticks(key[STICKS], members.counts, pieces, concentration, renormalised)
        atoms = select_atoms(atoms, order)
        members = family.allocate(atoms, pieces.log_masses, values, streams[LABELS])
    return Regressions(pieces, atoms, members)
