"""What each subject's rows say about each component's mean, once the subject's own effects are integrated out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.rows.labels import by_label


@dataclass(frozen=True)
class Evidence:
    """A log likelihood that is quadratic in (mean + origin, 1), up to a term for each subject."""

    quadratic: Tensor  # (chain, component, (column + 1)², subject)
    origin: Tensor  # (chain, column)

    @classmethod
    def of(cls, gram: Tensor, score: Tensor, whitening: Tensor) -> "Evidence":
        """From the likelihood exp(scoreᵀb − bᵀ gram b / 2) of the effects b. score: (chain, subject, column).

        The effects are eliminated a column at a time, which on so many tiny matrices is faster than LAPACK.
        """
        size, precision = score.shape[2], (whitening.mT @ whitening)[..., None]
        form = score.new_zeros(*whitening.shape[:2], 2 * size + 1, 2 * size + 1, score.shape[1])
        own, mean = slice(size), slice(size, -1)
        form[:, :, own, own] = precision + gram.permute(0, 2, 3, 1)[:, None]
        form[:, :, own, mean] = form[:, :, mean, own] = -precision
        form[:, :, mean, mean] = precision
        form[:, :, own, -1] = form[:, :, -1, own] = -score.mT[:, None]
        constant = -2 * log_determinant(whitening)[..., None]
        for _ in range(size):
            pivot, column = form[:, :, 0, 0], form[:, :, 1:, 0]
            form = form[:, :, 1:, 1:] - (column / pivot[:, :, None])[:, :, None] * column[:, :, :, None]
            constant = constant + pivot.log()
        form[:, :, -1, -1] += constant
        return cls(-form.flatten(2, 3) / 2, torch.zeros_like(score[:, 0]))

    def at(self, means: Tensor) -> Tensor:
        """Of each component at its own mean: (chain, component, subject)."""
        return (self._products(means)[:, :, None] @ self.quadratic)[:, :, 0]

    def moved(self, component: Tensor, places: Tensor) -> Tensor:
        """Of one component, (chain, 1), at several places: (chain, place, subject)."""
        return self._products(places) @ by_label(self.quadratic, component)[:, 0]

    def shifted(self, amount: Tensor) -> "Evidence":
        """After the fixed effects have taken this amount from every mean."""
        return replace(self, origin=self.origin + amount)

    def _products(self, means: Tensor) -> Tensor:
        extended = torch.nn.functional.pad(means + self.origin[:, None], (0, 1), value=1.0)
        return (extended[..., None] * extended[..., None, :]).flatten(2)
