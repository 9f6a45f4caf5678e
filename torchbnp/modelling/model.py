"""What every model offers. Describing a model imports nothing slow; fitting it does."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, overload

from torchbnp.data.reading.settings import Reading
from torchbnp.errors import InputError, suggestion
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.options import ColumnNames, Options, Precision, Seed

if TYPE_CHECKING:
    import pandas as pd

    from torchbnp.data.reading.table import Table
    from torchbnp.modelling.fit import Fit
    from torchbnp.modelling.grouping import GroupFits
    from torchbnp.modelling.problem import Problem, Source
    from torchbnp.posterior.storage import Groups

    Data: TypeAlias = pd.DataFrame | str | PathLike[str]

_DEFAULT = Sampler()


class _Run(Options):
    seed: Seed
    precision: Precision
    by: ColumnNames | None


class Model(Options):
    """A model's settings, without data."""

    kind: str

    @overload
    def fit(self, data: "Data", *, by: None = None, **settings: Any) -> "Fit": ...

    @overload
    def fit(self, data: "Data", *, by: str | Sequence[str], **settings: Any) -> "GroupFits": ...

    def fit(  # type: ignore[misc]  # the overloads leave the settings to this signature
        self,
        data: "Data",
        *,
        reading: Mapping[str, Any] | None = None,
        where: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        chains: int = _DEFAULT.chains,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        max_minutes: float = _DEFAULT.max_minutes,
        adaptive: bool | Mapping[str, Any] = False,
        seed: int = 0,
        device: str = "auto",
        precision: Precision = "float64",
        progress: bool = True,
    ) -> "Fit | GroupFits":
        """Sample the posterior until all that a report would hold has converged, or `max_minutes` have passed.

        data: a DataFrame, or the path of a file.
        reading: an experiment's `data` settings, such as `missing`.
        where: keep the rows with these values: {"sex": "F", "quarter": [1, 4], "year": {"from": 1996, "to": 2010}}.
        by: fit each group of these columns on its own, and return the `GroupFits`.
        warmup, draws, thin: given any, each chain discards `warmup` iterations (200) and keeps `draws` (1000), of
            `thin` sweeps each (5).
        adaptive: true or its settings; then all the draws become the particles of an adaptive truncation.

        Warns about the data, a short truncation and results that have not converged.
        """
        from torchbnp.ops.runtime.dispatch import use_kernels

        run = _Run(seed=seed, precision=precision, by=by)
        lengths = {"warmup": warmup, "draws": draws, "thin": thin}
        sampler = Sampler(chains=chains, max_minutes=max_minutes, adaptive=adaptive, **lengths)
        if sampler.adaptive:
            self._check_adaptive(sampler.adaptive)
        read = Reading(**reading or {})
        read = read.within(Reading(where=where).where or {}) if where else read
        with use_kernels(precision=run.precision):
            if not run.by:
                return self._bind(self._table(data, read)).sample(sampler, run.seed, device, progress)
            from torchbnp.modelling.grouping import fit_groups

            return fit_groups(self, data, read, run.by, lambda each: each.sample(sampler, run.seed, device, progress))

    def _table(self, data: "Data", reading: Reading, others: Iterable["Model"] = ()) -> "Table":
        from torchbnp.data.reading.filters import filtered
        from torchbnp.data.reading.formats import read_table
        from torchbnp.data.reading.summary_rows import without_summary_rows
        from torchbnp.data.reading.table import Table

        models = (self, *others)
        levels = list(_leaves([reading.where, *(list(_declared_levels(model.model_dump())) for model in models)]))
        if not isinstance(data, str | PathLike):
            table = Table.of(data, getattr(self, "time", None)).read_as(reading)
            return filtered(without_summary_rows(table, levels))
        names = [name for model in models for name in model._column_names()] + list(reading.where or ())
        words = re.findall(r"\w+", f"{self.model_dump_json()} {reading.where or ''}")
        return filtered(read_table(Path(data), names, reading, words, levels))

    def _check_adaptive(self, settings: Adaptive) -> None:
        raise InputError(f"the {self.kind} model has no adaptive truncation")

    @abstractmethod
    def _column_names(self) -> list[str]:
        """The columns that the model reads."""

    @abstractmethod
    def _bind(self, table: "Table") -> "Problem":
        """Read the data and settle the defaults that depend on them."""

    @abstractmethod
    def _restore(self, groups: "Groups", source: "Source") -> "Problem":
        """The inverse of `Problem.to_groups`."""


def _declared_levels(settings: Any) -> Iterator[Any]:
    for key, value in settings.items() if isinstance(settings, Mapping) else ():
        yield from [value] if key == "levels" else _declared_levels(value)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(each)
    else:
        yield value


def require_growth(settings: Adaptive, level: int | None) -> None:
    """For a model whose adaptive truncation follows no predictive density."""
    if settings.stop_on != "ess":
        raise InputError("this model's adaptive truncation stops on the ESS; set adaptive.stop_on to ess")
    if level and settings.max_level <= level:
        raise InputError(f"adaptive.max_level should be above the starting truncation of {level}")


def model_types() -> dict[str, type[Model]]:
    from torchbnp.models.constrained.model import MeanConstrainedMixture
    from torchbnp.models.curves.model import HierarchicalCurves
    from torchbnp.models.dynamic_ordinal.model import DynamicOrdinalRegression
    from torchbnp.models.mixed.model import LinearMixedModel
    from torchbnp.models.mixture.model import Mixture
    from torchbnp.models.probit.model import ProbitRegression
    from torchbnp.models.switching.model import MarkovSwitchingRegression
    from torchbnp.models.trend.model import TrendModel

    types = (
        DynamicOrdinalRegression,
        Mixture,
        MarkovSwitchingRegression,
        ProbitRegression,
        LinearMixedModel,
        MeanConstrainedMixture,
        TrendModel,
        HierarchicalCurves,
    )
    return {each.model_fields["kind"].default: each for each in types}


def model_type(kind: object) -> type[Model]:
    types = model_types()
    if not isinstance(kind, str) or kind not in types:
        raise InputError(f"unknown kind {kind!r}; {suggestion(str(kind), types)}")
    return types[kind]
