"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.probit.settings import ProbitSettings

if TYPE_CHECKING:
    from torchbnp.models.probit.fit import ProbitFit  # noqa: F401


class ProbitRegression(ProbitSettings, Model["ProbitFit"]):
    """Ordinal, binary and continuous outcomes, through correlated latent normals that are linear in the covariates.

    outcomes: names, which makes them ordinal, or each with its type, levels and formula.
    formula: the right-hand side for the outcomes that have none of their own. "y ~ x" or "cbind(y, z) ~ x" names
        them too.
    count: a column that says how many observations each row stands for.
    weights: none gives the parametric model, with free inner cut-offs. Any weights of a `Mixture` give a mixture of
        regressions with fixed cut-offs, to which the remaining settings apply.
    hyperpriors: learn the centre and spread of the components' coefficients, and the scale of their covariances.
    ordered_weights: number the components by decreasing weight in every draw.
    priors: "proper" or "jeffreys", for the parametric model.
    truncation, truncation_method: as in `Mixture`.
    standardise: "separate" scales each term on its own, so that priors depend on zeros and reference levels.

    >>> frame = torchbnp.example_data("drinking")
    >>> settings = {"outcomes": ["frequency", "quantity"], "formula": "male + abused", "count": "count"}
    >>> fit = torchbnp.ProbitRegression(**settings).fit(frame)
    >>> mixture = torchbnp.ProbitRegression(**settings, weights="dirichlet").fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.probit.fit import ProbitFit

        return ProbitFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.probit.intake import ProbitIntake

        return ProbitIntake
