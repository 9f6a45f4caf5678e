"""The quadratic that stands in for the log likelihood, and the normal distribution of the effects that it implies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp.regression.design import Design
from torchbnp.regression.forest import Forest
from torchbnp.regression.prior import Banded


@dataclass(frozen=True)
class Quadratic:
    """Σ_i (pull_i η_i − curvature_i η_i² / 2) / spread², where the spread is the family's.

    In the effects its matrix has the blocks `gram`, of the dense ones, and `diagonal` and `links`, of the groups. The
    block between them is in two parts, as the design's overlap is.
    """

    gram: Tensor  # (chain, dense effect, dense effect)
    leading: Tensor  # (chain, leading effect, group)
    cross: Tensor  # (chain, pair of the design's overlap)
    diagonal: Tensor  # (chain, group)
    links: Tensor  # (chain, group, ancestor)
    pull: Tensor  # (chain, row)
    curvature: Tensor

    @classmethod
    def fitted(cls, design: Design, predictor: Tensor, score: Tensor, curvature: Tensor) -> "Quadratic":
        """The one that has this score and curvature at this predictor, each (chain, row)."""
        matrix, pairs = design.dense_matrix, (design.overlap.group, design.overlap.effect)
        grams, leadings, crosses = [], [], []
        for chunk in curvature.split(max(1, 2**22 // matrix.numel())):  # which bounds the memory
            weighted = chunk[..., None] * matrix
            grams.append(matrix.T @ weighted)
            by_group = design.group_sums(weighted)
            leadings.append(by_group.mT[:, : design.overlap.leading].contiguous())
            crosses.append(by_group[:, *pairs])
        factors = design.memberships.factor
        among_groups = curvature.new_zeros(len(curvature), design.groups, 1 + design.forest.depth)
        for membership, factor in enumerate(factors):
            products = (factor * factors[membership:]).T
            among_groups[..., : products.shape[1]] += design.sums_within(membership, curvature[..., None] * products)
        return cls(
            gram=torch.cat(grams),
            leading=torch.cat(leadings),
            cross=torch.cat(crosses),
            diagonal=among_groups[..., 0].contiguous(),
            links=among_groups[..., 1:].contiguous(),
            pull=score + curvature * predictor,
            curvature=curvature.contiguous(),
        )


@dataclass(frozen=True)
class Normal:
    """The effects' distribution under the quadratic and a prior, with the groups h eliminated from the dense effects β.

    Let the groups' block of spread² × precision be L D Lᵀ, and C be L⁻¹ times the cross block. With e the white effects
    times the spread, in two parts:
        β = factor⁻ᵀ (dense_centre + e_β),    Lᵀh = group_centre − C β / pivots + e_h / √pivots.
    """

    forest: Forest
    multiples: Tensor  # L
    pivots: Tensor  # D
    cross: Tensor  # C: (chain, group, dense effect)
    factor: Tensor  # the lower Cholesky factor of what is left for β
    dense_centre: Tensor
    group_centre: Tensor
    spread: Tensor  # (chain, 1)

    @classmethod
    def of(cls, design: Design, quadratic: Quadratic, prior: Banded, offset: Tensor, spread: Tensor) -> "Normal":
        dense, forest = design.dense, design.forest
        bands = spread[..., None] ** 2 * prior.bands
        links = quadratic.links.clone()
        precision = quadratic.gram + bands[:, 0, :dense].diag_embed()
        for step in range(1, bands.shape[1]):
            if step <= forest.depth:
                links[:, : design.groups - step, step - 1] += bands[:, step, dense + step :]
            if step < dense:
                beside = bands[:, step, step:dense].diag_embed(-step)
                precision = precision + beside + beside.mT
        pivots, multiples = forest.factorise(quadratic.diagonal + bands[:, 0, dense:], links)

        cross = quadratic.gram.new_zeros(len(quadratic.gram), design.groups, dense)
        cross[..., : design.overlap.leading] = quadratic.leading.mT
        cross[:, design.overlap.group, design.overlap.effect] = quadratic.cross
        cross = forest.solved(multiples, cross)
        factor = torch.linalg.cholesky_ex(precision - cross.mT @ (cross / pivots[..., None])).L

        shift = design.transposed(quadratic.pull - quadratic.curvature * offset)
        shift = shift - spread**2 * prior.pull(torch.zeros_like(shift))
        group_centre = forest.solved(multiples, shift[:, dense:, None])[..., 0] / pivots
        dense_centre = _solved(factor, shift[:, :dense] - _times(cross.mT, group_centre), upper=False)
        return cls(forest, multiples, pivots, cross, factor, dense_centre, group_centre, spread)

    def effects(self, white: Tensor) -> Tensor:
        dense_white, group_white = self._parts(self.spread * white)
        dense = _solved(self.factor.mT, self.dense_centre + dense_white, upper=True)
        groups = self._group_means(dense) + group_white / self.pivots.sqrt()
        return torch.cat([dense, self.forest.solved_transposed(self.multiples, groups)], 1)

    def white(self, effects: Tensor) -> Tensor:
        dense, groups = self._parts(effects)
        dense_white = _times(self.factor.mT, dense) - self.dense_centre
        gaps = self.forest.transposed_times(self.multiples, groups) - self._group_means(dense)
        return torch.cat([dense_white, gaps * self.pivots.sqrt()], 1) / self.spread

    def white_gradient(self, gradient: Tensor) -> Tensor:
        """From a gradient in the effects."""
        dense, groups = self._parts(self.spread * gradient)
        groups = self.forest.solved(self.multiples, groups[..., None])[..., 0]
        through_dense = _solved(self.factor, dense - _times(self.cross.mT, groups / self.pivots), upper=False)
        return torch.cat([through_dense, groups / self.pivots.sqrt()], 1)

    def log_jacobian(self) -> Tensor:
        """Of `effects`."""
        of_spread = (self.factor.shape[1] + self.pivots.shape[1]) * self.spread[:, 0].log()
        return of_spread - self.factor.diagonal(dim1=1, dim2=2).log().sum(1) - 0.5 * self.pivots.log().sum(1)

    def _group_means(self, dense: Tensor) -> Tensor:
        return self.group_centre - _times(self.cross, dense) / self.pivots

    def _parts(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        dense = self.factor.shape[1]
        return vector[:, :dense], vector[:, dense:]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _solved(triangle: Tensor, vector: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector[..., None], upper=upper)[..., 0]
