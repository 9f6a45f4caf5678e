"""What every model offers. Describing a model imports nothing slow; fitting it does."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchbnp.data.reading import Reading
from torchbnp.errors import InputError, suggestion
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.options import Options, Precision, Seed

if TYPE_CHECKING:
    import pandas as pd

    from torchbnp.data.table import Table
    from torchbnp.models.fit import Fit
    from torchbnp.models.problem import Problem, Source
    from torchbnp.posterior.storage import Groups

_DEFAULT = Sampler()


class _Run(Options):
    seed: Seed
    precision: Precision


class Model(Options):
    """A model's settings, without data."""

    kind: str

    def fit(
        self,
        data: "pd.DataFrame | str | PathLike[str]",
        *,
        reading: Mapping[str, Any] | None = None,
        chains: int = _DEFAULT.chains,
        warmup: int = _DEFAULT.warmup,
        draws: int = _DEFAULT.draws,
        thin: int = _DEFAULT.thin,
        adaptive: bool | Mapping[str, Any] = False,
        seed: int = 0,
        device: str = "auto",
        precision: Precision = "float64",
        progress: bool = True,
    ) -> "Fit":
        """Sample the posterior. Each chain discards `warmup` iterations and keeps `draws`, of `thin` sweeps each.

        `data` may be the path of a file, and `reading` takes an experiment's `data` settings, such as `missing`.
        `adaptive`, true or its settings, then takes all those draws as the particles of an adaptive truncation.
        Warns about the data, a short truncation and parameters that have not converged.
        """
        from torchbnp.ops.dispatch import use_kernels

        run = _Run(seed=seed, precision=precision)
        sampler = Sampler(chains=chains, warmup=warmup, draws=draws, thin=thin, adaptive=adaptive)
        if sampler.adaptive:
            self._check_adaptive(sampler.adaptive)
        with use_kernels(precision=run.precision):
            return self._bind(self._table(data, Reading(**reading or {}))).sample(sampler, run.seed, device, progress)

    def _table(
        self, data: "pd.DataFrame | str | PathLike[str]", reading: Reading, others: Iterable["Model"] = ()
    ) -> "Table":
        from torchbnp.data.formats import read_table
        from torchbnp.data.table import Table

        if not isinstance(data, str | PathLike):
            return Table.of(data).read_as(reading)
        names = [name for model in (self, *others) for name in model._column_names()]
        return read_table(Path(data), names, reading, re.findall(r"\w+", self.model_dump_json()))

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
