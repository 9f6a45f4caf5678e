"""The model's regressions: their terms, and the fish that each is fitted to. Loads no PyTorch."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.extend import Floats, Survey, far_outliers
from torchbnp.extend.regression import Autoregressive, Coefficient, Group, Smooth, Term, in_order, pooled
from torchbnp.extend.surveys import effective_weights
from torchbnp.models.maturity.growth import Growth
from torchbnp.models.maturity.settings import MaturitySettings

# Cohorts that were older than this in the first year had matured long before, and would only cost time.
OLDEST_COHORT, MOST_COHORTS = 25, 150
GROWTH_AGE_SD = 2.0  # of an age's mean length about its sample mean, in sds of length: wide enough not to matter


@dataclass(frozen=True)
class Part:
    """A regression on pooled rows."""

    terms: list[Term]
    columns: dict[str, Floats]
    lines: Floats  # its family's: (line, row)
    place: NDArray[np.int64]  # each fish's pooled row, or −1
    keeps_hauls: bool = False  # whether the draws of their effects are stored, for the pointwise likelihood

    @property
    def hauls(self) -> Group | None:
        last = self.terms[-1]
        return last if isinstance(last, Group) and last.name == "haul" else None

    @property
    def without_hauls(self) -> list[Term]:
        return self.terms[:-1] if self.hauls else self.terms


@dataclass(frozen=True)
class Scale:
    """A covariate's standard values have sd 1, and are 0 about where half of the fish are mature.

    The years' slopes then turn about that point, and so hardly trade off against their levels.
    """

    centre: float
    sd: float
    low: float  # this and the next are the data's standard range, but for far outliers
    high: float

    @classmethod
    def of(cls, values: Floats, is_mature: NDArray[np.bool_]) -> "Scale":
        usual = ~np.isnan(values) & ~far_outliers(values)
        values, is_mature = values[usual], is_mature[usual]
        centre, sd = float(np.quantile(values, 1 - is_mature.mean())), float(values.std())
        return cls(centre, sd, (values.min() - centre) / sd, (values.max() - centre) / sd)

    def standard(self, values: Floats) -> Floats:
        return (values - self.centre) / self.sd


@dataclass(frozen=True)
class Parts:
    """The scales and the numbering that all the parts share."""

    model: MaturitySettings
    scales: dict[str, Scale]  # of "age" and "length", as far as the model has them
    years: Floats  # of each period
    first_cohort: float
    cohorts: int
    plus_group: float

    @classmethod
    def on_scales_of(cls, model: MaturitySettings, survey: Survey) -> "Parts":
        (age, length), is_mature = age_and_length(survey), survey.recorded[:, -1] > 0
        values = {"age": _log_age(age), "length": length}
        scales = {name: Scale.of(each, is_mature) for name, each in values.items() if not np.isnan(each).all()}
        are_dates = survey.times.dtype.kind in "OU"
        years = np.array(pd.to_datetime(survey.times).year if are_dates else np.floor(survey.times), float)
        if "age" not in scales or len(years) == 1:
            return cls(model, scales, years, 0, 0, np.inf)
        plus_group = next(column.declared.plus_group for column in survey.columns if column.is_age) or np.inf
        first = years[0] - min(np.nanmax(age), OLDEST_COHORT)
        cohorts = int(years[-1] - np.nanmin(age) - first) + 1
        return cls(model, scales, years, first, cohorts if 1 < cohorts <= MOST_COHORTS else 0, plus_group)

    @property
    def fullest(self) -> str:
        """The part that predicts a fish."""
        return "both" if len(self.scales) == 2 else self.primary

    @property
    def primary(self) -> str:
        """The covariate that stages and level shares go by. Length is not biased by ageing by length class."""
        return "length" if "length" in self.scales else "age"

    def columns(self, period: NDArray[np.int64], age: Floats, length: Floats) -> dict[str, Floats]:
        """As the terms read them, from recorded values. A plus group has no one cohort."""
        values = {"age": _log_age(age), "length": length}
        cohort = self.years[period] - age - self.first_cohort
        has_cohort = (cohort >= 0) & (cohort < self.cohorts) & (age < self.plus_group)
        standard = {name: scale.standard(values[name]) for name, scale in self.scales.items()}
        numbered = {"period": period, "cohort": np.where(has_cohort, cohort, 0), "has_cohort": has_cohort}
        return standard | {name: each.astype(float) for name, each in numbered.items()}

    def of(self, survey: Survey) -> dict[str, Part]:
        levels = survey.recorded[:, -1].astype(int)
        is_mature, later_levels = np.minimum(levels, 1), len(survey.columns[-1].labels) - 1
        has_growth = survey.weight is not None and len(self.scales) == 2
        covariates = {name: [name] for name in self.scales if not (has_growth and name == "age")}
        if len(self.scales) == 2:
            covariates["both"] = ["age", "length"]
        parts = {
            name: self._part(survey, self._terms(own), is_mature, 2, keeps_hauls=name == self.fullest)
            for name, own in covariates.items()
        }
        if later_levels > 1:
            terms = [term for term in self._terms([self.primary]) if term.name not in ("year_slope", "cohort")]
            parts["stage"] = self._part(survey, terms, levels - 1, later_levels, keeps_hauls=True)
        if has_growth:
            parts["growth"] = self._growth_part(Growth.of(survey, *age_and_length(survey)))
        return parts

    def growth_columns(self, growth: Growth, period: NDArray[np.int64], age: Floats) -> dict[str, Floats]:
        number = growth.number_of(age)
        own = {"age_number": number.astype(float), "cell": (period * len(growth.ages) + number).astype(float)}
        return self.columns(period, age, np.zeros(len(age))) | own

    def _terms(self, covariates: list[str]) -> list[Term]:
        priors = self.model.priors
        terms: list[Term] = [Coefficient(name="intercept", sd=priors.coefficient_sd)]
        for name in covariates:
            scale = self.scales[name]
            terms.append(Coefficient(name=f"{name}_slope", column=name, sd=priors.coefficient_sd))
            terms.append(
                Smooth(name=f"{name}_curvature", column=name, low=scale.low, high=scale.high, sd=priors.effect_sd)
            )
        return terms + self._over_time(slope=covariates[-1], has_cohorts="age" in covariates)

    def _over_time(self, slope: str | None, has_cohorts: bool) -> list[Term]:
        periods, sd = len(self.years), self.model.priors.effect_sd
        if periods == 1:
            return []
        terms: list[Term] = [Autoregressive(name="year", column="period", size=periods, sd=sd)]
        if slope:
            terms.append(Autoregressive(name="year_slope", column="period", size=periods, sd=sd, by=slope))
        if has_cohorts and self.cohorts:
            terms.append(Autoregressive(name="cohort", column="cohort", size=self.cohorts, sd=sd, by="has_cohort"))
        return terms

    def _part(
        self, survey: Survey, terms: list[Term], levels: NDArray[np.int64], count: int, keeps_hauls: bool
    ) -> Part:
        """Of the fish that have the terms' covariates, and a level from 0."""
        age, length = age_and_length(survey)
        columns = self.columns(survey.period, age, length) | {"haul": survey.units().astype(float)}
        if survey.haul is not None:
            size, is_mixture = int(columns["haul"].max()) + 1, self.model.effects == "dirichlet"
            sd = self.model.priors.haul_sd
            terms = [*terms, Group(name="haul", column="haul", size=size, sd=sd, is_mixture=is_mixture)]
        needed = {name: columns[name] for term in terms for name in (term.column, term.by) if name}
        used = (levels >= 0) & ~np.isnan(np.column_stack(list(needed.values()))).any(1)
        weights = np.ones(len(survey))
        if survey.weight is not None and "length" not in self.scales:
            # With no length to condition on, the weights enter the likelihood, at what they are worth as a sample.
            cell = np.unique(np.column_stack([survey.period, np.nan_to_num(age, nan=-1)]), axis=0, return_inverse=True)[
                1
            ]
            weights = effective_weights(survey.weight, cell.ravel())
        if not used.any():  # as when no fish is mature: one row without fish leaves the prior
            blank = dict.fromkeys(needed, np.zeros(1))
            return Part(terms, blank, np.zeros((count, 1)), np.full(len(survey), -1), keeps_hauls)
        distinct, own = pooled({name: each[used] for name, each in needed.items()}, "haul")
        lines, place = np.zeros((count, own.max() + 1)), np.full(len(survey), -1)
        np.add.at(lines, (levels[used], own), weights[used])
        place[used] = own
        return Part(terms, distinct, lines, place, keeps_hauls)

    def _growth_part(self, growth: Growth) -> Part:
        """Each cell's mean length is an estimate with a known error, which the terms smooth (Fay and Herriot 1979)."""
        ages, periods, sd = len(growth.ages), len(self.years), self.model.priors.effect_sd
        terms: list[Term] = [
            Coefficient(name="intercept", sd=GROWTH_AGE_SD),
            Group(name="age", column="age_number", size=ages, sd=GROWTH_AGE_SD, learns_scale=False),
            *self._over_time(slope=None, has_cohorts=True),
        ]
        if periods > 1:
            terms.append(Group(name="cell", column="cell", size=periods * ages, sd=sd))
        # The cells stand in order of period and then of age, and so of their own numbers.
        columns = self.growth_columns(growth, growth.cell_period, growth.cell_age)
        return Part(in_order(terms), columns, np.stack([growth.cell_mean, growth.cell_precision]), np.empty(0, int))


def age_and_length(survey: Survey) -> tuple[Floats, Floats]:
    """As recorded. One that the model leaves out is missing throughout."""
    found = {column.is_age: survey.recorded[:, j] for j, column in enumerate(survey.columns[:-1])}
    missing = np.full(len(survey), np.nan)
    return found.get(True, missing), found.get(False, missing)


def _log_age(recorded: Floats) -> Floats:
    return np.log(recorded + 0.5)
