"""What every fit offers its user, and what it asks of its model's author."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd
import torch
import xarray as xr
from torch import Generator, Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.base.extensions import sources_of
from torchbnp.base.files import write_text
from torchbnp.base.named import Named
from torchbnp.base.version import __version__
from torchbnp.base.yaml_text import block_text
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.row_labels import aligned_with, index_to_dataset, labels_at
from torchbnp.distributions.settings import priors_among
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling import presenting
from torchbnp.modelling.differences import Compared
from torchbnp.modelling.draws import Draws
from torchbnp.modelling.fit_check import FEWEST_DRAWS, fit_warnings
from torchbnp.modelling.predicting import predict_from_likelihood
from torchbnp.modelling.presenting import adaptation_results, holdout_results
from torchbnp.modelling.prior_check import CoefficientPrior, prior_warnings
from torchbnp.modelling.problem import Problem
from torchbnp.modelling.stored_sampler import SAMPLER_GROUP, sampler_to_dataset
from torchbnp.modelling.table_making import NamedMakers, NamedTables, tables_in_turn
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.pointwise import pointwise_table, row_blocks
from torchbnp.posterior.standardised import MARK, is_standardised, with_marks
from torchbnp.posterior.storage import write_groups
from torchbnp.posterior.table_draws import offer_draws
from torchbnp.reporting import words
from torchbnp.reporting.results import Exhibit, Results, Tables
from torchbnp.reporting.summary import FitSummary
from torchbnp.reporting.words import Description, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchbnp.plots.chart import Chart, Figures

LIKELIHOOD_DRAWS = 1000


class Fit(ABC):
    """Posterior draws with the model and data that they came from.

    posterior: the sampler's own draws, with `chain` and `draw` as leading dimensions. Those on a standard scale say so
        in their attribute `scale`. For draws in your units, give any table's method `draws=True`.
    sample_stats: the log joint density `lp` and the acceptance rates; after adaptive truncation, each draw's
        `log_weight` and the history by level. Every method allows for those weights.
    run: how it was sampled: the seed, the lengths, and what it was `stopped_by`.
    problem, draws: for a model's author, the data, and the draws as tensors.

    A subclass declares the type of its `problem`, and defines `row_log_likelihoods` and usually `tables`. The methods
    after those have defaults.

    >>> frame = torchbnp.example_data("galaxy")
    >>> model = torchbnp.Mixture(columns=["velocity"], weights="finite_mixture")
    >>> fit = model.fit(frame)
    """

    problem: Problem
    cells_per_row: ClassVar[int] = 100  # that `row_log_likelihoods` holds for each draw, which sets its blocks' size

    def __init__(self, problem: Problem, posterior: xr.Dataset, sample_stats: xr.Dataset) -> None:
        self.problem = problem
        self.posterior = with_marks(posterior)
        self.sample_stats = sample_stats
        self.run: dict[str, Any] = {}
        self._tables: dict[float, Tables] = {}
        self._made_early: dict[tuple[str, float], pd.DataFrame] = {}  # by name and interval, until `tables` takes them
        self._results: dict[float, Results] = {}
        self._extend: Callable[[int | None, float | None, bool], Self] | None = None
        self._snapshot: Callable[[], Named] | None = None  # of the sampler, for `save`

    def __init_subclass__(cls) -> None:
        offer_draws(cls)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the draws, and not the sampler."""
        return vars(self) | {"_extend": None, "_snapshot": None}

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        source, sizes = self.problem.source, self.posterior.sizes
        rows = f"{source.rows_used:,} {'simulated ' if source.simulated else ''}rows"
        return f"<{type(self).__name__}: {sizes['chain']} chains × {sizes['draw']:,} draws, {rows}>"

    @property
    def model(self) -> Any:
        return self.problem.model

    @property
    def draws(self) -> Draws:
        return Draws(self.posterior, self.sample_stats)

    @property
    def superchains(self) -> int:
        """If hundreds of chains branched from a few starts, how many those were; otherwise 0. R-hat is then nested."""
        return int(self.sample_stats.attrs.get("superchains", 0))

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the sampling."""
        return self.run.get("stopped_by") == "interrupted"

    def summary(self, interval: float = 0.9) -> FitSummary:
        """The verdict on convergence, the answer in a sentence, the estimates and any warnings.

        interval: the probability between `lower` and `upper`.

        Returns a summary that prints itself, with `converged`, `verdict`, `answer`, `estimates` and `warnings`.

        >>> fit.summary()
        """
        return presenting.in_brief(self, dict(tables_in_turn(self, interval)), interval)

    def plot(self, name: str | None = None, *, interval: float = 0.9) -> "Figure | Figures":
        """The report's figures, which pyplot does not manage: save one with its `savefig`.

        name: one figure's; by default all, as a mapping from their names.
        interval: the probability between `lower` and `upper`.

        Returns a matplotlib figure, or a mapping of them.

        >>> fit.plot("traces")
        """
        from torchbnp.plots.chart import Figures
        from torchbnp.reporting.page import by_name, notice_of

        # Only some figures need the results beyond the tables, which can be slow.
        tables = {"estimates": self.estimates(interval), **dict(tables_in_turn(self, interval))}
        tables |= adaptation_results(self).tables
        if name not in (charts := by_name(list(presenting.all_charts(self, tables, interval)))):
            charts = by_name(list(presenting.all_charts(self, self._all_results(interval).tables, interval)))
        notice = notice_of(presenting.summary_of(self, Results(tables), interval))
        if name is None:
            return Figures({key: chart.figure(notice) for key, chart in charts.items()})
        if name not in charts:
            raise InputError(f"there is no figure '{name}'; {suggestion(str(name), charts)}")
        return charts[name].figure(notice)

    def report(self, path: str | Path, *, title: str | None = None, interval: float = 0.9) -> Path:
        """Write the page that the command writes, as one HTML file that holds its figures.

        path: of the file.
        title: of the page.
        interval: the probability between `lower` and `upper`.

        Returns the path.

        >>> fit.report("report.html")
        """
        from torchbnp.reporting.page import rendered

        file, results = Path(path), self._all_results(interval)
        file = file / "report.html" if file.is_dir() or not file.suffix else file
        summary = presenting.summary_of(self, results, interval)
        figures = rendered(list(presenting.all_charts(self, results.tables, interval)), summary, None, False)
        config = block_text({"model": self.model.model_dump(mode="json", exclude_none=True)})
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(
            file, presenting.page_of(self, results, summary, figures, title or type(self.model).__name__, config)
        )
        return file

    def extend(self, draws: int | None = None, *, max_minutes: float | None = None, progress: bool = True) -> Self:
        """Sample on from where the chains ended, and leave this fit as it is.

        Without `draws`, a run that was interrupted or out of time goes on as it would have, and any other doubles.

        draws: how many more for each chain.
        max_minutes: a new budget of time.
        progress: whether to show a progress bar.

        Returns a new fit, with the old draws and the new.

        >>> fit.extend(100)
        """
        if self._extend is None:
            raise InputError(
                "this fit has its draws but not its sampler, so it cannot go on. A copy lacks the sampler, and so does "
                "a file of adaptive truncation, or one that an earlier version saved; open the run folder, or fit again"
            )
        return self._extend(draws, max_minutes, progress)

    def estimates(self, interval: float = 0.9) -> pd.DataFrame:
        """The scalar parameters, with intervals and diagnostics. A `scale` says which are not in the user's units.

        interval: the probability between `lower` and `upper`.

        Returns a table of `parameter`, `mean`, `lower`, `upper`, `scale` and diagnostics.

        >>> fit.estimates()
        """
        scalars = self.scalars()
        draws = torch.stack(list(scalars.values()), -1)
        table = band_table(draws, {"parameter": list(scalars)}, interval, self.draws.weighting())
        if any(map(is_standardised, scalars)):
            table["scale"] = [MARK if is_standardised(name) else "natural" for name in scalars]
        return table.assign(rhat=self.sample_stats["start_rhat"].to_numpy()) if self.draws.weighting() else table

    def criteria(self) -> dict[str, float]:
        """`lpml` and `elpd_waic`, where larger is better, `waic` = −2 elpd_waic, and its penalty `p_waic`.

        Returns a dict of them.

        >>> fit.criteria()
        """
        table = self.pointwise_terms
        terms = table[["log_cpo", "log_density", "penalty"]].mul(table.get("count", 1), axis=0).sum(skipna=False)
        elpd = terms["log_density"] - terms["penalty"]
        criteria = {"lpml": terms["log_cpo"], "waic": -2 * elpd, "elpd_waic": elpd, "p_waic": terms["penalty"]}
        return {name: float(value) for name, value in criteria.items()}

    def pointwise(self) -> pd.DataFrame:
        """Each observation's terms of the criteria. `log_cpo` is the log of its density given all the others.

        That is unreliable where `pareto_k` is above 0.7, which shows an observation with much influence.
        The index is that of the data, and `row` is the position in them.

        Returns a table of `row`, `log_cpo`, `log_density`, `penalty` and `pareto_k`.

        >>> fit.pointwise()
        """
        table = self.pointwise_terms.sort_values("row", ignore_index=True)
        return aligned_with(table, labels_at(self.problem.source.index, table["row"].to_numpy()))

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """Predictions for new rows. Each shipped model has its own; this one serves a model of your own.

        A model of a response gives its predictive mean, median and interval, and any other each row's density. Both
        come from `row_log_likelihoods`.

        data: new rows, with the fitted columns. They need no response.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `mean`, `lower`, `upper`, and `median` or diagnostics.

        >>> fit.predict(frame.head(3))
        """
        return predict_from_likelihood(self, data, interval)

    def save(self, path: str | Path) -> None:
        """Write a NetCDF file that `torchbnp.load` and ArviZ both open. It holds what `extend` needs.

        path: of the file.

        Returns None.

        >>> fit.save("galaxy.nc")
        """
        source, groups = dict(vars(self.problem.source)), self._all_groups()
        if (index := source.pop("index")) is not None:
            groups["row_labels"] = index_to_dataset(index)
        if self._snapshot:
            groups[SAMPLER_GROUP] = sampler_to_dataset(self._snapshot(), groups)
        settings: dict[str, Any] = {"model": self.model.model_dump(mode="json"), "source": source}
        settings |= {"run": self.run} if self.run else {}
        if imports := sources_of(self.model):
            settings["imports"] = imports
        write_groups(Path(path), groups, settings)

    def to_arviz(self) -> Any:
        """The fit for ArviZ: an InferenceData under 0.23, and a DataTree under 1.x.

        Its posterior and prior hold the rows of `estimates`, which do not depend on the components' labels, and the
        stored draws make the group `raw_posterior`. `log_likelihood` and `posterior_predictive` are of evenly spaced
        draws if the data are large. ArviZ knows no weights, so particles are resampled to equal ones. A DataTree takes
        "/" for a path, so there a name has "∕" in its place.

        Returns those groups, with `observed_data` and `sample_stats`.

        >>> fit.to_arviz()
        """
        from torchbnp.modelling.inference_data import to_arviz

        return to_arviz(self, self._all_groups())

    @abstractmethod
    def row_log_likelihoods(self, rows: Any, kept: slice) -> Tensor:
        """Of some rows of the problem's data type under the `kept` draws, per unit of the user's: (chain, draw, row).

        The criteria and the hold-out score follow from it.
        """

    def tables(self, interval: float) -> NamedTables:
        """Each of the report's tables after its name. A run goes on until all that have diagnostics have converged.

        They are made only as far as the first that has not, so cheap and slowly mixing ones should come first.
        """
        for name, make in self._table_makers(interval):
            early = self._made_early.pop((name, interval), None)
            yield name, make() if early is None else early

    def results(self, interval: float) -> Results:
        """The tables, metrics and warnings of a run's report, but for `estimates`."""
        tables = dict(tables_in_turn(self, interval))
        tables.setdefault("pointwise", self.pointwise_terms)
        return Results(tables, self.criteria(), self.model_warnings())

    def model_warnings(self) -> list[str]:
        """What the draws show to be wrong with the settings."""
        return self._truncation_warnings()

    def _truncation_warnings(self, prefix: str = "") -> list[str]:
        """They offer adaptive truncation only where the model would take it."""
        try:
            self.model.check_adaptive(Adaptive())
        except InputError:
            return self.draws.truncation_warnings(prefix=prefix)
        return self.draws.truncation_warnings(", or set sampler.adaptive to true", prefix)

    def preview(self, interval: float) -> Tables:
        """A cheap table that shows in TensorBoard how a run is going. By default, the first."""
        return dict(islice(self.tables(interval), 1))

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        """The figures of whichever of the tables are present. By default, one of each table of bands."""
        from torchbnp.plots.automatic import charts_of_bands

        return charts_of_bands(tables, interval)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        """Small tables to print in the report."""
        yield from ()

    def answer(self, tables: Tables) -> str:
        """A sentence or two with which the report opens, from those of `tables` and perhaps those of `results`."""
        return ""

    def compared(self, tables: Tables) -> Iterator[Compared]:
        """The draws from which a run with `by` takes its groups' differences. By default, those of `estimates`."""
        scalars = {name: each for name, each in self.scalars().items() if not is_standardised(name)}
        if scalars:
            draws = torch.stack([each.double() for each in scalars.values()], -1)
            yield Compared("estimates", pd.DataFrame({"parameter": list(scalars)}), draws)

    def describe(self) -> Description:
        """For the report's paragraph of methods. By default, the model's kind and the priors among its settings."""
        columns = listed(map(words.column, self.problem.records.columns))
        priors = [f"{key} was {words.prior(prior)}" for key, prior in priors_among(self.model).items()]
        stated = f"Of its priors, {listed(priors)}." if priors else ""
        return Description(
            f"We modelled {columns} by the model {self.model.kind!r}.", stated, "Markov chain Monte Carlo"
        )

    def replicate(self, kept: slice, rng: Generator) -> Floats | None:
        """New data under the `kept` draws, as the problem's `records` would hold them: (chain, draw, row, column).

        They make ArviZ's `posterior_predictive`. By default there are none.
        """
        return None

    def scalars(self) -> Named:
        """The draws of the rows of `estimates`."""
        return self.problem.scalars(self.draws.records())

    def likelihood_draws(self, rows: Any) -> slice:
        """The draws under which the likelihood of so many rows is affordable."""
        return self.draws.thinned(LIKELIHOOD_DRAWS)

    def likelihood_blocks(self, rows: Any, kept: slice) -> Iterator[Tensor]:
        """`row_log_likelihoods` of successive blocks of the rows, in bounded memory."""
        for block in row_blocks(len(rows), self.cells_per_row * len(self.draws.weights(kept))):
            yield self.row_log_likelihoods(rows.select(block), kept)

    @cached_property
    def pointwise_terms(self) -> pd.DataFrame:
        """`pointwise`, in the data's own order. With a column `count`, each row stands for so many observations."""
        rows = self.problem.data
        kept = self.likelihood_draws(rows)
        labels = {"row": rows.response.position}
        return pointwise_table(labels, self.likelihood_blocks(rows, kept), self.draws.weights(kept))

    def score(self, held: Any) -> Results:
        """The results on rows that the fit did not see."""
        kept = self.likelihood_draws(held)
        log_weights = self.draws.weights(kept).log()[:, None]
        scores, totals = [], []
        for block in self.likelihood_blocks(held, kept):
            scores.append((log_weights + block.flatten(0, 1)).logsumexp(0))
            totals.append(block.sum(2))
        table = pd.DataFrame({"row": held.response.position, "log_score": torch.cat(scores).numpy()})
        return holdout_results(self, table, torch.stack(totals).sum(0))

    def _table_makers(self, interval: float) -> NamedMakers:
        """Defined in place of `tables` where those are costly, so that a look can begin with any of them."""
        yield from ()

    @property
    def _summary_results(self) -> Results:
        """Those beyond `tables` that even a summary needs."""
        return Results()

    @cached_property
    def _misfits(self) -> list[str]:
        if self.sample_stats["lp"].size < FEWEST_DRAWS:
            return []
        prior = self._default_prior()
        return fit_warnings(self) + (prior_warnings(prior, self.draws.weights()) if prior else [])

    def _default_prior(self) -> CoefficientPrior | None:
        """That of the coefficients other than intercepts, unless the user chose it."""
        return None

    def _all_results(self, interval: float) -> Results:
        if interval not in self._results:
            self._results[interval] = presenting.all_results(self, interval)
        return self._results[interval]

    def _all_groups(self) -> dict[str, xr.Dataset]:
        library = {"inference_library": "torchbnp", "inference_library_version": __version__}
        groups = {"posterior": self.posterior.assign_attrs(library), "sample_stats": self.sample_stats}
        return {**groups, **self.problem.data.to_groups()}


offer_draws(Fit)
