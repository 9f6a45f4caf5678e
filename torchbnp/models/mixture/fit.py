"""What users ask of any fitted mixture, whatever its components."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
import xarray as xr
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.reading.counts import MOST_OBSERVATIONS
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records, labelled_frame
from torchbnp.data.structures.row_labels import aligned_with, labels_at, positions_of
from torchbnp.distributions import draws
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.table_making import NamedMakers
from torchbnp.models.mixture.atoms.base import Atoms
from torchbnp.models.mixture.clustering import Clustering
from torchbnp.models.mixture.methods import describe
from torchbnp.models.mixture.problem import MixtureProblem
from torchbnp.models.mixture.profiles import profile_exhibit, profiles, summaries, with_intervals
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.partitions import LOSSES
from torchbnp.posterior.predictive import PREDICTIVE_DRAWS
from torchbnp.reporting.results import Exhibit, Results, Tables
from torchbnp.reporting.words import Description, listed

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

Loss = Literal["vi", "binder"]

PREDICTIVE_ROWS = 1000
MOST_IN_ANSWER = 10
LEAST_AGREEMENT = 0.95  # the share of the rows that every chain must place alike
MOST_PAIRED_ROWS, PAIRED_ROWS_IN_REPORT = 10_000, 300


class MixtureFit(Fit):
    """Methods return tidy tables in the user's units. Rows have a DataFrame's own labels, or count from 0.

    >>> frame = torchbnp.example_data("galaxy")
    >>> model = torchbnp.Mixture(columns=["velocity"], weights="finite_mixture")
    >>> fit = model.fit(frame)
    """

    problem: MixtureProblem

    def cluster_counts(self) -> pd.DataFrame:
        """The posterior of the number of occupied components.

        Returns a table of `clusters` and `probability`.

        >>> fit.cluster_counts()
        """
        return self._distribution_of("clusters")

    def component_counts(self) -> pd.DataFrame:
        """The posterior of the number of components itself, empty ones included, for weights that draw it.

        Returns a table of `components` and `probability`.

        >>> fit.component_counts()
        """
        if "components" not in self.posterior:
            raise InputError("only finite_mixture weights, or an 'epsilon', draw the number of components")
        return self._distribution_of("components")

    def cluster_profiles(self, loss: Loss = "vi") -> pd.DataFrame:
        """A row for each cluster of `partition` and each column, with the cluster's size and its rows' own values.

        A numeric column has its `mean` and `sd`, and another its commonest `level` with that `level_share`. `certainty`
        is the posterior mean share of a member's component that is of the same cluster. `levels` words every level's
        share, and `estimate`, `lower` and `upper` are those of `cluster_summaries`, at 90%.

        loss: of `partition`: "vi" or "binder".

        Returns a table of `cluster`, `size`, `share`, `certainty`, `variable`, `mean`, `level`, `level_share`,
        `missing`, `sd`, `estimate`, `lower`, `upper` and `levels`.

        >>> fit.cluster_profiles()
        """
        return self._profiles(loss, self.cluster_summaries(loss))

    def cluster_summaries(self, loss: Loss = "vi", *, interval: float = 0.9) -> pd.DataFrame:
        """Each cluster's share of the rows, its mean of each numeric column, and its share at each level of the rest.

        The bands allow for doubt about which rows belong to it. `observed` is the value among its rows in `partition`.

        loss: of `partition`: "vi" or "binder".
        interval: the probability between `lower` and `upper`.

        Returns a table of `cluster`, `variable`, `level`, `mean`, `lower`, `upper`, `observed` and diagnostics.

        >>> fit.cluster_summaries()
        """
        return summaries(self.problem.records, self._clustering, self.draws, loss, interval)

    def partition_agreement(self, loss: Loss = "vi") -> pd.DataFrame:
        """Each chain's own best partition, and the share of the rows that it places as `partition` does.

        The partition is settled if every chain `agrees`, which takes 95% of the rows. One chain has none to agree with.

        loss: of `partition`: "vi" or "binder".

        Returns a table of `chain`, `clusters`, `share_alike` and `agrees`.

        >>> fit.partition_agreement()
        """
        table = pd.DataFrame(self._clustering.by_chain(loss), columns=["clusters", "share_alike"])
        return table.assign(agrees=table["share_alike"] >= LEAST_AGREEMENT).rename_axis("chain").reset_index()

    def co_clustering(self, rows: list[Any] | None = None) -> pd.DataFrame:
        """The probability that two rows share a component, as a square table over `rows`, by default all.

        rows: their labels.

        Returns that table.

        >>> fit.co_clustering()
        """
        index, fitted = self.problem.source.index, np.unique(self.problem.records.position)
        chosen = fitted if rows is None else positions_of(index, list(rows))
        if not np.isin(chosen, fitted).all() or not 0 < len(chosen) <= MOST_PAIRED_ROWS:
            known = f"from {fitted.min()} to {fitted.max()}" if index is None else "in the index of the fitted rows"
            raise InputError(f"give 1 to {MOST_PAIRED_ROWS:,} 'rows', each {known}")
        return pd.DataFrame(self._clustering.together(chosen), labels_at(index, chosen), labels_at(index, chosen))

    def partition(self, loss: Loss = "vi") -> pd.Series:
        """Each row's cluster, from 1 by decreasing size, under the variation of information or Binder's loss.

        loss: of `partition`: "vi" or "binder".

        Returns a Series with the data's index.

        >>> fit.partition()
        """
        labels = labels_at(self.problem.source.index, self.problem.records.position, "row")
        return pd.Series(self._clustering.estimate(loss) + 1, labels, name=loss)

    def cluster_probabilities(self, data: pd.DataFrame, loss: Loss = "vi") -> pd.DataFrame:
        """For each new row, the probability that it joins each cluster of `partition`, or a component with no rows.

        Joining a component counts towards each cluster in proportion to that component's rows.

        data: new rows, with the fitted columns.
        loss: of `partition`: "vi" or "binder".

        Returns a table with a row for each and a column for each cluster.

        >>> fit.cluster_probabilities(frame.head(3))
        """
        probabilities = self._clustering.probabilities(self.problem.read_new(data), loss)
        return pd.DataFrame(probabilities, as_frame(data).index, self._clustering.names(loss))

    def log_likelihood(self, data: pd.DataFrame | None = None) -> xr.DataArray:
        """Of each row under each draw's mixture, per unit of the user's. By default, of the fitted rows.

        data: new rows, with the fitted columns.

        Returns an array by `chain`, `draw` and `row`.

        >>> fit.log_likelihood()
        """
        rows = self.problem.records if data is None else self.problem.read_new(data)
        kept = self.likelihood_draws(rows)
        labels = labels_at(self.problem.source.index if data is None else as_frame(data).index, rows.position)
        coordinates = {"chain": self.posterior["chain"], "draw": self.posterior["draw"][kept]}
        coordinates["row"] = labels.to_flat_index().to_numpy()
        return xr.DataArray(self.row_log_likelihoods(rows, kept).numpy(), coordinates, list(coordinates))

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """Each new row's density, and its most probable `cluster` of `partition`, which is 0 for a new one.

        A rounded, censored or discrete value counts by its probability.

        data: new rows, with the fitted columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `mean`, `lower`, `upper`, `cluster` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        rows, index = self.problem.read_new(data), as_frame(data).index
        kept = self.likelihood_draws(rows)
        table = self.draws.bands(
            self.row_log_likelihoods(rows, kept).exp(), {"row": index.to_flat_index()}, interval, kept
        )
        table["cluster"] = np.roll(self.cluster_probabilities(data).to_numpy(), 1, 1).argmax(1)
        return aligned_with(table, index)

    def sample_predictive(self, count: int, *, seed: int = 0) -> pd.DataFrame:
        """New rows from the posterior predictive distribution, with no censoring and nothing missing.

        count: how many.
        seed: of the simulation.

        Returns a table of the model's columns.

        >>> fit.sample_predictive(100)
        """
        if not isinstance(count, Integral) or not 1 <= count <= MOST_OBSERVATIONS:
            raise InputError(
                f"count should be a whole number of at least 1 and at most {MOST_OBSERVATIONS:,}, got {count}"
            )
        rng = Generator().manual_seed(seed)
        atoms = draws.categorical(self._pooled_log_weights(slice(None)), count, rng)
        frame = labelled_frame(
            self.problem.records.columns[: len(self.model.columns)], self._atoms.simulate(atoms, rng)
        )
        return frame[list(self.problem.model.columns)]

    def predictive_distribution(self) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of a row's columns, in the model's order, as one Pyro mixture.

        Continuous columns are in the user's units. An age is its logarithm, and an ordinal its latent value.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        kept = self.draws.thinned(PREDICTIVE_DRAWS)
        log_weights = self._pooled_log_weights(kept)
        used = log_weights > -40
        return dist.MixtureSameFamily(dist.Categorical(logits=log_weights[used]), self._atoms.distribution(kept, used))

    @property
    @abstractmethod
    def _atoms(self) -> Atoms: ...

    @cached_property
    def _clustering(self) -> Clustering:
        return Clustering(self._atoms)

    @abstractmethod
    def _curve_makers(self, interval: float) -> NamedMakers: ...

    def _profiles(self, loss: Loss, estimates: pd.DataFrame) -> pd.DataFrame:
        own = profiles(self.problem.records, self._clustering.estimate(loss) + 1, self._clustering.certainty(loss))
        return with_intervals(own, estimates)

    @cached_property
    def _summary_results(self) -> Results:
        """The partition, and the verdict on it."""
        agreement = self.partition_agreement()
        partition = pd.DataFrame({"row": self.problem.records.position, "vi": self._clustering.estimate("vi") + 1})
        results = Results({"partition": partition})
        if len(agreement):
            least, counts = agreement["share_alike"].min(), sorted(set(agreement["clusters"]))
            results.add(Results({"partition_agreement": agreement}, {"partition_agreement": least}))
            if not agreement["agrees"].all():
                results.warnings.append(
                    f"UNSETTLED PARTITION: the chains' own best partitions have {listed(map(str, counts))} clusters, "
                    f"and one places only {least:.0%} of the rows as the whole run's does. Do not report the partition "
                    "or its profiles as settled. If the run has converged, several partitions are about as good, and "
                    "co_clustering shows which rows go together; otherwise sample on."
                )
        return results

    def _distribution_of(self, name: str) -> pd.DataFrame:
        sampled = self.draws.tensor(name)
        counts = torch.arange(int(sampled.min()), int(sampled.max()) + 1)
        table = band_table((sampled[..., None] == counts).double(), {name: counts.numpy()}, 0.9, self.draws.weighting())
        return table[[name, "mean", "mcse"]].rename(columns={"mean": "probability"})

    def _pooled_log_weights(self, kept: slice) -> Tensor:
        return (
            self.draws.weights(kept).log()[:, None] + self.draws.tensor("log_weights", kept).flatten(0, 1)
        ).flatten()

    @cached_property
    def cells_per_row(self) -> int:  # type: ignore[override]
        return self._atoms.cells_per_row

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        return self._atoms.row_log_likelihoods(rows, kept)

    def likelihood_draws(self, rows: Records) -> slice:
        return self._atoms.affordable(self._atoms.cost(rows))

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        shape = self.posterior["log_weights"].shape
        first_atoms = (shape[2] * torch.arange(shape[0] * shape[1])).view(shape[:2])[:, kept, None]
        atoms = first_atoms + self._atoms.new_labels(kept, rng)
        return self._atoms.simulate(atoms.flatten(), rng).reshape(*atoms.shape, -1)

    def answer(self, tables: Tables) -> str:
        sentences = []
        if "partition" in tables:
            sizes = tables["partition"]["vi"].value_counts()
            shown = listed([f"{size:,}" for size in sizes[:MOST_IN_ANSWER]] + ["fewer"] * (len(sizes) > MOST_IN_ANSWER))
            sentences.append(
                f"The best single partition has {len(sizes)} cluster{'s' * (len(sizes) > 1)}, with {shown} rows."
            )
        if "partition_agreement" in tables:
            is_settled = tables["partition_agreement"]["agrees"].all()
            sentences.append(f"The chains {'agree' if is_settled else 'do not agree'} on it.")
        if self.model.weights.kind == "finite_mixture":
            counts = tables["component_counts"]
            likeliest = counts.loc[counts["probability"].idxmax()]
            sentences.append(
                f"The most probable number of components, however small, is {likeliest['components']:.0f} "
                f"(probability {likeliest['probability']:.2f})."
            )
        return " ".join(sentences)

    def describe(self) -> Description:
        return describe(self.problem)

    def _table_makers(self, interval: float) -> NamedMakers:
        yield from self._curve_makers(interval)
        yield "cluster_counts", self.cluster_counts
        if "components" in self.posterior:
            yield "component_counts", self.component_counts
        yield "predictive_draws", partial(self.sample_predictive, PREDICTIVE_ROWS)

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.add(self._summary_results)
        clusters = {loss: self._clustering.estimate(loss) + 1 for loss in ("vi", "binder")}
        results.tables["partition"] = pd.DataFrame({"row": self.problem.records.position, **clusters})
        estimates = self.cluster_summaries(interval=interval)
        results.tables["cluster_profiles"] = self._profiles("vi", estimates)
        # These depend on the partition, which has a verdict of its own.
        results.tables["cluster_summaries"] = estimates.rename(columns={"rhat": "cluster_rhat"})
        distinct = results.tables["partition"]["row"].unique()
        rows = distinct[:: -(-len(distinct) // PAIRED_ROWS_IN_REPORT)]
        pairs = (
            pd.DataFrame(self._clustering.together(rows), rows, rows)
            .rename_axis(index="row", columns="other_row")
            .stack()
        )
        results.tables["co_clustering"] = pairs.rename("probability").reset_index()
        results.metrics |= {f"{loss}_clusters": int(clusters[loss].max()) for loss in LOSSES}
        return results

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        if "cluster_profiles" in tables:
            yield profile_exhibit(tables["cluster_profiles"])

    def preview(self, interval: float) -> Tables:
        return {"cluster_counts": self.cluster_counts()}

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixture.figures import Figures

        return Figures(self.problem.records, self.problem.model.response, interval).charts(tables)
