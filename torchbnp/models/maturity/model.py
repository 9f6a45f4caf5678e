"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.extend import Model
from torchbnp.models.maturity.settings import MaturitySettings

if TYPE_CHECKING:
    from torchbnp.models.maturity.fit import MaturityFit  # noqa: F401


class MaturityOgive(MaturitySettings, Model["MaturityFit"]):
    """The share of fish that are mature at each age and length, with effects of years, cohorts and hauls.

    time: the column of years, if there is one. Years with no fish are estimated too.
    response: the column of stages. A fish is mature if it is past the first of its `levels`.
    levels: the stages in order, or each level's label with the codes that it collects.
    covariates: an age of type "years", a length of type "continuous", or one of each.
    count: a column that says how many fish each row stands for.
    sampling_unit: the column or columns that tell hauls apart. Results average over hauls.
    sampling_weight: a column that says how much of the catch each fish stands for. The ogive is then the catch's.
    effects: the distribution of the hauls' effects, "gaussian" or "dirichlet".
    monotone: False lets the ogive fall with age.
    time_step: the length of a period.
    forecast: how many periods to add after the last.
    thresholds: report the age and length at which the share mature reaches each of these.
    thresholds_from: start that search at these covariate values rather than at the smallest observed.
    priors: `coefficient_sd`, `effect_sd` and `haul_sd`, as the manual gives them.

    >>> frame = torchbnp.example_data("trawl_survey")  # simulated
    >>> covariates = {"age": "years", "length": "continuous"}
    >>> model = torchbnp.MaturityOgive(time="year", response="maturity", covariates=covariates, sampling_unit="haul")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.maturity.fit import MaturityFit

        return MaturityFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.maturity.intake import MaturityIntake

        return MaturityIntake
