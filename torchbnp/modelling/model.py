"""What every model offers. Describing a model imports nothing slow; fitting it does."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar, overload

from pydantic import Field

from torchbnp.base.errors import InputError
from torchbnp.base.imports import quick_imports
from torchbnp.base.options import ColumnNames, Count, Options, Precision, Seed
from torchbnp.data.reading.settings import Reading
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.settings import ModelSettings

if TYPE_CHECKING:
    import pandas as pd
    from torch.distributions import Distribution

    from torchbnp.modelling.grouping import GroupFits
    from torchbnp.modelling.holdout import HoldoutScore
    from torchbnp.modelling.reading import Data

FitType = TypeVar("FitType")

MOST_SIMULATED_ROWS = 5_000_000

_DEFAULT = Sampler()


class _Run(Options):
    seed: Seed
    precision: Precision
    by: ColumnNames | None


class _Holdout(Options):
    fraction: Annotated[float, Field(gt=0, lt=1)]
    by: ColumnNames | None
    seed: Seed


class _Simulation(Options):
    draws: Annotated[Count, Field(le=100_000)]
    seed: Seed


class Model(ModelSettings, Generic[FitType]):
    """A model's settings, without data.

    Subclass `Model[YourFit]`. Give `kind` a default, add a field for each setting, and define `column_names`.

    >>> frame = torchbnp.example_data("galaxy")
    >>> model = torchbnp.Mixture(columns=["velocity"], weights="finite_mixture")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        for base in type(self).__mro__:
            for argument in getattr(base, "__pydantic_generic_metadata__", {}).get("args", ()):
                if isinstance(argument, type):
                    return argument
        raise InputError(f"{type(self).__name__} should subclass Model[YourFit], which names its fit")

    @overload
    def fit(self, data: "Data", *, by: None = None, **settings: Any) -> FitType: ...

    @overload
    def fit(self, data: "Data", *, by: str | Sequence[str], **settings: Any) -> "GroupFits": ...

    def fit(  # type: ignore[misc]  # the overloads leave the settings to this signature
        self,
        data: "Data",
        *,
        reading: Mapping[str, Any] | None = None,
        where: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        max_minutes: float = _DEFAULT.max_minutes,
        until: str | Sequence[str] | None = None,
        adaptive: bool | Mapping[str, Any] = False,
        seed: int = 0,
        device: str = "auto",
        precision: Precision = "float64",
        progress: bool = True,
        tensorboard: str | Path | None = None,
    ) -> "FitType | GroupFits":
        """Sample the posterior until all that a report would hold has converged, or `max_minutes` have passed.

        data: a pandas, Polars or Arrow table, a Series, an array, or the path of a file.
        reading: an experiment's `data` settings, such as `missing`.
        where: keep the rows with these values: {"sex": "F", "quarter": [1, 4], "year": {"from": 1996, "to": 2010}}.
        by: fit each group of these columns on its own, and return the `GroupFits`.
        chains: how many to run, from dispersed starts. By default, as many as suit the device.
        warmup, draws, thin: given any, each chain discards `warmup` iterations (200) and keeps `draws` (1000), of
            `thin` sweeps each (5).
        max_minutes: the budget of a run that is given none of those.
        until: such a run stops once these tables have converged. The verdict still covers all.
        adaptive: true or its settings; then all the draws become the particles of an adaptive truncation.
        seed: the same seed, settings and software give the same draws.
        device: "cpu", "cuda" or "cuda:N". "auto" takes a GPU only if the job would gain.
        precision: "float32" evaluates the rows' densities in single precision on a GPU.
        progress: whether to show a progress bar.
        tensorboard: a folder in which to log the run for TensorBoard. Each group of `by` gets its own within it.

        Returns the fit. It warns about the data, a short truncation and results that have not converged. Ctrl-C keeps
        what has been drawn since the warm-up, as a fit that is `interrupted`.

        >>> model.fit(frame, seed=1)
        """
        with quick_imports():
            from torchbnp.modelling.grouping import fit_groups
            from torchbnp.modelling.interactive import fit_with_warnings
            from torchbnp.ops.runtime.dispatch import use_kernels

            self.fit_type()

        run = _Run(seed=seed, precision=precision, by=by)
        lengths = {"warmup": warmup, "draws": draws, "thin": thin}
        given_chains = {} if chains is None else {"chains": chains}
        sampler = Sampler(max_minutes=max_minutes, until=until, adaptive=adaptive, **lengths, **given_chains)
        if sampler.adaptive:
            self.check_adaptive(sampler.adaptive)
        sample = partial(
            fit_with_warnings,
            sampler=sampler,
            seed=run.seed,
            device_name=device,
            precision=run.precision,
            progress=progress,
        )
        logs = None if tensorboard is None else Path(tensorboard)
        with use_kernels(precision=run.precision):
            if run.by:
                return fit_groups(self, data, _reading(reading, where), run.by, sample, logs)
            return sample(problem_of(self, data, reading, where), logs=logs)

    def holdout(
        self, data: "Data", fraction: float = 0.2, *, by: str | Sequence[str] | None = None, seed: int = 0,
        reading: Mapping[str, Any] | None = None, where: Mapping[str, Any] | None = None, **sampler: Any,
    ) -> "HoldoutScore":  # fmt: skip
        """Fit without a random share of the data, and score the predictions of it. The same seed holds the same out.

        data: as in `fit`.
        fraction: of the rows, or of the groups.
        by: hold out whole groups of these columns, to learn how well a new group is predicted.
        seed, reading, where: as in `fit`.
        sampler: `chains`, `warmup`, `draws`, `thin` or `max_minutes`, as in `fit`.

        Returns the mean `log_score` of the held rows, its `standard_error`, `converged`, each row's in a `table`, and
        the `fit`.

        >>> model.holdout(frame, warmup=20, draws=50)
        """
        from torchbnp.modelling.holdout import score_held_out
        from torchbnp.modelling.problem import bind
        from torchbnp.modelling.reading import table_for

        wanted = _Holdout(fraction=fraction, by=by, seed=seed)
        table = table_for(self, data, _reading(reading, where))
        return score_held_out(bind(self, table), table, wanted.fraction, wanted.by, Sampler(**sampler), wanted.seed)

    def simulate_prior(
        self, data: "Data", draws: int = 100, *, seed: int = 0, reading: Mapping[str, Any] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":  # fmt: skip
        """Data sets simulated from the prior, for prior predictive checks.

        data: gives the rows, whatever the model conditions on, and the scales of the default priors.
        draws: the number of data sets.
        seed, reading, where: as in `fit`.

        Returns the modelled columns, indexed by `draw` and by the data's `row`.

        >>> model.simulate_prior(frame)
        """
        import numpy as np
        import pandas as pd
        import torch

        from torchbnp.data.structures.records import labelled_frame
        from torchbnp.data.structures.row_labels import labels_at

        wanted = _Simulation(draws=draws, seed=seed)
        problem = problem_of(self, data, reading, where)
        records = problem.records
        if wanted.draws * len(records) > MOST_SIMULATED_ROWS:
            raise InputError(f"draws × rows should be at most {MOST_SIMULATED_ROWS:,}; lower draws")
        with torch.no_grad():
            values = problem.simulate_prior(wanted.draws, torch.Generator().manual_seed(wanted.seed))
        rows = labels_at(problem.source.index, records.position).to_flat_index()
        index = pd.MultiIndex.from_product([range(wanted.draws), rows], names=["draw", "row"])
        frame = labelled_frame(records.columns, np.concatenate(values)).set_axis(index)
        return frame if "simulated" in frame else frame.assign(simulated=True)

    def prior_distributions(
        self, data: "Data", *, reading: Mapping[str, Any] | None = None, where: Mapping[str, Any] | None = None
    ) -> dict[str, "Distribution"]:
        """The priors that a fit of these data would use, as Pyro distributions. Arguments are as in `fit`.

        A prior among the settings stands under its key. The others have the names and the scale of `fit.posterior`.

        data: as in `fit`.
        reading: as in `fit`.
        where: as in `fit`.

        Returns a dict of them.

        >>> model.prior_distributions(frame)
        """
        return problem_of(self, data, reading, where).prior_distributions()


def problem_of(
    model: ModelSettings, data: "Data", reading: Mapping[str, Any] | None = None, where: Mapping[str, Any] | None = None
) -> Any:
    from torchbnp.modelling.problem import bind
    from torchbnp.modelling.reading import table_for

    return bind(model, table_for(model, data, _reading(reading, where)))


def _reading(reading: Mapping[str, Any] | None, where: Mapping[str, Any] | None) -> Reading:
    read = Reading(**reading or {})
    return read.within(Reading(where=where).where or {}) if where else read
