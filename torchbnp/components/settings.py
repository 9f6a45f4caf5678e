"""The components of a static mixture, as users describe them. Imports nothing slow."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag, field_validator

from torchbnp.base.errors import suggestion
from torchbnp.base.extensions import defined_kinds, find_kind, unknown_kind
from torchbnp.base.options import Number, Options, Positive

if TYPE_CHECKING:
    from torch import Tensor
    from torch.distributions import Distribution


class Hyperpriors(Options):
    """The spread of the priors on the base measure's parameters, which are centred on the values in `Normal`.

    centre_variance: per column, of the base measure's mean. The default is the column's variance.
    spread_df, scale_df: of the inverse Wishart on the means' covariance and the Wishart on the covariances' scale.
    shrinkage_shape: of the gamma prior on a conjugate base measure's shrinkage.
    """

    centre_variance: dict[str, Positive] = Field(default_factory=dict)
    spread_df: Positive | None = None
    scale_df: Positive | None = None
    shrinkage_shape: Positive = 2


_HyperpriorsOrOff = Annotated[
    Annotated[Hyperpriors, Tag("<on>")] | Annotated[Literal[False], Tag("<off>")],
    Discriminator(lambda value: "<off>" if value is False else "<on>"),
]


class Normal(Options):
    """Normal components. Means and variances are per column name, in its units; the defaults follow the data.

    base: whether a component's mean is independent of its covariance Σ, or is N(mean, Σ / shrinkage).
    mean, mean_variance: of the components' means; by default those of the column.
    variance: the prior mean of a component's variance; by default `variance_share` of the column's.
    df: of the inverse Wishart prior on Σ, or on each variance if Σ is diagonal.
    shrinkage: by default `variance_share`, which spreads the means as widely as the data.
    hyperpriors: false fixes the base measure at these values.
    """

    kind: Literal["normal"] = "normal"
    covariance: Literal["full", "diagonal"] = "full"
    base: Literal["independent", "conjugate"] = "independent"
    mean: dict[str, Number] = Field(default_factory=dict)
    mean_variance: dict[str, Positive] = Field(default_factory=dict)
    variance: dict[str, Positive] = Field(default_factory=dict)
    variance_share: Positive = 0.25
    df: Positive | None = None
    shrinkage: Positive | None = None
    hyperpriors: _HyperpriorsOrOff = Hyperpriors()

    @field_validator("hyperpriors", mode="before")
    @classmethod
    def _from_switch(cls, value: Any) -> Any:
        return Hyperpriors() if value is True else value

    def check_against(self, columns: list[str]) -> None:
        if self.base == "conjugate" and self.mean_variance:
            raise ValueError("component: a conjugate base takes 'shrinkage', and an independent one 'mean_variance'")
        if self.base == "independent" and self.shrinkage:
            raise ValueError("component: an independent base takes 'mean_variance', and a conjugate one 'shrinkage'")
        settings = dict(self) | dict(self.hyperpriors or {})
        for key, value in settings.items():
            for name in value if isinstance(value, dict) else ():
                if name not in columns:
                    raise ValueError(f"component: {key} names no column '{name}'; {suggestion(name, columns)}")
        size = len(columns) if self.covariance == "full" else 1
        for key, least in (("df", size + 1), ("spread_df", len(columns) + 1), ("scale_df", size - 1)):
            if (settings.get(key) or float("inf")) <= least:
                raise ValueError(f"component: {key} should be above {least}")


class Component(Options):
    """Subclass this for components of your own, with a default for `kind` and a field for each setting.

    An atom is a vector of one component's parameters, and a row is a vector of its columns' values as they stand.
    """

    kind: str

    @abstractmethod
    def prior(self) -> "Distribution":
        """The base measure: a distribution of one atom."""

    @abstractmethod
    def likelihood(self, atoms: "Tensor") -> "Distribution":
        """The distribution of a row under each of the atoms, (..., parameter)."""

    @abstractmethod
    def posterior(self, values: "Tensor", members: "Tensor", atoms: "Tensor") -> "Distribution":
        """The distribution of the next atoms: the posterior, or any update of `atoms` that leaves it invariant.

        values: (chain, row, column). members: (chain, component, row), 1 where the row belongs and 0 elsewhere.
        """


def component_type(kind: object) -> type[Normal] | type[Component]:
    if found := Normal if kind == "normal" else find_kind(Component, kind):
        return found
    raise ValueError(unknown_kind(kind, ["normal", *defined_kinds(Component)]))
