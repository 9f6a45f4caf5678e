"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.mixed.regression.settings import RegressionSettings

if TYPE_CHECKING:
    from torchbnp.models.mixed.regression.fit import RegressionFit  # noqa: F401


class Regression(RegressionSettings, Model["RegressionFit"]):
    """A response of any family, with smooths, series and random effects, whose effects and errors need not be normal.

    formula: as in lme4 and mgcv: "y ~ x + s(z, by=g) + ar(year) + offset(log(n)) + (1 + x | school/class)". The
        response may be log(y), sqrt(y), cbind(successes, failures) or Surv(time, event).
    family: gaussian, binomial, poisson, negative_binomial or ordinal.
    link: logit or probit, for the binomial and the ordinal family. By default logit.
    response_type: for levels, rounding or censoring, as in {"type": "ordinal", "levels": ["low", "mid", "high"]}.
    effects: the random effects' distribution: gaussian or dirichlet.
    factor_effects: that of single factors, as in {"school:class": "dirichlet"}.
    errors: gaussian or dirichlet, for the gaussian family.
    coefficient_sd: of the fixed effects' normal prior, for two sds of a term. By default it follows the link.
    effect_sd: the scale of the half-normal prior on each sd of effects. By default it follows the link.
    truncation: the components of the errors' Dirichlet process.
    standardise: "separate" scales each term on its own, so that priors depend on zeros and reference levels.

    >>> frame = torchbnp.example_data("visits")  # simulated
    >>> formula = "visits ~ s(age) + treatment + offset(log(years)) + (1 | clinic)"
    >>> model = torchbnp.Regression(formula=formula, family="poisson", effects="dirichlet")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.mixed.regression.fit import RegressionFit

        return RegressionFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.mixed.regression.intake import RegressionIntake

        return RegressionIntake
