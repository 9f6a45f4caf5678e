"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.dynamic_ordinal.settings import DynamicOrdinalSettings

if TYPE_CHECKING:
    from torchbnp.models.dynamic_ordinal.fit import DynamicOrdinalFit  # noqa: F401


class DynamicOrdinalRegression(DynamicOrdinalSettings, Model["DynamicOrdinalFit"]):
    """The joint distribution of an ordinal response and its covariates, changing from period to period.

    time: the column of periods, which lie `time_step` apart. Periods with no rows are estimated too.
    response: the ordinal column, with optional `levels` and `cutoffs` as for any ordinal column.
    count: a column that says how many observations each row stands for.
    sampling_unit: the column or columns that tell hauls apart. Each haul then shifts its fish's latent means, and
        results average over hauls.
    covariates: each column's type: "continuous", "years", "ordinal", or a mapping with its options.
    atoms: whether component means follow an autoregression or are common to all periods.
    truncation: the number of components. The default leaves a prior mean weight of 0.001 beyond them.
    forecast: how many periods to add after the last.
    thresholds: report where the probability of being past the first level reaches each of these.
    thresholds_from: start that search at these covariate values rather than at the smallest observed.
    checks: posterior predictive checks. The default follows the paper, with limits taken from the data.
    levels, cutoffs: the response's levels in order, and the latent values between them.
    time_step: the length of a period.
    priors: the hyperpriors, as the manual lists them.

    >>> frame = torchbnp.example_data("rockfish")  # simulated
    >>> covariates = {"age": "years", "length": "continuous"}
    >>> model = torchbnp.DynamicOrdinalRegression(time="year", response="maturity", covariates=covariates)
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.dynamic_ordinal.fit import DynamicOrdinalFit

        return DynamicOrdinalFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.dynamic_ordinal.intake import DynamicOrdinalIntake

        return DynamicOrdinalIntake
