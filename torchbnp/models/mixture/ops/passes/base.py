"""The base measure's parameters within a run of passes. `fused_base` has their kernel."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import CommonMeans, MeanHyperparameters
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.primitives.random.reference import STRIDE, Stream


class Base(NamedTuple):
    """μ_k ~ N(centre, (whiteningᵀ whitening)⁻¹) and Σ_k ~ InverseWishart(df, scale)."""

    centre: Tensor  # (chain, column)
    whitening: Tensor  # (chain, column, column)
    scale: Tensor


@dataclass(frozen=True)
class BasePrior:
    means: CommonMeans
    covariances: CovariancePrior

    def draw(self, key: Tensor, base: Base, means: Tensor, whitening: Tensor, counts: Tensor) -> Base:
        """Given the occupied components, from the keys that follow this one."""
        stream, occupied = Stream(key + STRIDE), counts.clamp(max=1)
        hyper = self.means.draw_hyper(_hyper_of(base), means[:, None], occupied, stream)  # type: ignore[arg-type]
        return Base(hyper.intercept, hyper.whitening, self.covariances.draw_scale(whitening, occupied, stream))  # type: ignore[arg-type]

    def of_atoms(self, base: Base) -> tuple[PathPrior, WhiteningPrior]:
        return self.means.for_ops(_hyper_of(base)), self.covariances.for_ops(base.scale)


def _hyper_of(base: Base) -> MeanHyperparameters:
    return MeanHyperparameters(base.centre, 0 * base.centre, base.whitening)
