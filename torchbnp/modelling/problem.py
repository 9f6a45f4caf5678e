"""A model bound to its data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.records import Records
from torchbnp.distributions.scalar_priors import distribution_of
from torchbnp.distributions.settings import priors_among
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.kernel import Kernel
from torchbnp.modelling.settings import ModelSettings
from torchbnp.modelling.source import Source
from torchbnp.named import Named


class Problem(ABC):
    """A model with its data, from which the defaults that depend on them follow.

    A subclass gives `data_type`, `read` and `kernel`. All else has a default.

    data: the rows to fit, as a `data_type`, which stores and restores them.
    whole: all the rows, if some are held out. Scales and levels should come from these.
    dimensions: the names of each record's axes after chain and draw.
    """

    data_type: ClassVar[type[Any]] = Records
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init__(self, model: Any, data: Any, source: Source, whole: Any = None) -> None:
        self.model = model
        self.data = data
        self.source = source
        self.whole = data if whole is None else whole

    @classmethod
    def from_table(cls, model: Any, table: Table) -> Self:
        data, warnings = cls.read(model, table)
        return cls(model, data, Source.of(table, data.response.position, warnings))

    @classmethod
    @abstractmethod
    def read(cls, model: Any, table: Table) -> tuple[Any, list[str]]:
        """The model's data, and any warnings about them. Raises an InputError that names what is wrong."""

    @abstractmethod
    def kernel(self, adaptive: Adaptive | None = None) -> Kernel:
        """The sampler, with its tensors on the CPU. `adaptive` is set only if the model's `check_adaptive` allows."""

    @property
    def records(self) -> Records:
        """The columns whose distribution the model describes."""
        return self.data.response

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        """The label-free numbers to report and to judge, from a kernel's records with any leading axes.

        By default, the records that have the fewest axes.
        """
        fewest = min(values.dim() for values in record.values())
        return {name: each for name, each in record.items() if each.dim() == fewest and name != "leftover_weight"}

    def coordinates(self) -> dict[str, Any]:
        """The labels along the axes in `dimensions`."""
        names = [column.name for column in self.records.columns]
        return {"column": names, "other_column": names}

    def to_dataset(self, draws: Named) -> xr.Dataset:
        """The kernel's records under their axes' names. Override this to relabel draws before they are stored."""

        def axes(name: str) -> tuple[str, ...]:
            unnamed = tuple(f"{name}_axis_{axis}" for axis in range(draws[name].dim() - 2))
            return "chain", "draw", *self.dimensions.get(name, unnamed)

        dataset = xr.Dataset({name: (axes(name), values.numpy()) for name, values in draws.items()})
        return dataset.assign_coords({axis: each for axis, each in self.coordinates().items() if axis in dataset.dims})

    def scored_values(self) -> pd.DataFrame:
        """What the pointwise likelihood is of, indexed by its units. Fits are comparable if these are equal."""
        return self.records.scored()

    def holdout_strata(self) -> list[NDArray[np.int64]]:
        """The sets of rows from each of which a share is held out."""
        return [np.arange(len(self.data))]

    def prior_distributions(self) -> dict[str, Distribution]:
        """The priors as Pyro distributions. By default those among the settings, under their keys."""
        return {key: distribution_of(prior) for key, prior in priors_among(self.model).items()}

    def simulated_values(self, kernel: Any, state: Any) -> Floats:
        """From what `Kernel.simulate` returns, each chain's data as `records` would hold them: (chain, row, column).

        By default, from the kernel's `response` on the standard scale: (chain, row), or (chain, row, column).
        """
        if not hasattr(kernel, "response"):
            raise InputError(f"define {type(self).__name__}.simulated_values, or call the kernel's data `response`")
        return as_recorded(self.records.columns, kernel.response)

    def simulate_prior(self, draws: int, rng: Generator) -> Floats:
        kernel = self.kernel()
        return self.simulated_values(*kernel.simulate(kernel.sample_prior(draws, rng), rng))

    def hold_out(self, fraction: float, seed: int) -> tuple[Self, Any]:
        """The problem without a random share of its rows, and those rows."""
        rng = np.random.default_rng(seed)
        held = np.zeros(len(self.data), bool)
        for stratum in self.holdout_strata():
            held[rng.choice(stratum, round(fraction * len(stratum)), replace=False)] = True
        if not held.any() or held.all():
            raise InputError(
                f"holdout.fraction {fraction} takes {held.sum()} of {len(held)} rows; change it, or set holdout to null"
            )
        source = self.source.using(self.records.position[~held])
        return type(self)(self.model, self.data.select(~held), source, self.data), self.data.select(held)


def bind(model: ModelSettings, table: Table) -> Any:
    """The model's problem."""
    return model.problem_type().from_table(model, table)


def as_recorded(columns: tuple[Column, ...], standard: Tensor) -> Floats:
    """standard: (chain, row, column), or (chain, row) for one column."""
    values = torch.atleast_3d(standard).numpy()
    return np.stack([column.to_recorded(values[..., j]) for j, column in enumerate(columns)], 2)
