"""The model bound to its rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.data.structures.columns import Floats
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import as_recorded
from torchbnp.modelling.zero_mean_fit import SCALARS, law_dimensions, law_mixture, law_scalars, spreads_and_correlations
from torchbnp.models.mixed.designs import Designs
from torchbnp.models.mixed.multilevel.factors import Nesting
from torchbnp.models.mixed.multilevel.intake import MultilevelIntake
from torchbnp.models.mixed.multilevel.kernel import MultilevelKernel, State
from torchbnp.models.mixed.problem import FixedEffectsProblem
from torchbnp.ops.rows.layout import Rows
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.zero_mean.base import NormalLaw, half_t_covariances
from torchbnp.zero_mean.build import build_effects


class MultilevelProblem(MultilevelIntake, FixedEffectsProblem):
    """Records end in their factor's number."""

    def kernel(self, adaptive: Adaptive | None = None) -> MultilevelKernel:
        model, frame, records = self.model, self.data.frame, replace(self.records, columns=(self.column,))
        fixed, constant = torch.from_numpy(self.fixed.matrix(frame)), torch.from_numpy(self.constant)
        designs, effects = {}, {}
        for f, level in enumerate(self.levels):
            random, index = torch.from_numpy(level.design.matrix(frame)), torch.from_numpy(level.index(frame))
            designs[f] = Designs.of(fixed, random, index, len(level.labels), constant)
            units = torch.from_numpy(2 - level.design.intercept)
            effects[f] = build_effects(model._effects_of(level.factor), units, model.truncation)
        lower, upper = (torch.from_numpy(bound.T)[None] for bound in records.intervals())
        rows = Rows.from_bounds(lower, upper, torch.zeros(len(frame), dtype=torch.int64), 1)
        errors, levels = self.errors_law(), rows.group[None]
        if model._is_ordinal:
            errors = NormalLaw(replace(half_t_covariances(constant.new_ones(1)), fixed=torch.ones(1, dtype=torch.bool)))
            levels = torch.from_numpy(records.recorded.T).long()
        nestings = dict(enumerate(_nestings(designs)))
        return MultilevelKernel(
            rows, levels, len(self.column.labels), designs, effects, errors, nestings, model.coefficient_sd
        )

    def effects_to_user(self, factor: int) -> Tensor:
        return torch.from_numpy(self.column.scale * self.levels[factor].design.to_user)

    def effects(self, record: Mapping[str, Tensor], factor: int) -> GaussianMixture:
        return law_mixture(record, f"effects_{factor}", self.effects_to_user(factor))

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        scalars, labels = self.coefficient_scalars(record), self.column.labels
        scalars |= {
            f"cutoff[{labels[j]}|{labels[j + 1]}]": record["cutoffs"][..., j] for j in range(1, len(labels) - 1)
        }
        if self.column.is_numeric:
            scalars["residual_sd"] = law_mixture(record, "errors", self.errors_to_user).covariance()[..., 0, 0].sqrt()
        for f, level in enumerate(self.levels):
            own = spreads_and_correlations(self.effects(record, f), level.design.terms, "effect_")
            scalars |= {self.of_factor(name, f): values for name, values in own.items()}
            law = "effects" if len(self.levels) == 1 else level.name
            scalars |= {f"{name}[{law}]": record[key] for name in SCALARS if (key := f"effects_{f}_{name}") in record}
        return scalars | law_scalars(record, ("errors",))

    def of_factor(self, name: str, factor: int) -> str:
        """With several factors, effect_sd[time] becomes effect_sd[school, time]."""
        return name if len(self.levels) == 1 else name.replace("[", f"[{self.levels[factor].name}, ", 1)

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        found = {"coefficients": ("term",), "cutoffs": ("cutoff",)} | law_dimensions("errors", "error")
        for f in range(len(self.levels)):
            found |= law_dimensions(f"effects_{f}", f"effect_{f}") | {f"subjects_{f}": (f"subject_{f}", f"effect_{f}")}
        return found

    def coordinates(self) -> dict[str, Any]:
        found = {"term": self.fixed.terms}
        for f, level in enumerate(self.levels):
            found |= {f"subject_{f}": level.labels} | dict.fromkeys(
                (f"effect_{f}", f"other_effect_{f}"), level.design.terms
            )
        return found

    def simulated_values(self, kernel: MultilevelKernel, state: State) -> Floats:
        if kernel.level_count:
            return kernel.levels[..., None].double().numpy()
        return as_recorded((self.column,), state.latent)


def _nestings(designs: dict[int, Designs]) -> Iterator[Nesting]:
    """Found in the data, so a nesting that the formula writes as crossed counts too."""
    for (f, outer), (g, inner) in permutations(designs.items(), 2):
        parent = torch.zeros(len(inner.gram), dtype=torch.int64)
        parent[inner.subject] = outer.subject
        pairs = [
            (i, j)
            for i, j in np.ndindex(outer.random.shape[1], inner.random.shape[1])
            if outer.random[:, i].equal(inner.random[:, j])
        ]
        if pairs and parent[inner.subject].equal(outer.subject):
            picks = (
                torch.eye(each.random.shape[1], dtype=torch.float64)[list(terms)]
                for each, terms in zip((outer, inner), zip(*pairs, strict=True), strict=True)
            )
            yield Nesting(f, g, parent, parent.argsort(stable=True), *picks)
