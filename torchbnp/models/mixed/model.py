"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.mixed.settings import MixedSettings

if TYPE_CHECKING:
    from torchbnp.models.mixed.fit import MixedFit  # noqa: F401


class LinearMixedModel(MixedSettings, Model["MixedFit"]):
    """A response that is linear in `fixed` terms, and in `random` terms whose coefficients vary with the `subject`.

    effects: the random effects' distribution: gaussian, mean_constrained, or for an intercept alone, dirichlet.
    errors: gaussian or dirichlet.
    coefficient_sd: of the fixed effects' normal prior, in standard deviations of the response.
    truncation: the components of each Dirichlet process.
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.mixed.fit import MixedFit

        return MixedFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.mixed.intake import MixedIntake

        return MixedIntake
