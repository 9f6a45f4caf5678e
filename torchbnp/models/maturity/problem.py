"""The model bound to a survey."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.extend import Adaptive, Floats, Named, Problem
from torchbnp.extend.regression import SCALE, SHARE, Autoregressive, Binomial, KnownVariance, Ordinal, RegressionKernel
from torchbnp.models.maturity.intake import MaturityIntake
from torchbnp.models.maturity.kernel import MaturityKernel
from torchbnp.models.maturity.shares import Shares, new_haul

FAMILIES = {"stage": Ordinal, "growth": KnownVariance}


class MaturityProblem(MaturityIntake, Problem):
    def kernel(self, adaptive: Adaptive | None = None) -> MaturityKernel:
        return self._kernel

    @cached_property
    def _kernel(self) -> MaturityKernel:
        regressions = {
            name: RegressionKernel.of(
                part.terms, part.columns, FAMILIES.get(name, Binomial)(torch.from_numpy(part.lines)[None])
            )
            for name, part in self.parts.items()
        }
        return MaturityKernel(regressions, {name: part.keeps_hauls for name, part in self.parts.items() if part.hauls})

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        """Under the name of their part, as in haul_sd[age]."""
        scalars = {}
        for name, part in self.parts.items():
            hyper, hauls = record[f"{name}_hyper"], new_haul(name, part, record)
            if name != "growth":
                intercept = record[f"{name}_effects"][..., 0]
                scalars[f"intercept[{name}]"] = intercept + hauls.mean if hauls else intercept
            for number, term in enumerate(part.without_hauls):
                if term.learns_scale:
                    scalars[f"{term.name}_sd[{name}]"] = hyper[..., SCALE, number]
                if isinstance(term, Autoregressive):
                    scalars[f"{term.name}_persistence[{name}]"] = hyper[..., SHARE, number]
            if hauls:
                scalars[f"haul_sd[{name}]"] = hauls.whole_sd
        return scalars

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        named: dict[str, tuple[str, ...]] = {}
        for name in self.parts:
            own = {"effects": (f"{name}_effect",), "hyper": ("hyperparameter", f"{name}_term"), "gaps": ("gap",)}
            own |= {"haul_effects": ("haul",)} | dict.fromkeys(("atoms", "log_weights"), ("mixture", "component"))
            named |= {f"{name}_{key}": axes for key, axes in own.items()}
        return named

    def coordinates(self) -> dict[str, Any]:
        labels = {"hyperparameter": ["scale", "share"]}
        for name, part in self.parts.items():
            labels[f"{name}_term"] = [term.name for term in part.terms]
            labels[f"{name}_effect"] = [f"{t.name} {j + 1}" for t in part.without_hauls for j in range(t.size)]
        return labels

    def prior_distributions(self) -> dict[str, Any]:
        priors, one = self.model.priors, torch.tensor(1.0, dtype=torch.float64)
        return {
            "coefficients": dist.Normal(0 * one, priors.coefficient_sd * one),
            "effect_sds": dist.HalfNormal(priors.effect_sd * one),
            "haul_sds": dist.HalfNormal(priors.haul_sd * one),
            "persistences": dist.Beta(2 * one, 2 * one),
        }

    def simulate_prior(self, draws: int, rng: Generator) -> Floats:
        records = {name: values[None] for name, values in self.prior_records(draws, rng).items()}
        return np.asarray(Shares(self, records).replicates(rng)[0])
