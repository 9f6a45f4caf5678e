"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.mixed.settings import MixedSettings

if TYPE_CHECKING:
    from torchbnp.models.mixed.fit import MixedFit  # noqa: F401


class LinearMixedModel(MixedSettings, Model["MixedFit"]):
    """A response that is linear in fixed terms, and in random terms whose coefficients vary between groups.

    formula: as in lme4, "y ~ time + (1 + time | school/class) + (1 | rater)". It replaces the next four.
    response: the column to describe.
    subject: the column of groups, if there is one grouping factor.
    fixed: the right-hand side of the fixed effects.
    random: that of each subject's effects; or, with no `subject`, bars such as "(1 | school/class)".
    response_type: "binary", "ordinal", or a mapping such as {"type": "continuous", "left_censored": 0.5}.
    effects: the random effects' distribution: gaussian, mean_constrained or dirichlet.
    factor_effects: that of single factors, as in {"school:class": "dirichlet"}.
    errors: gaussian or dirichlet.
    coefficient_sd: of the fixed effects' normal prior, in sds of the response. For an ordinal one it is 5 by default.
    truncation: the components of each Dirichlet process.
    standardise: "separate" scales each term on its own, so that priors depend on zeros and reference levels.

    >>> frame = torchbnp.example_data("random_effects")  # simulated
    >>> columns = {"response": "equal", "subject": "subject", "fixed": "time", "random": "time"}
    >>> model = torchbnp.LinearMixedModel(**columns, effects="mean_constrained")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.mixed.fit import MixedFit
        from torchbnp.models.mixed.multilevel.fit import MultilevelFit

        return MultilevelFit if self._is_multilevel else MixedFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.mixed.intake import MixedIntake
        from torchbnp.models.mixed.multilevel.intake import MultilevelIntake

        return MultilevelIntake if self._is_multilevel else MixedIntake
