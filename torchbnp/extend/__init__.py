"""The names with which to write a model, a component or a prior on weights. docs/own-models.md shows how.

You write the statistics. Storage, resuming, sharding, memory estimates, diagnostics, running until converged, the
report and TensorBoard follow from them. The density regression and the maturity model import nothing else.

A model:        `Model` (settings), `Problem` (those with data), `Kernel` (the sampler) and `Fit` (results).
A component:    `Component`, for use in `torchbnp.Mixture`.
Weights:        `StickWeights`, for use in `torchbnp.Mixture` and `torchbnp.ProbitRegression`.

`regression` has a sampler for regressions with random effects, `surveys` the parts of a model of fish, and `words`
phrases for a report's methods.
"""

from typing import TYPE_CHECKING

from torchbnp.base.imports import on_first_use

if TYPE_CHECKING:
    from torchbnp.base.errors import InputError
    from torchbnp.base.kernel import Kernel
    from torchbnp.base.named import Named
    from torchbnp.base.options import Count, Options, Positive
    from torchbnp.components.family import ComponentFamily, Members, select_atoms
    from torchbnp.components.logit_regressions import LogitMixture, sweep_logit_mixture
    from torchbnp.components.regression_prior import build_regressions
    from torchbnp.components.settings import Component
    from torchbnp.data.reading.column_types import ColumnType
    from torchbnp.data.reading.table import Table
    from torchbnp.data.structures.columns import Floats, far_outliers
    from torchbnp.data.structures.covariates import read_covariates
    from torchbnp.data.structures.design import Design
    from torchbnp.data.structures.formulas import formula_columns
    from torchbnp.data.structures.panel import Panel, read_panel
    from torchbnp.data.structures.records import Records, read_records
    from torchbnp.data.structures.regression import RegressionData, read_declared, read_regression
    from torchbnp.data.structures.survey import Survey, read_series
    from torchbnp.distributions.draws import categorical, normal, uniform
    from torchbnp.distributions.metropolis import accepts, choose, tuned
    from torchbnp.distributions.seeding import seeded_from
    from torchbnp.distributions.settings import Parameter
    from torchbnp.inference.growable import Growable
    from torchbnp.inference.settings import Adaptive
    from torchbnp.modelling.draws import Draws
    from torchbnp.modelling.fit import Fit
    from torchbnp.modelling.intake import Footprint, Intake
    from torchbnp.modelling.model import Model
    from torchbnp.modelling.problem import Problem, as_recorded
    from torchbnp.modelling.regression_mixture_fit import RegressionMixtureFit
    from torchbnp.modelling.settings import FormulaSettings
    from torchbnp.modelling.table_making import NamedTables
    from torchbnp.ops.rows.labels import by_label, sum_by_label
    from torchbnp.plots.chart import Chart
    from torchbnp.posterior.mixture import GaussianMixture
    from torchbnp.posterior.pointwise import row_blocks
    from torchbnp.reporting.results import Exhibit, Results, Tables
    from torchbnp.reporting.words import Description
    from torchbnp.weights.base import TruncatedWeights, WeightState
    from torchbnp.weights.build import build_weights
    from torchbnp.weights.logit_sticks import LogitSticks
    from torchbnp.weights.settings import AnyWeights, StickWeights, Weights

__all__ = [
    "Adaptive", "AnyWeights", "Chart", "ColumnType", "Component", "ComponentFamily", "Count", "Description", "Design",
    "Draws", "Exhibit", "Fit", "Floats", "Footprint", "FormulaSettings", "GaussianMixture", "Growable", "InputError",
    "Intake", "Kernel", "LogitMixture", "LogitSticks", "Members", "Model", "Named", "NamedTables", "Options", "Panel",
    "Parameter", "Positive", "Problem", "Records", "RegressionData", "RegressionMixtureFit", "Results", "StickWeights",
    "Survey", "Table", "Tables", "TruncatedWeights", "WeightState", "Weights", "accepts", "as_recorded",
    "build_regressions", "build_weights", "by_label", "categorical", "choose", "far_outliers", "formula_columns",
    "normal", "read_covariates", "read_declared", "read_panel", "read_records", "read_regression", "read_series",
    "row_blocks", "seeded_from", "select_atoms", "sum_by_label", "sweep_logit_mixture", "tuned", "uniform",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(__name__)
