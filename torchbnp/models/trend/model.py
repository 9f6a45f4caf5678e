"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.trend.settings import TrendSettings

if TYPE_CHECKING:
    from torchbnp.models.trend.fit import TrendFit  # noqa: F401


class TrendModel(TrendSettings, Model["TrendFit"]):
    """A series that is a random walk plus a stationary process, each described by a Dirichlet process mixture.

    time_step: the length of a period. By default, what the times' spacing shows.
    increments, stationary: the settings of the two mixtures.
    start_sd: of the trend's normal prior at the first period, in standard deviations of the response.
    truncation: the components of each mixture.
    forecast: the periods that a run's report looks ahead.
    time, response: columns.

    >>> frame = torchbnp.example_data("nile")
    >>> model = torchbnp.TrendModel(time="year", response="flow")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.trend.fit import TrendFit

        return TrendFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.trend.intake import TrendIntake

        return TrendIntake
