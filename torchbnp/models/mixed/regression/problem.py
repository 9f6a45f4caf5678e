"""The model bound to its rows."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
import xarray as xr
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.regression import RegressionData
from torchbnp.distributions.scalar_priors import distribution_of
from torchbnp.distributions.settings import priors_among
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.draws import ALL, Draws
from torchbnp.modelling.source import Source
from torchbnp.models.mixed.multilevel.problem import MultilevelProblem
from torchbnp.models.mixed.regression.intake import RegressionIntake
from torchbnp.models.mixed.regression.kernel import RecordingKernel
from torchbnp.models.mixed.regression.regressor import FamilyRegressor
from torchbnp.regression.composed import ComposedKernel
from torchbnp.regression.errors import Errors
from torchbnp.regression.families.base import Family, ResponseFamily
from torchbnp.regression.families.binomial import Binomial, BinomialProbit
from torchbnp.regression.families.gaussian import Gaussian
from torchbnp.regression.families.negative_binomial import NegativeBinomial
from torchbnp.regression.families.ordinal import Ordinal
from torchbnp.regression.families.poisson import Poisson
from torchbnp.regression.families.probit import OrdinalProbit
from torchbnp.regression.terms import Autoregressive, Coefficients, Group, Term, pooled
from torchbnp.zero_mean.build import build_law
from torchbnp.zero_mean.centred import CentredLaw

FAMILIES: dict[tuple[str, str], type[ResponseFamily]] = {
    ("binomial", "logit"): Binomial,
    ("binomial", "probit"): BinomialProbit,
    ("ordinal", "logit"): Ordinal,
    ("ordinal", "probit"): OrdinalProbit,
    ("poisson", "log"): Poisson,
    ("negative_binomial", "log"): NegativeBinomial,
}
MOST_ROUGH = 1000  # observations in a row, whose log likelihood single precision then gives to 1e-4


class RegressionProblem(RegressionIntake, MultilevelProblem):
    """`family` has a line for each row, and is None for a numeric response."""

    def __init__(self, model: Any, data: RegressionData, source: Source, whole: RegressionData | None = None) -> None:
        super().__init__(model, data, source, whole)
        self.family = self._family_of(data)
        if (of_all := self._family_of(self.whole)) and self.constant.any():
            centre = of_all.rough_intercept(torch.from_numpy(self.offset_of(self.whole.frame)))
            self.column = replace(self.column, centre=centre)

    def kernel(self, adaptive: Adaptive | None = None) -> RecordingKernel:  # type: ignore[override]
        return self._kernel

    @cached_property
    def _kernel(self) -> RecordingKernel:
        terms, columns = self._terms_and_columns()
        offset = self.offset_of(self.data.frame)
        errors = None
        family: Family
        if self.family is None:
            family, errors = self._normal_family(offset)
            offset = 0 * offset
        else:
            family, offset = self.family, offset + self.column.centre
        if family.is_additive:
            columns, place = pooled(columns | {"offset": offset}, max(terms, key=lambda term: term.size).column)
            offset = np.ascontiguousarray(columns["offset"])
            lines = family.lines.new_zeros(1, family.lines.shape[1], len(offset))
            lines.index_add_(2, torch.from_numpy(place), family.lines)
            family = replace(family, lines=lines, is_rough=bool(lines.sum(1).max() <= MOST_ROUGH))
        core = ComposedKernel.of(terms, columns, family, torch.from_numpy(offset), errors)
        return RecordingKernel(core, len(self.fixed.terms), len(self.curves), len(self.series))

    def _family_of(self, data: RegressionData) -> ResponseFamily | None:
        if not (kind := FAMILIES.get((self.model.family, self.model._link))):
            return None
        sizes = np.full(len(data), len(self.column.labels)) if self.model._is_ordinal else self.trials_of(data.frame)
        return kind(kind.lines_of(torch.tensor(data.response.recorded[:, 0]), torch.from_numpy(sizes))[None])

    def _normal_family(self, offset: Floats) -> tuple[Family, Errors | None]:
        """On the standard scale, less the offset."""
        exact = self.records.recorded[:, 0], *(bound[:, 0] for bound in self.records.intervals())
        values, lower, upper = (
            torch.from_numpy(self.column.to_standard(self.response.transformed(each) - offset)) for each in exact
        )
        law = build_law(self.model.errors, values.new_ones(1), self.model.truncation)
        mixture = law if isinstance(law, CentredLaw) else None
        family = Gaussian(torch.stack([values, torch.ones_like(values)])[None], is_held=mixture is not None)
        wide = (lower < upper).nonzero()[:, 0]
        if mixture is None and not len(wide):
            return family, None
        constant = torch.from_numpy(np.r_[self.constant, np.zeros(len(self.lines))])
        precisions = torch.full_like(constant, self.model._coefficient_sd**-2)
        return family, Errors(wide, lower[None, wide], upper[None, wide], mixture, constant, precisions)

    def _terms_and_columns(self) -> tuple[list[Term], dict[str, Any]]:
        frame, sd = self.data.frame, self.model._effect_sd
        fixed = np.hstack([self.fixed.matrix(frame), self.line_terms(frame)])
        rows, pattern = np.unique(fixed, axis=0, return_inverse=True)
        terms: list[Term] = [
            Coefficients(name="fixed", column="pattern", rows=rows, size=rows.shape[1], sd=self.model._coefficient_sd)
        ]
        columns: dict[str, Any] = {"pattern": pattern.ravel()}
        for curve in self.curves:
            terms.append(curve.term)
            columns |= curve.columns(frame)
        for series in self.series:
            name = f"ar({series.column})"
            terms.append(Autoregressive(name=name, column=name, size=series.size, sd=sd))
            columns[name] = series.period_of(frame)
        for f, level in enumerate(self.levels):
            name, random = f"factor {f}", level.design.matrix(frame)
            by, *slopes = (None if (each == 1).all() else f"{name}, term {j}" for j, each in enumerate(random.T))
            columns |= {name: level.index(frame)} | {
                key: each for key, each in zip([by, *slopes], random.T, strict=True) if key
            }
            is_mixture = self.model._effects_of(level.factor).kind == "dirichlet"
            carriers = tuple(map(tuple, self._carriers(level.design).T)) if is_mixture else None
            shape: dict[str, Any] = {"by": by, "slopes": tuple(slopes), "is_mixture": is_mixture, "carriers": carriers}
            terms.append(Group(name=name, column=name, size=len(level.labels), sd=sd, **shape))
        return terms, columns

    def _carriers(self, random: Any) -> Floats:
        """The fixed effects that give each random term: (fixed effect, term)."""
        found = np.linalg.lstsq(self.fixed.matrix(self.whole.frame), random.matrix(self.whole.frame))[0]
        return np.pad(found, ((0, len(self.lines)), (0, 0)))

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        scalars, scale = super().scalars(record), self.column.scale
        scalars |= {"size": record["size"]} if "size" in record else {}
        for number, series in enumerate(self.series):
            scalars[f"series_sd[{series.column}]"] = scale * record[f"series_{number}_sd"]
            scalars[f"series_persistence[{series.column}]"] = record[f"series_{number}_persistence"]
        for number, curve in enumerate(self.curves):
            scalars[f"smooth_sd[{curve.term.name}]"] = scale * record[f"smooth_{number}_sd"]
        return scalars

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        found = dict(super().dimensions) | {"smooth_slopes": ("smooth",)}
        found |= {f"smooth_{number}": (f"basis_{number}",) for number in range(len(self.curves))}
        return found | {f"series_{number}": (f"period_{number}",) for number in range(len(self.series))}

    def coordinates(self) -> dict[str, Any]:
        found = super().coordinates() | {"smooth": [curve.term.name for curve in self.lines]}
        return found | {f"period_{number}": series.labels for number, series in enumerate(self.series)}

    def prior_distributions(self) -> dict[str, Any]:
        one = torch.tensor(1.0, dtype=torch.float64)
        return {key: distribution_of(prior) for key, prior in priors_among(self.model).items()} | {
            "coefficients": dist.Normal(one.new_zeros(len(self.fixed.terms)), self.model._coefficient_sd).to_event(1),
            "effect_sds": dist.HalfNormal(self.model._effect_sd * one),
        }

    def simulate_prior(self, draws: int, rng: Generator) -> Floats:
        records = {name: values[None] for name, values in self.prior_records(draws, rng).items()}
        regressor = FamilyRegressor(self, Draws(self.to_dataset(records), xr.Dataset()))
        return regressor.responses(regressor.fitted, "fitted", ALL).sample(rng)[0, ..., None].numpy()
