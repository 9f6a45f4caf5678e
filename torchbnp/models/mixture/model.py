"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.components.settings import Normal
from torchbnp.modelling.model import Model
from torchbnp.models.mixture.settings import MixtureSettings

if TYPE_CHECKING:
    from torchbnp.models.mixture.normal_fit import NormalMixtureFit  # noqa: F401


class Mixture(MixtureSettings, Model["NormalMixtureFit"]):
    """An infinite mixture for the joint distribution of some columns: density estimation, clustering and regression.

    columns: each column's type: "continuous", "years", "ordinal", "count", "nominal", or a mapping with its
        options. A list of names makes them all continuous.
    count: a column that says how many observations each row stands for.
    response: the column that a run's report regresses on the others. It does not change the fit.
    weights: "dirichlet", "pitman_yor" and so on, or a mapping with the kind and its parameters.
    component: the settings of normal components, or a `Component` of your own.
    truncation: the number of components; with adaptive truncation, the number to start from.
    truncation_method: by default "renormalised", or "ferguson_klass" for weights that are not made of sticks.
    group: a column of groups that share the components and weigh them differently: a hierarchical Dirichlet process.
    group_concentration: how closely each group's weights follow the common ones. A number, or a prior.
    split_merge: add a split-merge move to each sweep, for chains that disagree on the clusters.
    nominal_prior: a nominal column's prior counts as two rows in each component, or if "uniform", as one of each level.

    >>> frame = torchbnp.example_data("galaxy")
    >>> model = torchbnp.Mixture(columns=["velocity"], weights="finite_mixture")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.mixture.custom_fit import CustomMixtureFit
        from torchbnp.models.mixture.normal_fit import NormalMixtureFit

        return NormalMixtureFit if isinstance(self.component, Normal) else CustomMixtureFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.mixture.intake import MixtureIntake

        return MixtureIntake
