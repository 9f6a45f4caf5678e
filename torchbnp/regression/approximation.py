"""The quadratic that stands in for the log likelihood, and the normal distribution of the effects that it implies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp.regression.design import Design
from torchbnp.regression.prior import Tridiagonal


@dataclass(frozen=True)
class Quadratic:
    """shiftᵀu − uᵀGu / 2. G has the blocks `gram`, of the dense effects, and `diagonal`, of the groups.

    The block between them is in two parts, as the design's overlap is.
    """

    gram: Tensor  # (chain, dense effect, dense effect)
    leading: Tensor  # (chain, leading effect, group)
    cross: Tensor  # (chain, pair of the design's overlap)
    diagonal: Tensor  # (chain, group)
    shift: Tensor  # (chain, effect)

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
        diagonal = design.group_sums(curvature).contiguous()
        shift = design.transposed(score + curvature * predictor)
        return cls(torch.cat(grams), torch.cat(leadings), torch.cat(crosses), diagonal, shift)


@dataclass(frozen=True)
class Normal:
    """The effects' distribution under the quadratic and a prior, with the groups h eliminated from the dense effects β.

    With C the cross block, and e the white effects in two parts:
        β = factor⁻ᵀ (dense_centre + e_β),    h = group_centre − C β / pivots + e_h / √pivots.
    """

    cross: Tensor  # C: (chain, group, dense effect)
    pivots: Tensor  # the groups' precisions given β
    factor: Tensor  # the lower Cholesky factor of β's precision
    dense_centre: Tensor
    group_centre: Tensor

    @classmethod
    def of(cls, design: Design, quadratic: Quadratic, prior: Tridiagonal) -> "Normal":
        dense = design.dense
        cross = quadratic.gram.new_zeros(len(quadratic.gram), design.groups, dense)
        cross[..., : design.overlap.leading] = quadratic.leading.mT
        cross[:, design.overlap.group, design.overlap.effect] = quadratic.cross
        pivots = quadratic.diagonal + prior.precision[:, dense:]
        beside = prior.neighbour[:, 1:dense].diag_embed(-1)
        precision = quadratic.gram + prior.precision[:, :dense].diag_embed() + beside + beside.mT
        factor = torch.linalg.cholesky_ex(precision - cross.mT @ (cross / pivots[..., None])).L
        shift = quadratic.shift + prior.precision * prior.mean
        group_centre = shift[:, dense:] / pivots
        dense_centre = _solved(factor, shift[:, :dense] - _times(cross.mT, group_centre), upper=False)
        return cls(cross, pivots, factor, dense_centre, group_centre)

    def effects(self, white: Tensor) -> Tensor:
        dense_white, group_white = self._parts(white)
        dense = _solved(self.factor.mT, self.dense_centre + dense_white, upper=True)
        return torch.cat([dense, self._group_means(dense) + group_white / self.pivots.sqrt()], 1)

    def white(self, effects: Tensor) -> Tensor:
        dense, groups = self._parts(effects)
        dense_white = _times(self.factor.mT, dense) - self.dense_centre
        return torch.cat([dense_white, (groups - self._group_means(dense)) * self.pivots.sqrt()], 1)

    def white_gradient(self, gradient: Tensor) -> Tensor:
        """From a gradient in the effects."""
        dense, groups = self._parts(gradient)
        through_dense = _solved(self.factor, dense - _times(self.cross.mT, groups / self.pivots), upper=False)
        return torch.cat([through_dense, groups / self.pivots.sqrt()], 1)

    def log_jacobian(self) -> Tensor:
        """Of `effects`."""
        return -self.factor.diagonal(dim1=1, dim2=2).log().sum(1) - 0.5 * self.pivots.log().sum(1)

    def _group_means(self, dense: Tensor) -> Tensor:
        return self.group_centre - _times(self.cross, dense) / self.pivots

    def _parts(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        dense = self.factor.shape[1]
        return vector[:, :dense], vector[:, dense:]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _solved(triangle: Tensor, vector: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector[..., None], upper=upper)[..., 0]
