"""The model's settings. Imports nothing slow."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from torchbnp.extend import Options, Positive
from torchbnp.extend.surveys import SurveySettings

# Of dynamic ordinal regression. They are passed over, so that changing `kind` alone is enough.
MIXTURE_KEYS = ("cutoffs", "atoms", "truncation", "checks")
MIXTURE_PRIORS = (
    "concentration", "weight_persistence", "atom_persistence", "intercept_mean", "intercept_variance",
    "innovation_variance", "component_variance", "initial_mean", "initial_variance", "innovation_df", "covariance_df",
    "scale_df", "haul_variance",
)  # fmt: skip


class Priors(Options):
    """On the scale of log odds, for covariates whose sd is 1.

    coefficient_sd: of the normal priors on the intercept and the slopes.
    effect_sd: of the half-normal priors on the sds of the years', slopes' and cohorts' effects, and of the curvature.
    haul_sd: of the half-normal prior on the sd of the hauls' effects.
    """

    coefficient_sd: Positive = 10
    effect_sd: Positive = 1
    haul_sd: Positive = 2


class MaturitySettings(SurveySettings):
    """`MaturityOgive` describes the fields."""

    kind: Literal["maturity"] = "maturity"
    sampling_weight: str | None = None
    effects: Literal["gaussian", "dirichlet"] = "gaussian"
    monotone: bool = True
    priors: Priors = Priors()

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, settings: Any) -> Any:
        return super()._reject_unknown_keys(_without_mixture_keys(settings))  # type: ignore[operator]

    @model_validator(mode="after")
    def _check_covariates(self) -> Self:
        types = [column.type for column in self.covariates.values()]
        if not types or set(types) - {"years", "continuous"} or len(set(types)) < len(types):
            raise ValueError(
                "the maturity model's covariates are an age of type years, a length of type continuous, or one of "
                "each. Fit each group of another column with `by`, or use the kind dynamic_ordinal"
            )
        if self.forecast and not self.time:
            raise ValueError("'forecast' needs 'time'")
        if self.effects == "dirichlet" and not self.sampling_unit:
            raise ValueError("'effects' are those of the hauls, so dirichlet needs 'sampling_unit'")
        if self.sampling_weight and self.sampling_weight.casefold() in map(str.casefold, super().column_names()):
            raise ValueError(f"sampling_weight: column '{self.sampling_weight}' has another role already")
        return self

    def column_names(self) -> list[str]:
        return [*super().column_names(), *filter(None, [self.sampling_weight])]


def _without_mixture_keys(settings: Any) -> Any:
    if not isinstance(settings, Mapping):
        return settings
    kept = {key: value for key, value in settings.items() if key not in MIXTURE_KEYS}
    unused = [key for key in MIXTURE_KEYS if settings.get(key) is not None]
    if isinstance(priors := settings.get("priors"), Mapping):
        kept["priors"] = {key: value for key, value in priors.items() if key not in MIXTURE_PRIORS}
        unused += [f"priors.{key}" for key in priors if key in MIXTURE_PRIORS]
    if unused:
        warnings.warn(f"The maturity model has no use for dynamic_ordinal's {', '.join(unused)}.", stacklevel=2)
    return kept
