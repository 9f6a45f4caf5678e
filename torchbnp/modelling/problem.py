"""A model bound to its data."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.base.state import flatten
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.distributions.metropolis import Tunable
from torchbnp.distributions.scalar_priors import distribution_of
from torchbnp.distributions.settings import priors_among
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Intake
from torchbnp.modelling.settings import ModelSettings

MOST_ENTRIES = 100  # of a record that the default `scalars` reports


class Problem(Intake):
    """A model with its data, from which the defaults that depend on them follow.

    A subclass gives `data_type`, `read` and `kernel`. All else has a default.

    data: the rows to fit, as a `data_type`, which stores and restores them.
    whole: all the rows, if some are held out. Scales and levels should come from these.
    dimensions: the names of each record's axes after chain and draw.
    """

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    @abstractmethod
    def kernel(self, adaptive: Adaptive | None = None) -> Kernel:
        """The sampler, with its tensors on the CPU. `adaptive` is set only if the model's `check_adaptive` allows."""

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        """The label-free numbers to report and to judge, from a kernel's records with any leading axes.

        By default, the records that are one number, and each entry of a short vector or matrix. A record is left out
        if it runs along the components, whose labels mean nothing, or along the rows, or if it is a step size.
        """
        scalars = {}
        for name, axes in self._reported_axes.items():
            for place in itertools.product(*(enumerate(labels) for labels in axes)):
                suffix = f"[{', '.join(str(label) for _, label in place)}]" if place else ""
                entry: tuple[Any, ...] = (..., *(index for index, _ in place))
                scalars[name + suffix] = record[name][entry]
        return scalars

    @cached_property
    def _reported_axes(self) -> dict[str, list[Any]]:
        """For each record in the default `scalars`, the labels along its axes after the chain."""
        with torch.no_grad():
            kernel = self.kernel()
            state = kernel.initial_state(2, Generator().manual_seed(0))
            sample = kernel.record(state)
            step_sizes = _tuned_records(kernel, state)
        coordinates = self.coordinates()
        # An axis that `dimensions` does not name is known by its length.
        lengths = {len(self.data)} | {
            values.shape[-1] for name, values in (flatten(state) | sample).items() if _holds_weights(name, values)
        }
        reported = {}
        for name, values in sample.items():
            shape = values.shape[1:]
            names = self.dimensions.get(name)
            is_left_out = {"component", "row"}.intersection(names) if names else lengths.intersection(shape)
            is_short = math.prod(shape) <= MOST_ENTRIES and (values.is_floating_point() or not shape)
            if is_short and not is_left_out and name not in ("leftover_weight", *step_sizes):
                axes = zip(names or [""] * len(shape), shape, strict=True)
                reported[name] = [list(coordinates.get(axis, range(length))) for axis, length in axes]
        return reported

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

    def prior_records(self, draws: int, rng: Generator) -> Named:
        kernel = self.kernel()
        return kernel.record(kernel.sample_prior(draws, rng))

    def simulate_prior(self, draws: int, rng: Generator) -> Floats:
        kernel = self.kernel()
        return self.simulated_values(*kernel.simulate(kernel.sample_prior(draws, rng), rng))


def _tuned_records(kernel: Kernel, state: Any) -> list[str]:
    """Those that tuning changes. They stand still after the warm-up, so their chains could never agree."""
    if not isinstance(kernel, Tunable):
        return []
    state, rates = kernel.sweep(state, Generator().manual_seed(0))
    before = kernel.record(state)
    after = kernel.record(kernel.tune(state, rates, 1.0))
    return [name for name, values in before.items() if not values.nan_to_num().equal(after[name].nan_to_num())]


def _holds_weights(name: str, values: Tensor) -> bool:
    return name.endswith(("log_weights", "log_masses")) and values.dim() > 1


def bind(model: ModelSettings, table: Table) -> Any:
    """The model's problem."""
    model = model.settled(table)
    return model.problem_type().from_table(model, table)


def as_recorded(columns: tuple[Column, ...], standard: Tensor) -> Floats:
    """standard: (chain, row, column), or (chain, row) for one column."""
    values = torch.atleast_3d(standard).numpy()
    return np.stack([column.to_recorded(values[..., j]) for j, column in enumerate(columns)], 2)


def recorded_from(columns: tuple[Column, ...], standard: Tensor) -> Floats:
    """standard: (chain, draw, row, column)."""
    return as_recorded(columns, standard.flatten(0, 1)).reshape(standard.shape)
