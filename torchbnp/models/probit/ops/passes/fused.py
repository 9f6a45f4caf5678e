"""The passes of a normal mixture, on rows that hold the terms and then the outcomes.

An atom is kept as the whitening of that joint normal, whose last rows are W [−B, I]. W whitens the errors, and B is
the matrix of coefficients. The lanes share the components.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.components.family import Members
from torchbnp.components.normal import NormalBase
from torchbnp.components.regression import RegressionFamily
from torchbnp.models.probit.fused_atoms import (
    PRECISION,
    SPARE,
    WHITENING,
    coefficient_prior,
    draw_coefficients,
    draw_errors,
    set_to_errors,
)
from torchbnp.models.probit.ops.passes.reference import ATOMS, LABELS, LATENTS, STICKS, Regressions
from torchbnp.ops.passes.gibbs import GibbsPasses, NormalMixture, PassKeys
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Index, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares, prepared
from torchbnp.ops.weights.dirichlet_sticks.fused import set_dirichlet_sticks
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces


class AtomPrior(NamedTuple):
    outcome: Any  # of each coefficient: (1, coefficient)
    term: Any
    df: float
    fixed: Any  # (1, outcome)
    scale: Any  # (chain, outcome, outcome)
    coefficients: Any  # see `coefficient_prior`


def regression_passes(
    keys: Tensor, mixture: Regressions, family: RegressionFamily, base: NormalBase, concentration: Tensor,
    renormalised: bool,
) -> Regressions:  # fmt: skip
    layout, members = family.layout, mixture.members
    if layout.terms + layout.outcomes > MOST_UNROLLED:
        return NotImplemented
    pieces = Pieces(*map(copy_of, mixture.pieces))
    origins, whitening = family.joint(mixture.atoms)
    values = family.with_terms(members.values)
    sums = copy_of(members.counts[:, None]), torch.empty_like(origins), copy_of(members.statistics["moments"])
    allocation = Allocation(copy_of(members.labels), *sums)
    covariances = family.covariances
    prior = AtomPrior(
        layout.outcome[None], layout.term[None], float(covariances.df), covariances.fixed[None], base.scale,
        coefficient_prior(base),
    )  # fmt: skip
    arguments = keys, family.rows, origins, whitening, values, allocation, pieces, prior, concentration, renormalised
    in_shares(lambda *own: RegressionPasses(*own).run(), *arguments, repeats=keys.shape[1])

    errors = whitening[..., layout.terms :, layout.terms :]
    matrix = torch.linalg.solve_triangular(errors, -whitening[..., layout.terms :, : layout.terms], upper=False)
    atoms = {"means": matrix[..., layout.outcome, layout.term], "whitening": errors}
    statistics = {"moments": allocation.scatter}
    return Regressions(
        pieces, atoms, Members(values[:, layout.terms :], allocation.labels, allocation.counts[:, 0], statistics)
    )


class RegressionPasses(GibbsPasses):
    slots = PassKeys(covariances=ATOMS, means=ATOMS, latents=LATENTS, labels=LABELS)

    def __init__(
        self, share: Share, keys: Any, rows: Rows, origins: Any, whitening: Any, values: Any, allocation: Allocation,
        pieces: Pieces, prior: AtomPrior, concentration: Any, renormalised: bool,
    ) -> None:  # fmt: skip
        mixture = NormalMixture(pieces.log_masses[:, None], origins, whitening, values, allocation)
        super().__init__(share, keys, rows, mixture)
        self._draw_atoms = prepared(share, _set_atoms, self.counts, allocation.scatter, prior, whitening)
        self._draw_sticks = prepared(
            share, set_dirichlet_sticks, self.counts, concentration, renormalised, pieces, self.order
        )

    def draw_atoms(self, index: int) -> None:
        self._draw_atoms(self.keys[index, ATOMS])

    def draw_weights(self, index: int) -> None:
        self._draw_sticks(self.keys[index, STICKS])
        self.reorder_atoms()


def _set_atoms(share: Share, key: Any, counts: Any, moments: Any, prior: AtomPrior, joint: Any) -> None:
    outcomes, size = prior.scale.shape[1], prior.term.shape[1]
    shapes = (outcomes, joint.shape[2]), (3 * outcomes, outcomes), (size + 1, size)
    spare = [share.scratch(share.lanes, *shape) for shape in shapes]
    share.launch(atoms_kernel, key, counts, moments, *prior, *spare, joint)


@kernel
def atoms_kernel(
    first: Index, count: int, key: Array, counts: Array, moments: Array, outcome: Array, term: Array, df: float,
    fixed: Array, scale: Array, prior: Array, all_to_errors: Array, all_errors: Array, all_systems: Array, joint: Array,
) -> None:  # fmt: skip
    components = counts.shape[1]
    outcomes = scale.shape[1]
    size = term.shape[1]
    for c in range(first, first + count):
        spare = c % len(all_errors)
        to_errors = all_to_errors[spare, lane()]
        errors = all_errors[spare, lane()]
        whitening = errors[WHITENING * outcomes : (WHITENING + 1) * outcomes]
        precision = errors[PRECISION * outcomes : (PRECISION + 1) * outcomes]
        scatter = errors[SPARE * outcomes : (SPARE + 1) * outcomes]
        system = all_systems[spare, lane()]
        for k in range(lane(), components, lanes()):
            own = moments[c, k]
            _unwhiten(joint[c, k], to_errors)
            degrees = df + counts[c, k]
            draw_errors(
                key[c], k, components, degrees, scale[c], fixed[0], own, to_errors, scatter, whitening, precision
            )
            draw_coefficients(
                following(key[c], 1), k, outcome[0], term[0], prior[c], own, precision, system, system[size]
            )
            set_to_errors(outcome[0], term[0], system[size], to_errors)
            _whiten(whitening, to_errors, joint[c, k])


@leaf
def _unwhiten(joint: Array, to_errors: Array) -> None:
    """[−B, I], by forward substitution."""
    outcomes = to_errors.shape[0]
    terms = joint.shape[0] - outcomes
    for i in range(outcomes):
        for column in range(joint.shape[0]):
            rest = joint[terms + i, column]
            for j in range(i):
                rest -= joint[terms + i, terms + j] * to_errors[j, column]
            to_errors[i, column] = rest / joint[terms + i, terms + i]


@leaf
def _whiten(whitening: Array, to_errors: Array, joint: Array) -> None:
    outcomes = to_errors.shape[0]
    terms = joint.shape[0] - outcomes
    for i in range(outcomes):
        for column in range(joint.shape[0]):
            total = 0.0
            for j in range(i + 1):
                total += whitening[i, j] * to_errors[j, column]
            joint[terms + i, column] = total
