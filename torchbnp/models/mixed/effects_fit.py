"""What every fitted mixed model offers."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchbnp.errors import InputError
from torchbnp.modelling.results import Tables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, ZeroMeanFit
from torchbnp.models.mixed.problem import FixedEffectsProblem
from torchbnp.posterior.mixture import GaussianMixture

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart


class EffectsFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    `criteria` leaves out one row at a time, and keeps its groups' other rows.
    """

    problem: FixedEffectsProblem

    def fixed_effects(self, interval: float = 0.9) -> pd.DataFrame:
        labels = pd.DataFrame({"term": self.problem.fixed.terms})
        table = self.draws.bands(self.problem.to_user(self.draws.tensor("coefficients")), labels, interval)
        return table[list(dict.fromkeys(["term", "mean", "sd", *table]))]

    def variance_components(self, interval: float = 0.9) -> pd.DataFrame:
        """The standard deviations of the errors and the random effects, and the latter's correlations."""
        table = self.estimates(interval)
        return table[table["parameter"].str.match("residual_sd|effect_")].reset_index(drop=True)

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of one random term's effects, or of the `error`. By default of all."""
        kept = self.draws.thinned(DENSITY_DRAWS)
        return self._densities(self._marginals(kept), variable, values, interval, kept)

    def shapes(self, interval: float = 0.9) -> pd.DataFrame:
        """The skewness and excess kurtosis of each mixture of effects or errors, and how probably each is positive."""
        kept = self.draws.thinned(DENSITY_DRAWS)
        if not (mixtures := self._mixtures(kept)):
            raise InputError("the effects and the errors are all gaussian, so they have no skew and no heavy tails")
        return self._shapes(mixtures, interval, kept)

    @abstractmethod
    def _marginals(self, kept: slice) -> dict[str, GaussianMixture]:
        """Of each random term's effects, and of the errors."""

    def _mixtures(self, kept: slice) -> dict[str, GaussianMixture]:
        return {name: each for name, each in self._marginals(kept).items() if each.log_weights.shape[2] > 1}

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixed.figures import charts, coefficient_chart

        yield from charts(tables, interval)
        if "fixed_effects" in tables:
            draws = self.problem.to_user(self.draws.tensor("coefficients")).flatten(0, 1).numpy()
            yield coefficient_chart(pd.DataFrame(draws, columns=self.problem.fixed.terms), self.draws.weights().numpy())
