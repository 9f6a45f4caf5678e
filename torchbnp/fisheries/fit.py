"""What a fit of a maturity survey offers, whichever model made it."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.options import Options
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries import baseline
from torchbnp.fisheries.answer import answer
from torchbnp.fisheries.curves import OgiveCurves
from torchbnp.fisheries.exhibits import exhibits
from torchbnp.fisheries.exports import Exported
from torchbnp.fisheries.regressor import SurveyRegressor
from torchbnp.fisheries.retrospective import of_ogive, retrospective
from torchbnp.fisheries.scoring import score_responses
from torchbnp.fisheries.settings import Exports, Peels
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.differences import Compared
from torchbnp.modelling.fitting import DEFAULT_INTERVAL, fit_quietly
from torchbnp.modelling.regressor import Groups, Kind, Regressor
from torchbnp.modelling.response_fit import ResponseFit
from torchbnp.modelling.table_making import tables_in_turn
from torchbnp.posterior.bands import band_table
from torchbnp.reporting.results import Exhibit, Results, Tables

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

HOLDOUT_DRAWS, PREDICTION_DRAWS = 1000, 400  # over all chains


class _Retrospective(Options):
    peels: Peels


class SurveyFit(ResponseFit):
    """The methods that the maturity model and dynamic ordinal regression share. "Mature" is past the first level.

    Tables have a row for every period. `mean`, `lower` and `upper` are the posterior mean and the central `interval`.

    >>> frame = torchbnp.example_data("trawl_survey")  # simulated
    >>> covariates = {"age": "years", "length": "continuous"}
    >>> model = torchbnp.MaturityOgive(time="year", response="maturity", covariates=covariates, sampling_unit="haul")
    >>> fit = model.fit(frame)
    """

    problem: Any

    def ogive(self, age: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """The share past the response's first level at each recorded age: the maturity ogive.

        `count` and `observed` are the fish of that age and their share, and `logistic` is the period's regression.

        age: a covariate of type "years", by default the first.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `age`, `mean`, `lower`, `upper`, `count`, `observed`, `in_data_range`, `negligible`,
        `logistic` and diagnostics.

        >>> fit.ogive()
        """
        age = self._age(age)
        return baseline.beside_ogive(self._curves(interval).ogive(age), self._survey, age)

    def ogive_matrix(self, age: str | None = None) -> pd.DataFrame:
        """The ogive's posterior means, with a row for each period and a column for each recorded age.

        age: a covariate of type "years", by default the first.

        Returns that table.

        >>> fit.ogive_matrix()
        """
        return _as_matrix(self._curves(DEFAULT_INTERVAL).ogive(self._age(age)))

    def thresholds(self, covariate: str, *, exact: bool = False, interval: float = 0.9) -> pd.DataFrame:
        """Where P(response past its first `level` | covariate) rises through each of the model's `thresholds`.

        This is the age or length at 50% and 90% maturity. An age's is interpolated between whole ages, and given as an
        exact age and, in `recorded_mean` and so on, as a recorded one. Where `status` is "below_data" or "above_data"
        there is no estimate, only the `limit` that it lies beyond. `logistic` is the period's regression.

        covariate: the column along which to go.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `covariate`, `probability`, `mean`, `lower`, `upper`, `share_reached`,
        `share_at_start`, `level`, `status`, `limit`, `in_data_range`, `logistic`, `logistic_lower`, `logistic_upper`
        and diagnostics.

        >>> fit.thresholds("length")
        """
        model, curves = self.problem.model, self._curves(interval, exact=exact)
        table = curves.thresholds(covariate, model.thresholds, model.thresholds_from.get(covariate))
        return baseline.beside_thresholds(table, self._survey, covariate, interval)

    def predict(
        self, data: pd.DataFrame, *, kind: Kind | None = None, groups: Groups | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """P(response level | all covariates) for new rows, from new hauls. Missing covariates are integrated out.

        data: new rows, with the fitted columns.
        kind: "mean", "response", "link" or "probability" gives that, as every model does.
        groups: has no effect, since a prediction is always averaged over new hauls.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        if kind:
            return self._predict(data, kind, groups, interval)
        table = Table.of(data)
        found = self._log_probabilities(self._survey.read_like(table), self.draws.thinned(PREDICTION_DRAWS))
        axes = {"row": table.row_labels.to_flat_index(), "level": self._survey.columns[-1].labels}
        return band_table(found.exp(), axes, interval)

    def export(
        self, folder: str | Path, *, first_age: int | None = None, plus_group: int | None = None,
        monotone: bool | None = None,
    ) -> list[Path]:  # fmt: skip
        """Write the ogive as `mo.dat`, `ss3_age_maturity.txt` and `maturity_long.csv`, with a README.txt about them.

        An ogive that has not converged raises an InputError, and nothing is written.

        folder: for the files. It is made if need be.
        first_age: of the first and the last file. By default the youngest in the data.
        plus_group: the last age of every file, which pools those above it. By default the oldest in the data.
        monotone: False lets a share fall with age. By default it may only if the maturity model was told so.

        Returns the three files' paths.

        >>> fit.export("exports", plus_group=6) if fit.summary().converged else None
        """
        settings = Exports(first_age=first_age, plus_group=plus_group, monotone=monotone)
        return self._exported(self._curves(DEFAULT_INTERVAL).ogive(self._age(None)), settings).write(Path(folder))

    def retrospective(self, peels: int = 5, *, interval: float = 0.9) -> pd.DataFrame:
        """Refit without the last period, without the last two, and so on, and see how each last ogive then differs.

        Mohn's ρ at an age is the mean of `relative_change` over the peels. The refits run on the CPU, for as long as
        this fit was asked to.

        peels: how many refits.
        interval: the probability between `lower` and `upper`.

        Returns a table of `peel`, `time`, `age`, `mean`, `lower`, `upper`, `converged`, `all_years`, `relative_change`
        and `mohns_rho`.

        >>> fit.retrospective(1)
        """
        full, run = self.ogive(interval=interval), self.run
        lengths = ("warmup", "draws", "thin") if run.get("stopped_by") == "fixed" else ("max_minutes",)
        sampler = Sampler(**{name: run[name] for name in ("chains", *lengths) if name in run})
        fits = [
            fit_quietly(problem, sampler, run.get("seed", 0) + number, torch.device("cpu"), of_ogive)
            for number, problem in enumerate(self.problem.peeled(_Retrospective(peels=peels).peels), 1)
        ]
        results = retrospective(full, fits, interval)
        for message in results.warnings:
            warnings.warn(message, stacklevel=2)
        table = results.tables["retrospective"]
        return table.assign(mohns_rho=table["age"].map(results.tables["mohns_rho"].set_index("age")["rho"]))

    @abstractmethod
    def _curves(self, interval: float, most: int | None = None, exact: bool = False) -> OgiveCurves:
        """Of at most so many draws."""

    @abstractmethod
    def _log_probabilities(self, rows: Survey, kept: slice) -> Tensor:
        """Of each level given a row's covariates, in a new haul: (chain, draw, row, level)."""

    @cached_property
    def _regressors(self) -> list[Regressor]:
        return [SurveyRegressor(self._survey, self.draws, self._log_probabilities)]

    @property
    def _survey(self) -> Survey:
        return self.problem.data

    def _age(self, name: str | None) -> str:
        if not (name := name or self.model.covariate_of_type("years")):
            raise InputError("an ogive needs a covariate of type years; for another, see ordinal_probabilities")
        return name

    def _exported(self, ogive: pd.DataFrame, settings: Exports) -> Exported:
        if settings.monotone is None:
            settings = settings.model_copy(update={"monotone": getattr(self.model, "monotone", True)})
        simulated = "SIMULATED DATA. " * self.problem.source.simulated
        title = f"{simulated}Share mature at age, from torchbnp's {self.model.kind} model"
        return Exported.of(ogive, self._survey, self._age(None), settings, title)

    def _threshold_draws(self, period: int, covariate: str, probabilities: list[float]) -> Tensor:
        start = self.model.thresholds_from.get(covariate)
        return self._curves(DEFAULT_INTERVAL).threshold_draws(period, covariate, probabilities, start)

    def score(self, held: Survey) -> Results:
        held = held.select(held.answered)
        return score_responses(self, self._log_probabilities(held, self.draws.thinned(HOLDOUT_DRAWS)), held)

    def results(self, interval: float) -> Results:
        tables = dict(tables_in_turn(self, interval))
        if "ogive" in tables:
            tables["ogive_matrix"] = _as_matrix(tables["ogive"]).rename(columns=str).reset_index()
        return Results(tables, self.criteria(), self.model_warnings())

    def compared(self, tables: Tables) -> Iterator[Compared]:
        curves, periods, model = self._curves(DEFAULT_INTERVAL), range(len(self._survey.times)), self.model
        time = ["time"] if self._survey.time else []
        for covariate, rows in tables["thresholds"].groupby("covariate", sort=False) if "thresholds" in tables else ():
            draws = torch.cat(
                [self._threshold_draws(period, str(covariate), model.thresholds) for period in periods], 2
            )
            draws[..., torch.tensor((rows["status"] != "estimated").tolist())] = torch.nan
            yield Compared("thresholds", rows[[*time, "covariate", "probability"]], draws)
        if "ogive" in tables:
            draws = torch.cat([curves.past_first(period, curves.ages(self._age(None)))[0] for period in periods], 2)
            yield Compared("ogive", tables["ogive"][[*time, "age"]], draws)
        rows = tables["level_shares"][tables["level_shares"]["variable"] == model.response]
        draws = torch.cat([curves.level_share_draws(period) for period in periods], 2)
        yield Compared("level_shares", rows[[*time, "level"]], draws)
        yield from super().compared(tables)

    def answer(self, tables: Tables) -> str:
        def draws(period: int, covariate: str, probability: float) -> Tensor:
            return self._threshold_draws(period, covariate, [probability])[..., 0]

        made_at = [each for each, made in self._tables.items() if made.get("thresholds") is tables.get("thresholds")]
        return answer(self._survey, tables, draws, made_at[0] if made_at else DEFAULT_INTERVAL)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        return exhibits(self._survey, tables, metrics, interval)

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.fisheries.figures import Figures

        return Figures(self._survey, interval).charts(tables)


def _as_matrix(ogive: pd.DataFrame) -> pd.DataFrame:
    return ogive.pivot(index="time", columns="age", values="mean")
