"""The curves of new subjects, and their test-retest differences."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.covariances import inverse_factor
from torchbnp.data.structures.columns import Floats
from torchbnp.distributions import draws
from torchbnp.models.curves.problem import CurvesProblem
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.posterior.tubes import Normals, contour_probabilities, sample_curves, volume_tube

SUBJECTS, CURVES_EACH = 4000, 8
DENSITY_SUBJECTS = 1000


@dataclass(frozen=True)
class Predictive:
    """One side's curve at `positions`, or with a `follow_up`, its change over that time. In the user's units.

    Its random numbers are always the same, so results repeat, and vary smoothly with the follow-up and covariates.
    """

    problem: CurvesProblem
    record: Named  # (draw, ...)
    covariates: Tensor  # of the kinds of subject to pool: (kind, term)
    positions: Floats
    follow_up: float | None = None

    def band(self, probability: float) -> dict[str, np.ndarray]:
        rng = torch.Generator().manual_seed(0)
        return volume_tube(sample_curves(self._normals(SUBJECTS, rng), CURVES_EACH, rng), probability)

    def contour_probabilities(self, curves: Tensor) -> Tensor:
        rng = torch.Generator().manual_seed(0)
        typical = sample_curves(self._normals(SUBJECTS, rng), 1, rng)
        return contour_probabilities(self._normals(DENSITY_SUBJECTS, rng), typical, curves)

    def distribution(self) -> dist.MixtureSameFamily:
        parts = list(self._normals(DENSITY_SUBJECTS, torch.Generator().manual_seed(0)))
        means, factors = (torch.cat(each) for each in zip(*parts, strict=True))
        equal = dist.Categorical(logits=means.new_zeros(len(means)))
        return dist.MixtureSameFamily(equal, dist.MultivariateNormal(means, scale_tril=factors))

    def _normals(self, subjects: int, rng: Generator) -> Iterator[Normals]:
        """Each has a posterior draw and its own errors' parameters. Its level and slope are integrated out."""
        columns, column = self.problem.basis(self.positions), self.problem.column
        chosen = torch.linspace(0, len(self.record["spline"]) - 1, subjects).round().long()
        kinds = torch.randperm(subjects, generator=rng) % len(self.covariates)
        noise = draws.normal(columns, rng, (subjects, len(self.problem.parameters) - 2, 1))
        for block in row_blocks(subjects, 4 * len(columns) ** 2):
            record = {name: values[chosen[block]] for name, values in self.record.items()}
            factor = inverse_factor(record["whitening"])
            expected = (self.covariates[kinds[block], None] @ record["coefficients"])[:, 0]
            own = expected + (factor[..., :-2] @ noise[block])[..., 0]
            means = torch.cat([record["spline"], own[:, -2:]], 1) @ columns.T
            covariance, lines = self._errors(record, own), columns[:, -2:] @ factor[:, -2:, -2:]
            if self.follow_up is None:
                yield Normals(
                    column.centre + column.scale * means,
                    column.scale * torch.linalg.cholesky(covariance + lines @ lines.mT),
                )
            else:
                yield Normals(0 * means, column.scale * torch.linalg.cholesky(2 * covariance))

    def _errors(self, record: Named, own: Tensor) -> Tensor:
        """Their covariance at one visit, or half that of their change."""
        layout, identity = self.problem.layout, torch.eye(len(self.positions), dtype=own.dtype)
        rates = dict(zip(layout.units, own[:, 1:-2, None, None].exp().unbind(1), strict=True))
        process = identity
        if "position" in rates:
            steps = torch.from_numpy(layout.standard(self.positions)) * layout.half_range / layout.units["position"]
            process = (-rates["position"] * (steps[:, None] - steps).square()).exp()
        if self.follow_up is not None and "time" in rates:
            process = process * -(-rates["time"] * (self.follow_up / layout.units["time"]) ** 2).expm1()
        nugget = record["nugget"][:, None, None]
        return record.get("log_variance", own[:, 0]).exp()[:, None, None] * ((1 - nugget) * process + nugget * identity)
