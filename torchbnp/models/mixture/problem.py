"""The model bound to its rows."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.custom import CustomFamily
from torchbnp.components.discrete import MISSING, DiscreteColumns
from torchbnp.components.family import ComponentFamily
from torchbnp.components.grouped_kernel import GroupedKernel
from torchbnp.components.mixed_types import MixedTypesFamily
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import build_normal
from torchbnp.components.settings import Component
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.distributions.settings import GammaPrior
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.models.mixture.featured import fastest_featured
from torchbnp.models.mixture.intake import MOST_LABELLED_ROWS, MixtureIntake
from torchbnp.models.mixture.passes import fastest
from torchbnp.ops.rows.layout import Rows
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import scalar_names

DEFAULT_PROBES, MOST_ROWS_WITHOUT_SPLITS = 9, 500
GROUP_CONCENTRATION = GammaPrior(shape=1, rate=0.1)

DIMENSIONS = {
    "base_mean": ("column",),
    "base_covariance": ("column", "other_column"),
    "covariance_scale": ("column", "other_column"),
    "log_weights": ("component",),
    "labels": ("row",),
    "group_log_weights": ("group", "component"),
    "log_size": ("count",),
    "count_logits": ("component", "count"),
    "log_levels": ("component", "level"),
    "atoms": ("component", "entry"),
    "means": ("component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class MixtureProblem(MixtureIntake, Problem):
    dimensions = DIMENSIONS

    def kernel(self, adaptive: Adaptive | None = None) -> MixtureKernel:
        # Neighbours in the first column are near few components, which lets the allocation skip the others.
        is_plain = not (self.model.group or self.discrete_places)
        order = np.argsort(self.records.recorded[:, 0] if is_plain else np.zeros(len(self.data)), kind="stable")
        model, records = self.model, self.records.select(order)
        max_level = adaptive.max_level if adaptive else None
        weights = build_weights(model.weights, model.truncation_method, model.truncation, len(records), max_level)
        label_order = torch.from_numpy(np.argsort(order)) if len(records) <= MOST_LABELLED_ROWS else None
        probes = None
        if adaptive and adaptive.stop_on == "predictive":
            spaced = records.select(np.linspace(0, len(records) - 1, DEFAULT_PROBES).astype(int))
            probes = _central(self.read_new(pd.DataFrame(adaptive.at)) if adaptive.at else spaced)
        # With few empty components to move into, a finite mixture needs splits to find a further cluster. Among few
        # values of one column a sweep has so many passes that these find it sooner.
        is_easy = len(records.columns) == 1 and len(records) <= MOST_ROWS_WITHOUT_SPLITS
        split_merge = model.split_merge or (is_plain and model.weights.kind == "finite_mixture" and not is_easy)
        kernel = MixtureKernel(weights, self._family(records), len(records), label_order, probes, split_merge)
        if not model.group:
            return fastest_featured(kernel) if self.discrete_places else fastest(kernel)
        group, concentration = torch.from_numpy(records.recorded[:, -1]).long(), model.group_concentration
        sizes = group.bincount(minlength=len(records.columns[-1].labels)).double()
        prior = concentration or GROUP_CONCENTRATION
        return fastest_featured(GroupedKernel(**vars(kernel), group=group, sizes=sizes, concentration=prior))

    @cached_property
    def discrete(self) -> DiscreteColumns:
        whole = self.whole.with_columns(self.discrete_places)
        typical = [
            np.nanmean(values)
            for column, values in zip(whole.columns, whole.recorded.T, strict=True)
            if not column.labels
        ]
        sizes = tuple(len(column.labels) for column in whole.columns if column.labels)
        light = self.model.nominal_prior == "light"
        level_weights = [2 / size if light else 1.0 for size in sizes for _ in range(size)]
        return DiscreteColumns(
            torch.tensor(typical, dtype=torch.float64), sizes, torch.tensor(level_weights, dtype=torch.float64)
        )

    def discrete_values(self, records: Records) -> Tensor:
        """(1, column, row)."""
        return torch.from_numpy(records.recorded[:, self.discrete_places].T[None]).nan_to_num(MISSING)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        scalars = {
            name: record[name]
            for name in (*scalar_names(self.model.weights), "shrinkage", "group_concentration")
            if name in record
        }
        for j, place in enumerate(self.discrete_places[: self.discrete.counts]):
            scalars[f"log_size[{self.data.columns[place].name}]"] = record["log_size"][..., j]
        for name in ("base_mean", "base_covariance", "covariance_scale"):
            if name in record:
                values = record[name] if name == "base_mean" else record[name].diagonal(dim1=-2, dim2=-1)
                scalars |= {f"{name}[{self.data.columns[j].name}]": values[..., j] for j in self.normal_places}
        return scalars

    def coordinates(self) -> dict[str, Any]:
        normal = [self.data.columns[j].name for j in self.normal_places]
        discrete = [self.data.columns[j] for j in self.discrete_places]
        return {
            "row": self.data.position,
            "column": normal,
            "other_column": normal,
            "count": [column.name for column in discrete if not column.labels],
            "level": [f"{column.name}, {label}" for column in discrete for label in column.labels],
            "group": list(map(str, self.data.columns[-1].labels)),
        }

    def prior_distributions(self) -> dict[str, Any]:
        return super().prior_distributions() | self._family(self.data).prior_distributions()

    def simulated_values(self, kernel: MixtureKernel, state: State) -> Floats:
        """The rows are exchangeable, so the kernel's order of them does not matter."""
        recorded = as_recorded(self.data.columns[: len(self.model.columns)], state.members.values.mT)
        recorded[..., self.discrete_places] = np.where(recorded < 0, np.nan, recorded)[..., self.discrete_places]
        group = self.data.recorded[:, len(self.model.columns) :]
        return np.concatenate([recorded, np.broadcast_to(group, (len(recorded), *group.shape))], 2)

    def _family(self, records: Records) -> ComponentFamily:
        normal: Any = self.numeric_family(records.with_columns(self.normal_places)) if self.normal_places else None
        if not self.discrete_places:
            return normal
        return MixedTypesFamily.of(normal, self.discrete, self.discrete_values(records))

    def numeric_family(self, records: Records) -> Any:
        lower, upper = (torch.from_numpy(bound.T)[None] for bound in records.intervals())
        if isinstance(self.model.component, Component):
            return CustomFamily(self.model.component, lower.contiguous())
        moments = [column.moments(values) for column, values in zip(records.columns, records.recorded.T, strict=True)]
        mean, variance = torch.tensor(moments, dtype=torch.float64).T
        rows = Rows.from_bounds(lower, upper, torch.zeros(len(records), dtype=torch.int64), 1)
        return build_normal(self.model.component, records.columns, mean, variance, rows)


def _central(records: Records) -> Tensor:
    """The point of each row's intervals that is nearest the centre, (column, row)."""
    return torch.from_numpy(np.clip(0, *records.intervals()).T)
