"""The names with which to write a model, a component or a prior on weights. docs/own-models.md shows how.

You write the statistics. Storage, resuming, sharding, memory estimates, diagnostics, running until converged, the
report and TensorBoard follow from them.

A model:        `Model` (settings), `Problem` (those with data), `Kernel` (the sampler) and `Fit` (results).
A component:    `Component`, for use in `torchbnp.Mixture`.
Weights:        `StickWeights`, for use in `torchbnp.Mixture` and `torchbnp.ProbitRegression`.
"""

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.base.options import Count, Positive
from torchbnp.components.settings import Component
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.design import Design
from torchbnp.data.structures.formulas import formula_columns
from torchbnp.data.structures.panel import Panel, read_panel
from torchbnp.data.structures.records import Records, read_records
from torchbnp.data.structures.regression import RegressionData, read_regression
from torchbnp.data.structures.survey import Survey, read_series
from torchbnp.distributions.draws import categorical, normal, uniform
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import Parameter
from torchbnp.inference.growable import Growable
from torchbnp.inference.metropolis import accepts, choose, tuned
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.draws import Draws
from torchbnp.modelling.fit import Fit, NamedTables
from torchbnp.modelling.model import Model
from torchbnp.modelling.problem import Problem
from torchbnp.ops.rows.labels import by_label, sum_by_label
from torchbnp.plots.chart import Chart
from torchbnp.reporting.results import Exhibit, Results
from torchbnp.reporting.words import Description
from torchbnp.weights.base import TruncatedWeights, WeightState
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import AnyWeights, StickWeights, Weights

__all__ = [
    "Adaptive", "AnyWeights", "Chart", "ColumnType", "Component", "Count", "Description", "Design", "Draws",
    "Exhibit", "Fit", "Growable", "Kernel", "Model", "Named", "NamedTables", "Panel", "Parameter",
    "Positive", "Problem", "Records",
    "RegressionData", "Results", "StickWeights", "Survey", "Table", "TruncatedWeights", "WeightState", "Weights",
    "accepts", "build_weights", "by_label", "categorical", "choose", "formula_columns", "normal", "read_panel",
    "read_records", "read_regression", "read_series", "seeded_from", "sum_by_label", "tuned", "uniform",
]  # fmt: skip
