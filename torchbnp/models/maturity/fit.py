"""What users ask of a fitted maturity model."""

from functools import cached_property

import pandas as pd
from torch import Generator, Tensor

from torchbnp.extend import Description, Floats, NamedTables, Survey, Tables
from torchbnp.extend.surveys import SurveyFit, Values, at_observed
from torchbnp.models.maturity.curves import MaturityCurves
from torchbnp.models.maturity.methods import describe
from torchbnp.models.maturity.problem import MaturityProblem
from torchbnp.models.maturity.shares import Shares

CURVE_DRAWS, PREVIEW_DRAWS = 4000, 100  # over all chains


class MaturityFit(SurveyFit):
    """Methods return tidy tables in the user's units, with a row for every period and value. All average over hauls.

    >>> frame = torchbnp.example_data("trawl_survey")  # simulated
    >>> covariates = {"age": "years", "length": "continuous"}
    >>> model = torchbnp.MaturityOgive(time="year", response="maturity", covariates=covariates, sampling_unit="haul")
    >>> fit = model.fit(frame)
    """

    problem: MaturityProblem
    cells_per_row = 20

    def level_shares(self, variable: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """The share of each period's fish at each level. Its band allows for their lengths or ages being a sample.

        variable: the response, which is this model's only ordinal column.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.level_shares()
        """
        return self._curves(interval).level_shares(variable or self.model.response)

    def ordinal_probabilities(
        self, covariate: str, *, values: Values = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """P(response level | covariate). In a model with lengths, the later levels' split does not go by age.

        covariate: the age or the length.
        values: replaces the default grid. Ages are exact, and the curve is straight between recorded ones.
        exact: an even grid for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `covariate`, `value`, `level`, `mean`, `lower`, `upper`, `in_data_range`,
        `negligible` and diagnostics.

        >>> fit.ordinal_probabilities("length")
        """
        return self._curves(interval, exact=exact).ordinal_probabilities(covariate, values)

    def _curves(self, interval: float, most: int | None = None, exact: bool = False) -> MaturityCurves:
        shares = self._shares_of(self.draws.thinned(most)) if most else self._shares
        return MaturityCurves(shares, self._survey, interval, exact)

    @cached_property
    def _shares(self) -> Shares:
        """Kept, since the ogive's draws serve several tables."""
        return self._shares_of(self.draws.thinned(CURVE_DRAWS))

    def _shares_of(self, kept: slice) -> Shares:
        return Shares(self.problem, self.draws.records(kept))

    def _log_probabilities(self, rows: Survey, kept: slice) -> Tensor:
        return self._shares_of(kept).of_fish(rows, in_own_hauls=False).log()

    def row_log_likelihoods(self, rows: Survey, kept: slice) -> Tensor:
        return at_observed(self._shares_of(kept).of_fish(rows, in_own_hauls=True), rows).log()

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        return self._shares_of(kept).replicates(rng)

    def tables(self, interval: float) -> NamedTables:
        names = list(self.model.covariates)
        if self.model.covariate_of_type("years"):
            yield "ogive", self.ogive(interval=interval)
        yield "thresholds", pd.concat([self.thresholds(name, interval=interval) for name in names], ignore_index=True)
        yield "level_shares", self.level_shares(interval=interval)
        primary = self.model.covariate_of_type("continuous") or names[0]
        yield "ordinal_probabilities", self.ordinal_probabilities(primary, interval=interval)

    def preview(self, interval: float) -> Tables:
        first = next(iter(self.model.covariates))
        return {"ordinal_probabilities": self._curves(interval, PREVIEW_DRAWS).ordinal_probabilities(first, None)}

    def describe(self) -> Description:
        return describe(self.problem)
