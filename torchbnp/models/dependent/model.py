"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.extend import Model
from torchbnp.models.dependent.settings import DependentSettings

if TYPE_CHECKING:
    from torchbnp.models.dependent.fit import DependentFit  # noqa: F401


class DensityRegression(DependentSettings, Model["DependentFit"]):
    """The whole distribution of a response given covariates: a mixture of regressions whose weights follow them too.

    response: the numeric column to describe.
    formula: the right-hand side of each component's regression. "y ~ x" names the response too.
    weights_formula: that of each stick's logit, by default the same. Splines give more flexible weights.
    response_type: for a response that is rounded or censored, as in {"type": "continuous", "left_censored": 0.5}.
    steepness: the prior sd of the change in a stick's logit over two sds of a term, or between a factor's levels.
    truncation: the number of components, of which the last takes what the others leave.
    standardise: "separate" scales each term on its own, so that priors depend on zeros and reference levels.

    >>> frame = torchbnp.example_data("engel")
    >>> model = torchbnp.DensityRegression(response="food", formula="income")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.dependent.fit import DependentFit

        return DependentFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.dependent.intake import DependentIntake

        return DependentIntake
