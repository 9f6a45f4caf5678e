"""The fixed and random terms of the rows, with the sums over each subject's rows that every sweep needs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp.ops.primitives.sums.reference import run_sums


@dataclass(frozen=True)
class Designs:
    fixed: Tensor  # (row, term)
    random: Tensor  # (row, random term)
    subject: Tensor  # (row,)
    in_order: Tensor  # the rows, subject after subject
    first_rows: Tensor  # where each subject's begin among those, and the last one's end: (subject + 1,)
    gram: Tensor  # each subject's randomᵀ[fixed, random]: (subject, random term, term + random term)
    carried: Tensor  # the change in its effects that best undoes one in the coefficients
    fixed_gram: Tensor  # fixedᵀ fixed
    felt_gram: Tensor  # likewise, of what the rows then feel of a change in the coefficients
    carried_gram: Tensor  # and of what the effects do
    constant: Tensor  # the coefficients that give 1 in every row, or zeros if none do
    shared: Tensor | None  # those that give each random term, if there are such: (random term, term)

    @classmethod
    def of(cls, fixed: Tensor, random: Tensor, subject: Tensor, subjects: int, constant: Tensor) -> "Designs":
        products, terms = random[..., None] * torch.cat([fixed, random], 1)[:, None], fixed.shape[1]
        gram = products.new_zeros(subjects, *products.shape[1:]).index_add_(0, subject, products)
        carried = -torch.linalg.solve(gram[..., terms:] + 1e-3 * torch.eye(random.shape[1]), gram[..., :terms])
        shared = torch.linalg.lstsq(fixed, random, driver="gelsd").solution  # the default's last bits vary by call
        exact = torch.allclose(fixed @ shared, random, atol=1e-9)
        ordered, in_order = subject.sort(stable=True)
        first_rows = torch.searchsorted(ordered, torch.arange(subjects + 1))
        felt = fixed + (random[..., None] * carried[subject]).sum(1)
        grams = {"fixed_gram": fixed, "felt_gram": felt, "carried_gram": carried.flatten(0, 1)}
        return cls(
            fixed, random, subject, in_order, first_rows, gram, carried, constant=constant,
            shared=shared.T if exact else None, **{name: matrix.T @ matrix for name, matrix in grams.items()},
        )  # fmt: skip

    def fitted(self, coefficients: Tensor, subjects: Tensor) -> Tensor:
        return coefficients @ self.fixed.T + (subjects.index_select(1, self.subject) * self.random).sum(2)

    def by_subject(self, terms: Tensor) -> Tensor:
        """Sums of (chain, row, ...)."""
        return run_sums(terms.index_select(1, self.in_order), self.subject[None, self.in_order], len(self.gram))
