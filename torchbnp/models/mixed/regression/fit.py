"""What users ask of a fitted regression."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import torch

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.formulas import expression_columns
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.modelling.regressor import Groups, Kind, Regressor
from torchbnp.modelling.table_making import NamedTables
from torchbnp.models.mixed.multilevel.fit import MultilevelFit
from torchbnp.models.mixed.regression.methods import describe
from torchbnp.models.mixed.regression.problem import RegressionProblem
from torchbnp.models.mixed.regression.regressor import FamilyRegressor
from torchbnp.reporting.effects import at_medians, effects_in_words, term_in_words
from torchbnp.reporting.results import Exhibit, Tables
from torchbnp.reporting.words import Description, clearest, estimate


class RegressionFit(MultilevelFit):
    """Coefficients, random effects and sds are on the scale of the linear predictor. All else is on the response's.

    >>> frame = torchbnp.example_data("visits")  # simulated
    >>> formula = "visits ~ s(age) + treatment + offset(log(years)) + (1 | clinic)"
    >>> fit = torchbnp.Regression(formula=formula, family="poisson").fit(frame)
    >>> rivers = torchbnp.Regression(formula="flow ~ ar(year)")
    """

    problem: RegressionProblem

    def predict(  # type: ignore[override]
        self, data: pd.DataFrame, *, kind: Kind = "mean", groups: Groups = "fitted", interval: float = 0.9
    ) -> pd.DataFrame:
        """Predictions for new rows. The mean of a binomial response is the probability of a success.

        data: new rows, with the fitted columns.
        kind: the response's "mean"; a new "response"; the linear predictor, or "link"; or each level's "probability".
        groups: "fitted" takes each row's own effects, and draws those of a group that is missing or was not fitted.
            "new" draws them for every row, and "none" leaves them out.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3), groups="none")
        """
        return self._predict(data, kind, groups, interval)

    def ratios(self, interval: float = 0.9) -> pd.DataFrame:
        """The exponentials of the fixed effects: odds ratios, rate ratios, or for log(y), ratios of its quantiles.

        They hold within a group, and for an ordinal response at every cut-off.

        interval: the probability between `lower` and `upper`.

        Returns a table of `term`, `mean`, `lower`, `upper`, `median`, `measure` and diagnostics.

        >>> fit.ratios()
        """
        if not (measure := self._regressor(None).ratio_measure()):
            raise InputError("only a logit or log link, or a response of log(y), gives ratios; see average_effects")
        if not (terms := self.problem.fixed.slopes()[1]):
            raise InputError("the model has no fixed effect but its intercept; for a smooth, see contrasts")
        coefficients = self.problem.to_user(self.draws.tensor("coefficients"))[..., self.problem.fixed.intercept == 0]
        medians = np.exp(np.median(coefficients.flatten(0, 1).numpy(), 0))
        return self.draws.bands(coefficients.exp(), {"term": terms}, interval).assign(median=medians, measure=measure)

    def cutoffs(self, interval: float = 0.9) -> pd.DataFrame:
        """An ordinal response's cut-offs less the intercept, as R's `polr` and `clmm` give them.

        interval: the probability between `lower` and `upper`.

        Returns a table of `cutoff`, `mean`, `lower`, `upper` and diagnostics.

        >>> model = torchbnp.Regression(formula="left_right ~ placed", family="ordinal")
        >>> model.fit(torchbnp.example_data("placements")).cutoffs()
        """
        if not (labels := self.problem.column.labels):
            raise InputError("only a response with levels has cut-offs")
        intercept = self.problem.to_user(self.draws.tensor("coefficients")) @ torch.from_numpy(
            self.problem.fixed.intercept
        )
        names = [f"{below}|{above}" for below, above in pairwise(labels)]
        return self.draws.bands(self.draws.tensor("cutoffs") - intercept[..., None], {"cutoff": names}, interval)

    def series(self, interval: float = 0.9) -> pd.DataFrame:
        """Each period's effect in the formula's ar() terms.

        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `time`, `mean`, `lower`, `upper` and diagnostics.

        >>> rivers.fit(torchbnp.example_data("nile")).series()
        """
        if not self.problem.series:
            raise InputError("the formula has no term such as ar(year)")
        tables = []
        for number, series in enumerate(self.problem.series):
            effects = self.problem.column.scale * self.draws.tensor(f"series_{number}")
            tables.append(self.draws.bands(effects, {"variable": series.column, "time": series.labels}, interval))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _regressors(self) -> list[Regressor]:
        return [FamilyRegressor(self.problem, self.draws)]

    def _covariate_tables(self, interval: float) -> NamedTables:
        if self._regressor(None).ratio_measure() and self.problem.fixed.slopes()[1]:
            yield "ratios", self.ratios(interval)
        if len(self.problem.column.labels) > 2:
            yield "cutoffs", self.cutoffs(interval)
        if self.problem.series:
            yield "series", self.series(interval)
        if self._is_survival:
            yield "survival", self.survival(interval=interval)
        else:
            yield from super()._covariate_tables(interval)

    @property
    def _is_survival(self) -> bool:
        """The mean of such times rests on a tail that was never seen, so the report leaves it out."""
        return self.problem.response.function is not None and bool((self.problem.records.censoring > 0).any())

    def tables(self, interval: float) -> NamedTables:
        for name, table in super().tables(interval):
            if not name.startswith("fitted") or not self._is_survival:
                yield name, table

    def _observed_means(self) -> Floats:
        """Shares of the trials, or values at the typical offset."""
        problem, frame = self.problem, self.problem.data.frame
        with np.errstate(invalid="ignore"):
            observed = super()._observed_means() / problem.trials_of(frame)
        gap = problem.offset_of(pd.DataFrame(self._regressor(None).typical(), [0])) - problem.offset_of(frame)
        if problem.model._link == "log" or problem.response.function == "log":
            return observed * np.exp(gap)
        return observed + gap if problem.model._link == "identity" and not problem.response.function else observed

    def _curved(self) -> list[str]:
        smoothed = [name for text in self.model._parsed.smooths for name in expression_columns(text.expression)]
        return smoothed + super()._curved()

    def _default_prior(self) -> CoefficientPrior | None:
        to_user, names = self.problem.fixed.slopes()
        if self.model.coefficient_sd or not names:
            return None
        coefficients, sd = self.draws.tensor("coefficients"), self.model._coefficient_sd
        return CoefficientPrior(coefficients, 0.0, sd, torch.from_numpy(to_user), names, "model.coefficient_sd")

    def answer(self, tables: Tables) -> str:
        response = self.problem.response
        subject = f"the chance of {response.name}" if response.failures else None
        effects = effects_in_words(tables, self._regressor(None).column, self._curved(), subject)
        sentences = [effects] * ("average_effects" in tables or "ratios" not in tables)
        if "ratios" in tables:
            ratios, plain = at_medians(tables["ratios"]), self._plain_terms()
            fixed = tables["fixed_effects"]
            chosen = [row["term"] for row in clearest(fixed[fixed["term"].isin(plain)])]
            rows = ratios.set_index("term", drop=False).loc[chosen].to_dict("records")
            each = "; ".join(f"{term_in_words(row['term'])}, {estimate(row)}" for row in rows)
            sentences += [f"The clearest {ratios['measure'].iloc[0]}s, as medians: {each}."] * bool(rows)
        return " ".join(filter(None, sentences))

    def _plain_terms(self) -> list[str]:
        """Those whose ratio means something alone, unlike a spline's."""
        return [term for term in self.problem.fixed.slopes()[1] if not re.search(r"\b(bs|cr|cc|poly)\(", term)]

    def describe(self) -> Description:
        return describe(self.problem)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        if "ratios" in tables:
            ratios = at_medians(tables["ratios"])
            shown = ratios[["term"]].assign(
                **{ratios["measure"].iloc[0]: list(map(estimate, ratios.to_dict("records")))}
            )
            caption = "Posterior medians with intervals, for one unit of the term or against the first level."
            yield Exhibit("ratios", "Ratios", caption, shown)
        yield from super().exhibits(tables, metrics, interval)
