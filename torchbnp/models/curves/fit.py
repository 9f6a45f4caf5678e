"""What users ask of fitted curves."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import combinations
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.named import Named
from torchbnp.base.state import map_tensors
from torchbnp.components.covariances import covariance_of, inverse_factor
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import (
    describe_rows,
    find_identifiers,
    read_covariates_like,
    representative_rows,
)
from torchbnp.data.structures.panel import Panel
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import unconstrain
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.modelling.problem import recorded_from
from torchbnp.modelling.reading import table_for
from torchbnp.modelling.table_making import NamedTables
from torchbnp.models.curves import screening
from torchbnp.models.curves.conditionals import conditional_log_densities
from torchbnp.models.curves.layout import GRID
from torchbnp.models.curves.methods import describe
from torchbnp.models.curves.predictive import Predictive
from torchbnp.models.curves.prior import State
from torchbnp.models.curves.problem import CurvesProblem
from torchbnp.posterior.bands import Convergence
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.words import Description, estimate, number

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

Covariates: TypeAlias = Mapping[str, Any] | pd.DataFrame | None

CURVE_DRAWS = 2000
MOST_POSITIONS = 500
SHOWN_SUBJECTS, SCREENED_SUBJECTS = 60, 3
UNINFORMED = 0.25  # a posterior sd, as a share of the prior's; a bound on one side alone leaves about 0.45


class CurvesFit(Fit):
    """Methods return tidy tables in the user's units.

    `at` gives one subject's covariates, or a DataFrame of several. Without it, results pool the fitted subjects'.
    `criteria` leaves out one row at a time, and keeps its subject's other rows.

    >>> frame = torchbnp.example_data("hearing")  # simulated
    >>> columns = {"response": "level_db", "subject": "subject", "position": "frequency_hz", "time": "month"}
    >>> model = torchbnp.HierarchicalCurves(**columns, side="ear", position_scale="log", formula="age + sex")
    >>> fit = model.fit(frame)
    """

    problem: CurvesProblem
    screening_notice = screening.NOTICE

    def population_curve(self, at: Covariates = None, *, positions: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """The mean curve over subjects.

        at: one subject's covariates, or a DataFrame of several.
        positions: along the curve; by default a grid over the data's.
        interval: the probability between `lower` and `upper`.

        Returns a table of `group`, `position`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.population_curve()
        """
        grid, kept, tables = self._positions(positions, self.problem.layout.grid()), self.draws.thinned(CURVE_DRAWS), []
        for labels, covariates in self._groups(at):
            lines = covariates.mean(0) @ self.draws.tensor("coefficients", kept)[..., -2:]
            rows = pd.DataFrame({**labels, "position": grid})
            tables.append(self.draws.bands(self._curves(lines, grid, kept), rows, interval, kept))
        return pd.concat(tables, ignore_index=True)

    def subject_curves(self, subjects: Any = None, *, positions: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """The expected curves of fitted subjects, by default of all.

        subjects: their labels.
        positions: along the curve; by default a grid over the data's.
        interval: the probability between `lower` and `upper`.

        Returns a table of `subject`, `position`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.subject_curves()
        """
        known, grid, kept = self.problem.data.subjects, self._positions(positions), self.draws.thinned(CURVE_DRAWS)
        names, tables = known if subjects is None else [str(name) for name in np.ravel(subjects)], []
        for name in set(names) - set(known):
            raise InputError(f"subject '{name}' was not fitted")
        for name, index in zip(names, pd.Index(known).get_indexer(names), strict=True):
            curves = self._curves(self.draws.tensor("subjects", kept)[:, :, index, -2:], grid, kept)
            tables.append(self.draws.bands(curves, pd.DataFrame({"subject": name, "position": grid}), interval, kept))
        return pd.concat(tables, ignore_index=True)

    def subject_parameters(self, interval: float = 0.9) -> pd.DataFrame:
        """The level and slope are departures from the average subject's.

        interval: the probability between `lower` and `upper`.

        Returns a table of `subject`, `parameter`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.subject_parameters()
        """
        problem, draws = self.problem, self.draws.tensor("subjects").clone()
        draws[..., -2:] -= draws[..., -2:].mean(2, True)
        labels = pd.MultiIndex.from_product([problem.data.subjects, problem.parameters], names=["subject", "parameter"])
        return self.draws.bands(problem.shift + problem.scale * draws, labels.to_frame(), interval)

    def correlations(self, interval: float = 0.9) -> pd.DataFrame:
        """Of the subjects' parameters, given their covariates.

        interval: the probability between `lower` and `upper`.

        Returns a table of `parameter`, `other_parameter`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.correlations()
        """
        covariance, names = covariance_of(self.draws.tensor("whitening")), self.problem.parameters
        spreads, (first, second) = covariance.diagonal(dim1=2, dim2=3).sqrt(), np.triu_indices(len(names), 1)
        labels = pd.DataFrame(combinations(names, 2), columns=["parameter", "other_parameter"])
        return self.draws.bands(
            covariance[..., first, second] / (spreads[..., first] * spreads[..., second]), labels, interval
        )

    def reference_band(
        self, at: Covariates = None, *, follow_up: Any = None, positions: Any = None, probability: float | None = None
    ) -> pd.DataFrame:
        """Where a new subject's curve on one side lies, or with one or more `follow_up` times, its change over them.

        `lower` to `upper` holds the whole curve with that probability, if it is measured at just these positions.

        at: one subject's covariates, or a DataFrame of several.
        follow_up: the time since the first visit.
        positions: along the curve; by default a grid over the data's.
        probability: that a band holds; by default the model's `reference`.

        Returns a table of `group`, `follow_up`, `position`, `mean`, `lower`, `upper`, `pointwise_lower` and
        `pointwise_upper`.

        >>> fit.reference_band({"age": 24, "sex": "male"}, follow_up=1)
        """
        grid, probability = self._positions(positions), self._probability(probability)
        follow_ups, tables = [None] if follow_up is None else self._follow_ups(follow_up), []
        for labels, covariates in self._groups(at):
            for time in follow_ups:
                band = Predictive(self.problem, self._population, covariates, grid, time).band(probability)
                tables.append(
                    pd.DataFrame(labels | ({} if time is None else {"follow_up": time}) | {"position": grid} | band)
                )
        return pd.concat(tables, ignore_index=True)

    def predictive_distribution(self, at: Covariates = None, *, positions: Any = None) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of a new subject's curve on one side, as a Pyro mixture.

        at: one subject's covariates, or a DataFrame of several.
        positions: along the curve; by default a grid over the data's.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        covariates = torch.cat([each for _, each in self._groups(at)])
        return Predictive(self.problem, self._population, covariates, self._positions(positions)).distribution()

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """A single measurement at each new row's position, at a visit far from the fitted ones.

        A subject that was not fitted, or a missing one, is `new`: its parameters follow from its covariates.

        data: new rows, with the fitted columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `new_subject`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        problem, table, kept = self.problem, Table.of(data), self.draws.thinned(CURVE_DRAWS)
        record, rng, model = self.draws.records(kept), torch.Generator().manual_seed(0), self.model
        positions, (low, high) = table.numbers(model.position), problem.layout.positions[[0, -1]]
        table.require(
            model.position,
            (positions >= low) & (positions <= high),
            f"is outside the fitted range, {low:g} to {high:g}",
        )
        covariates = torch.from_numpy(problem.design.matrix(read_covariates_like(table, problem.subjects)))
        subject = (
            find_identifiers(table, model.subject, problem.data.subjects)
            if table.has(model.subject)
            else np.full(len(positions), -1)
        )
        labels, tables = pd.DataFrame({"row": table.row_labels.to_flat_index(), "new_subject": subject < 0}), []
        for block in row_blocks(len(labels), 4 * record["subjects"][:, :, 0].numel()):
            new = covariates[block] @ record["coefficients"]
            new = new + draws.normal(new, rng) @ inverse_factor(record["whitening"]).mT
            own, basis = (
                torch.where(torch.from_numpy(subject[block, None] < 0), new, record["subjects"][:, :, subject[block]]),
                problem.basis(positions[block]),
            )
            log_variance = record["log_variance"][..., None] if "log_variance" in record else own[..., 0]
            values = record["spline"] @ basis[:, :-2].T + (own[..., -2:] * basis[:, -2:]).sum(3)
            values = values + (log_variance / 2).exp() * draws.normal(values, rng)
            tables.append(
                self.draws.bands(
                    problem.column.centre + problem.column.scale * values, labels.iloc[block], interval, kept
                )
            )
        return aligned_with(pd.concat(tables), table.row_labels)

    def half_widths(
        self, at: Covariates = None, *, follow_up: Any = None, positions: Any = None, probability: float | None = None
    ) -> pd.DataFrame:
        """Of the test-retest bands, by default for follow-up times up to the longest in the data.

        at: one subject's covariates, or a DataFrame of several.
        follow_up: the time since the first visit.
        positions: along the curve; by default a grid over the data's.
        probability: that a band holds; by default the model's `reference`.

        Returns a table of `group`, `follow_up`, `half_width` and `pointwise_half_width`.

        >>> fit.half_widths()
        """
        times = self.problem.layout.follow_ups.max() * np.linspace(0, 1, 11) ** 2 if follow_up is None else follow_up
        bands = self.reference_band(at, follow_up=times, positions=positions, probability=probability)
        widths = {
            f"{kind}half_width": (bands[f"{kind}upper"] - bands[f"{kind}lower"]) / 2 for kind in ("", "pointwise_")
        }
        keys = list(bands.columns[: bands.columns.get_loc("position")])
        return bands.assign(**widths).groupby(keys, sort=False, as_index=False)[list(widths)].mean()

    def screen(
        self,
        data: pd.DataFrame | str | Path,
        *,
        probability: float | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Check each visit of new subjects, from a table or file with the fitted columns. A flag is not a diagnosis.

        Each side's `curve` is checked, and its `change` since its first visit: whether it is `inside` the simultaneous
        band for its own positions and covariates, and the probability of a healthy one that is at least as unusual.

        data: new rows, with the fitted columns.
        probability: that a band holds; by default the model's `reference`.
        reading: as in `fit`.

        Returns a table of `subject`, `side`, `time`, `check`, `follow_up`, `positions`, `outside`, `inside` and
        `contour_probability`.

        >>> fit.screen(frame[frame["subject"] == frame["subject"][0]])
        """
        table = table_for(self.model, data, Reading(**reading or {}))
        if not (convergence := Convergence.of({"estimates": self.estimates()})).converged:
            warnings.warn(convergence.warning(), stacklevel=2)
        if self.problem.source.simulated:
            warnings.warn(
                "The reference population is SIMULATED, so these results say nothing of real subjects.", stacklevel=2
            )
        rows, covariates = screening.read_visits(self.problem, table)
        return screening.by_visit(
            screening.screened_values(self.problem, self._population, rows, covariates, self._probability(probability))
        )

    @cached_property
    def _population(self) -> Named:
        return {str(name): self.draws.tensor(str(name)).flatten(0, 1) for name in self.posterior if name != "subjects"}

    def _curves(self, lines: Tensor, positions: Floats, kept: slice) -> Tensor:
        standard = torch.cat([self.draws.tensor("spline", kept), lines], 2) @ self.problem.basis(positions).T
        return self.problem.column.centre + self.problem.column.scale * standard

    def _groups(self, at: Covariates) -> list[tuple[dict[str, Any], Tensor]]:
        problem = self.problem
        if at is None:
            return [({"group": "all"}, torch.from_numpy(problem.design.matrix(problem.subjects)))]
        if problem.subjects.columns.empty:
            raise InputError("this model has no covariates, so it takes no 'at'")
        rows = read_covariates_like(Table.of(pd.DataFrame([at]) if isinstance(at, Mapping) else at), problem.subjects)
        labels = rows.assign(group=describe_rows(rows))[["group", *rows]].to_dict("records")
        return list(zip(labels, torch.from_numpy(problem.design.matrix(rows)).split(1), strict=True))

    def _positions(self, given: Any, default: Floats | None = None) -> Floats:
        layout = self.problem.layout
        if given is None:
            return (
                default if default is not None else layout.positions if len(layout.positions) <= GRID else layout.grid()
            )
        positions, (low, high) = np.array(given, float).ravel(), layout.positions[[0, -1]]
        if not (1 <= len(positions) <= MOST_POSITIONS and ((low <= positions) & (positions <= high)).all()):
            raise InputError(
                f"'positions' should be 1 to {MOST_POSITIONS} numbers in the fitted range, {low:g} to {high:g}"
            )
        return positions

    def _follow_ups(self, given: Any) -> list[Any]:
        if not self.problem.layout.follow_ups.any():
            raise InputError("no fitted subject has two visits, so there are no test-retest bands")
        times = np.array(given, float).ravel()
        if not (len(times) and (np.isfinite(times) & (times >= 0)).all()):
            raise InputError("'follow_up' should be one or more times of zero or more")
        return times.tolist()

    def _probability(self, given: float | None) -> float:
        if given is not None and not 0.5 <= given <= 0.999:
            raise InputError(f"probability should be from 0.5 to 0.999, got {given}")
        return given or self.problem.model.reference

    def likelihood_blocks(self, rows: Panel, kept: slice) -> Iterator[Tensor]:
        """One block, since a subject's rows cannot be parted."""
        yield self.row_log_likelihoods(rows, kept)

    def row_log_likelihoods(self, rows: Panel, kept: slice) -> Tensor:
        """Of each row given its subject's other fitted rows. They are evaluated some subjects at a time."""
        problem, data = self.problem, self.problem.whole
        record = {name: values.flatten(0, 1) for name, values in self.draws.records(kept).items()}
        held = ~np.isin(data.response.position, problem.data.response.position)
        found = record["spline"].new_empty(len(record["spline"]), len(data))
        for subjects in row_blocks(len(data.subjects), len(found) * len(data) // len(data.subjects)):
            own = np.isin(data.subject, subjects)
            mask = torch.from_numpy(held[own]) if held.any() else None
            found[:, torch.from_numpy(own)] = conditional_log_densities(
                problem.kernel_of(data.select(own)), record, mask
            )
        places = pd.Index(data.response.position).get_indexer(rows.response.position)
        return found[:, places].unflatten(0, (self.posterior.sizes["chain"], -1)) - math.log(problem.column.scale)

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        """The fitted subjects, with new errors."""
        kernel, record = (
            self.problem.kernel(),
            {name: each.flatten(0, 1) for name, each in self.draws.records(kept).items()},
        )
        shared = record.get("log_variance", record["nugget"])
        if isinstance(kernel.prior.nugget, ScalarPrior):
            shared = unconstrain(kernel.prior.nugget, record["nugget"])
        whitening, parts = record["whitening"][:, None], []
        states = State(
            record["spline"],
            record["penalty"],
            record["coefficients"],
            whitening,
            whitening,
            record["subjects"],
            shared,
            {},
        )
        for block in row_blocks(len(shared), 8 * kernel.blocks.entries):
            parts.append(kernel.simulate(map_tensors(itemgetter(block), states), rng)[0].response)
        return recorded_from(
            (self.problem.column,), torch.cat(parts).unflatten(0, (self.posterior.sizes["chain"], -1))[..., None]
        )

    def answer(self, tables: Tables) -> str:
        curve, model = tables["population_curve"].query("group == 'all'"), self.model
        ends = [
            f"{estimate(row)} at {model.position} {number(row['position'])}"
            for row in curve.loc[[curve["mean"].idxmin(), curve["mean"].idxmax()]].to_dict("records")
        ]
        return f"The population's mean {model.response} is lowest with {ends[0]}, and highest with {ends[1]}."

    def describe(self) -> Description:
        return describe(self.problem)

    def _default_prior(self) -> CoefficientPrior | None:
        """Of the covariates' effects on the level and slope. `model_warnings` speaks of the rates."""
        problem, priors = self.problem, self.problem.model.priors
        if priors.coefficient_sd != type(priors)().coefficient_sd:
            return None
        rows, terms = problem.design.slopes()
        names = [f"{name}, {term}" for term in terms for name in problem.parameters[-2:]]
        to_user = torch.from_numpy(np.kron(rows, np.eye(2)))
        coefficients = self.draws.tensor("coefficients")[..., -2:].flatten(2)
        return CoefficientPrior(coefficients, 0.0, priors.coefficient_sd, to_user, names, "model.priors.coefficient_sd")

    def model_warnings(self) -> list[str]:
        problem, spreads = self.problem, self.draws.tensor("subjects").mean(2).flatten(0, 1).std(0)
        return [
            f"The data say little about {name}: its average has a posterior sd of {spread:.2f}, against "
            f"{problem.model.priors.log_sd:g} in the prior. The design may not identify it, as when all the gaps "
            "are too long to show a correlation. Results at shorter gaps than the data's then follow the prior."
            for name, spread in zip(problem.parameters, spreads.tolist(), strict=True)
            if name.endswith("_rate") and spread > UNINFORMED * problem.model.priors.log_sd
        ]

    def tables(self, interval: float) -> NamedTables:
        problem, data, model = self.problem, self.problem.data, self.problem.model
        groups = [None, representative_rows(problem.subjects)] if len(problem.subjects.columns) else [None]

        def for_all_groups(table: Callable[..., pd.DataFrame], **options: Any) -> pd.DataFrame:
            return pd.concat([table(at, **options) for at in groups], ignore_index=True)

        yield "population_curve", for_all_groups(self.population_curve, interval=interval)
        yield "subject_curves", self.subject_curves(data.subjects[:SHOWN_SUBJECTS], interval=interval)
        yield "subject_parameters", self.subject_parameters(interval)
        yield "correlations", self.correlations(interval)
        yield "reference_band", for_all_groups(self.reference_band)
        measured = data.frame.assign(**{model.response: data.response.recorded[:, 0]})
        roles = {role: getattr(model, role) for role in ("subject", "side", "time", "position")}
        roles["value"] = model.response
        yield "observed", pd.DataFrame({role: measured[name] for role, name in roles.items() if name})
        yield "screened_values", (screened := self._screened_examples(measured))
        yield "screening", screening.by_visit(screened)
        if problem.layout.follow_ups.any():
            yield "half_widths", (widths := for_all_groups(self.half_widths))
            yield "difference_band", self.reference_band(follow_up=widths["follow_up"].iloc[[2, 3, 5, 10]])

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.metrics["subjects"] = len(self.problem.data.subjects)
        return results

    def _screened_examples(self, measured: pd.DataFrame) -> pd.DataFrame:
        """The first two visits of the first subjects."""
        model, subject = self.problem.model, self.problem.data.subject
        early = measured[model.time].groupby(subject).rank("dense") <= 2 if model.time else True
        rows = screening.read_visits(self.problem, Table(measured[early & (subject < SCREENED_SUBJECTS)]))
        return screening.screened_values(self.problem, self._population, *rows, model.reference)

    def preview(self, interval: float) -> Tables:
        return {"population_curve": self.population_curve(interval=interval)}

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.curves.figures import Figures

        return Figures(self.problem.model, tables, interval).charts()
