"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.constrained.settings import ConstrainedSettings

if TYPE_CHECKING:
    from torchbnp.models.constrained.fit import ConstrainedFit  # noqa: F401


class MeanConstrainedMixture(ConstrainedSettings, Model["ConstrainedFit"]):
    """The density of continuous `columns` whose `mean` is known. A column that it does not list has mean zero.

    count: a column that says how many observations each row stands for.
    columns: their names.
    mean: each column's known mean.
    distribution: the settings of the mixture, as for the `effects` of a `LinearMixedModel`.

    >>> frame = torchbnp.example_data("penguins")[["bill_length_mm", "bill_depth_mm"]].dropna()
    >>> model = torchbnp.MeanConstrainedMixture(columns=frame.columns, mean=frame.mean().to_dict())
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.constrained.fit import ConstrainedFit

        return ConstrainedFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.constrained.intake import ConstrainedIntake

        return ConstrainedIntake
