"""What users ask of a fitted density regression."""

import pandas as pd
import torch

from torchbnp.extend import Description, GaussianMixture, LogitSticks, RegressionMixtureFit
from torchbnp.models.dependent.methods import describe
from torchbnp.models.dependent.problem import DependentProblem

LAST_SHARE_LIMIT = 0.005  # of the rows, in the component that takes what the others leave


class DependentFit(RegressionMixtureFit):
    """The fit of a `DensityRegression`.

    >>> frame = torchbnp.example_data("engel")
    >>> model = torchbnp.DensityRegression(response="food", formula="income")
    >>> fit = model.fit(frame)
    """

    problem: DependentProblem

    def response_mixtures(self, covariates: pd.DataFrame, kept: slice) -> GaussianMixture:
        problem = self.problem
        terms = torch.from_numpy(problem.design.matrix(covariates))
        weights_terms = torch.from_numpy(problem.weights_design.matrix(covariates))
        standard = GaussianMixture(
            log_weights=LogitSticks.log_weights(self.draws.tensor("sticks", kept), weights_terms),
            means=(terms @ self.draws.tensor("coefficients", kept).mT)[..., None],
            covariances=self.draws.tensor("covariances", kept)[:, :, None],
        )
        return standard.rescaled(problem.column.centre, terms.new_tensor([problem.column.scale]))

    def describe(self) -> Description:
        return describe(self.problem)

    def model_warnings(self) -> list[str]:
        if (share := float(self.draws.tensor("leftover_weight").mean())) <= LAST_SHARE_LIMIT:
            return []
        return [
            f"The truncation is too short: the last component has {share:.1%} of the rows "
            f"(limit {LAST_SHARE_LIMIT:.1%}). Raise model.truncation, say to {2 * self.model.truncation}."
        ]
