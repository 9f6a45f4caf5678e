"""The test problems, and the label-free quantities on which all samplers are judged.

The model is a Dirichlet process mixture of concentration 1, with Σ ~ InverseWishart(df, scale × I) and
μ ~ N(0, Σ / SHRINKAGE).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import multigammaln

import torchbnp

SHRINKAGE = 0.1
TRUNCATION = 25  # for the samplers that need one
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


class Run(NamedTuple):
    labels: NDArray[np.integer]  # after warm-up: (chain, draw, row)
    sweeps: int  # over all chains, warm-up included
    seconds: float  # of CPU time, warm-up included
    startup: float  # further seconds, for loading and compiling


@dataclass(frozen=True)
class Case:
    values: NDArray[np.float64]  # (row, column)
    df: float
    scale: float

    def quantities(self, labels: NDArray[np.integer]) -> NDArray[np.float64]:
        """The number of clusters, and the deviance −2 log p(data | partition), as (chain, draw, 2)."""
        return np.array([[self._of_partition(draw) for draw in chain] for chain in labels])

    def _of_partition(self, labels: NDArray[np.integer]) -> tuple[int, float]:
        size = self.values.shape[1]
        members = (labels == np.unique(labels)[:, None]).astype(float)
        counts, totals = members.sum(1), members @ self.values
        squares = (members @ (self.values[:, :, None] * self.values[:, None]).reshape(len(labels), -1)).reshape(
            -1, size, size
        )
        weight, df = SHRINKAGE + counts, self.df + counts
        scatter = self.scale * np.eye(size) + squares - totals[:, :, None] * totals[:, None] / weight[:, None, None]
        log_evidence = (
            multigammaln(df / 2, size) - multigammaln(self.df / 2, size) - df / 2 * np.linalg.slogdet(scatter)[1]
            + size / 2 * (self.df * np.log(self.scale) + np.log(SHRINKAGE / weight) - counts * np.log(np.pi))
        )  # fmt: skip
        return len(counts), -2 * log_evidence.sum()


def galaxy() -> Case:
    """In units of 10,000 km/s, less the prior mean of 2."""
    return Case(torchbnp.example_data("galaxy").to_numpy() - 2, 4, 0.02)


def overlapping(rows: int) -> Case:
    """SIMULATED: four standard normals whose centres are 2.8 apart."""
    rng = np.random.default_rng(0)
    return Case(TETRAHEDRON[rng.integers(4, size=rows)] + rng.normal(size=(rows, 3)), 5, 1)
