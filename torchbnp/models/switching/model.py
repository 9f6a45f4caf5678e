"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.switching.settings import SwitchingSettings

if TYPE_CHECKING:
    from torchbnp.models.switching.fit import SwitchingFit  # noqa: F401


class MarkovSwitchingRegression(SwitchingSettings, Model["SwitchingFit"]):
    """A time series whose covariates and response follow one of several mixtures, chosen by a hidden Markov chain.

    covariates: names, or each with its numeric type. With none, this is a hidden Markov model of the response alone.
    external: covariates that inform only the regime.
    regimes: their number, their names, or each name with its prior. Without priors they run from low to high response.
    time_step: the length of a period. By default, what the times' spacing shows.
    forecast: the number of periods that a run's report looks ahead.
    future: for those periods, each known covariate's values in order, with null where unknown.
    time, response: columns.
    priors: those of the regimes that have none of their own.
    weights, truncation: of each regime's mixture, as in `Mixture`.

    >>> frame = torchbnp.example_data("regimes")  # simulated
    >>> model = torchbnp.MarkovSwitchingRegression(time="time", response="y", covariates=["x"])
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.switching.fit import SwitchingFit

        return SwitchingFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.switching.intake import SwitchingIntake

        return SwitchingIntake
