"""What every fitted mixed model offers."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from torchbnp.base.errors import InputError
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, ZeroMeanFit, shape_exhibit
from torchbnp.models.mixed.methods import describe
from torchbnp.models.mixed.problem import FixedEffectsProblem
from torchbnp.models.mixed.settings import COEFFICIENT_SD, ORDINAL_COEFFICIENT_SD
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.reporting.results import Exhibit, Tables
from torchbnp.reporting.words import Description, clearest, estimate

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart


MOST_PRINTED = 6


class EffectsFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    `criteria` leaves out one row at a time, and keeps its groups' other rows.

    >>> frame = torchbnp.example_data("random_effects")  # simulated
    >>> columns = {"response": "equal", "subject": "subject", "fixed": "time", "random": "time"}
    >>> model = torchbnp.LinearMixedModel(**columns, effects="mean_constrained")
    >>> fit = model.fit(frame)
    """

    problem: FixedEffectsProblem

    def fixed_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """The coefficients of the fixed terms.

        interval: the probability between `lower` and `upper`.

        Returns a table of `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.fixed_effects()
        """
        labels = pd.DataFrame({"term": self.problem.fixed.terms})
        table = self.draws.bands(self.problem.to_user(self.draws.tensor("coefficients")), labels, interval)
        return table[list(dict.fromkeys(["term", "mean", "sd", *table]))]

    def variance_components(self, interval: float = 0.9) -> pd.DataFrame:
        """The standard deviations of the errors and the random effects, and the latter's correlations.

        interval: the probability between `lower` and `upper`.

        Returns a table of `parameter`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.variance_components()
        """
        table = self.estimates(interval)
        return table[table["parameter"].str.match("residual_sd|effect_")].reset_index(drop=True)

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of one random term's effects, or of the `error`. By default of all.

        variable: a random term, or "error".
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        return self._densities(self._marginals(kept), variable, values, interval, kept)

    def shapes(self, interval: float = 0.9) -> pd.DataFrame:
        """The skewness and excess kurtosis of each mixture of effects or errors, and how probably each is positive.

        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `measure`, `mean`, `lower`, `upper`, `probability_positive` and diagnostics.

        >>> fit.shapes()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        if not (mixtures := self._mixtures(kept)):
            raise InputError("the effects and the errors are all gaussian, so they have no skew and no heavy tails")
        return self._shapes(mixtures, interval, kept)

    @abstractmethod
    def _marginals(self, kept: slice) -> dict[str, GaussianMixture]:
        """Of each random term's effects, and of the errors."""

    def _mixtures(self, kept: slice) -> dict[str, GaussianMixture]:
        return {name: each for name, each in self._marginals(kept).items() if each.log_weights.shape[2] > 1}

    def _default_prior(self) -> CoefficientPrior | None:
        model, design = self.problem.model, self.problem.fixed
        if model.coefficient_sd != (ORDINAL_COEFFICIENT_SD if model._is_ordinal else COEFFICIENT_SD):
            return None
        to_user, names = design.slopes()
        coefficients, sd = self.draws.tensor("coefficients"), model.coefficient_sd
        return CoefficientPrior(coefficients, 0.0, sd, torch.from_numpy(to_user), names, "model.coefficient_sd")

    def answer(self, tables: Tables) -> str:
        slopes = tables["fixed_effects"].query("term != 'Intercept'")
        each = "; ".join(f"{row['term']}, {estimate(row)}" for row in clearest(slopes))
        scale = ", on the scale of its latent errors" * self.model._is_ordinal
        return f"The clearest fixed effects on {self.model.response}{scale}: {each}." if each else ""

    def describe(self) -> Description:
        return describe(self.problem)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        if "shapes" in tables:
            yield shape_exhibit(tables["shapes"])
        if "components" in tables:
            table = tables["components"].assign(
                cell=lambda rows: rows["mean"].map("{:.3g}".format) + rows["sd"].map(" ({:.2g})".format)
            )
            table = table.assign(parameter=table["factor"] + ", " + table["parameter"]) if "factor" in table else table
            wide = table.pivot_table("cell", "parameter", "component", "first", fill_value="", sort=False)
            caption = "Posterior means, with sds. In each draw the components are numbered by decreasing weight."
            yield Exhibit("density", "Components of the effects", caption, wide.iloc[:, :MOST_PRINTED].reset_index())

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixed.figures import charts, coefficient_chart

        yield from charts(tables, interval)
        if "fixed_effects" in tables:
            draws = self.problem.to_user(self.draws.tensor("coefficients")).flatten(0, 1).numpy()
            yield coefficient_chart(pd.DataFrame(draws, columns=self.problem.fixed.terms), self.draws.weights().numpy())
