"""A Dirichlet process mixture of Poisson regressions: y_i ~ Σ_k w_k Poisson(exp(x_iᵀβ_k)), with β_k ~ N(0, sd² I)."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchbnp import extend


@dataclass(frozen=True)
class State:
    weights: extend.WeightState
    beta: Tensor  # (chain, component, term)
    labels: Tensor  # (chain, row)


def log_poisson(y: Tensor, log_rate: Tensor) -> Tensor:
    return y * log_rate - log_rate.exp() - (y + 1).lgamma()


@dataclass(frozen=True)
class Sampler(extend.Kernel):
    response: Tensor  # (1 or chain, row)
    x: Tensor  # (row, term)
    weights: extend.TruncatedWeights
    sd: float

    def sample_prior(self, chains: int, rng: Generator) -> State:
        weights = self.weights.sample_prior(chains, rng)
        beta = self.sd * extend.normal(self.x, rng, (chains, self.weights.level, self.x.shape[1]))
        return State(weights, beta, extend.categorical(weights.log_weights, len(self.x), rng))

    def simulate(self, state: State, rng: Generator) -> tuple["Sampler", State]:
        return replace(self, response=torch.poisson(self.log_rates(state.beta, state.labels).exp(), rng)), state

    def sweep(self, state: State, rng: Generator) -> tuple[State, extend.Named]:
        counts = extend.sum_by_label(1, state.labels, self.weights.level)
        angle = (3 * extend.uniform(counts, rng) / (1 + self.sd**2 * counts).sqrt()).atan()[..., None]
        new = angle.cos() * state.beta + angle.sin() * self.sd * extend.normal(state.beta, rng)  # keeps β's prior
        old_fit, new_fit = (log_poisson(self.response, self.log_rates(b, state.labels)) for b in (state.beta, new))
        accepted = extend.accepts(extend.sum_by_label(new_fit - old_fit, state.labels, self.weights.level), rng)
        weights, order, _ = self.weights.update(state.weights, counts, rng)
        beta = extend.by_label(extend.choose(accepted, new, state.beta), order)
        joint = weights.log_weights[..., None] + log_poisson(self.response[:, None], beta @ self.x.T)
        return State(weights, beta, extend.categorical(joint.mT, 1, rng)[..., 0]), {"beta": accepted.double().mean(1)}

    def record(self, state: State) -> extend.Named:
        counts = extend.sum_by_label(1, state.labels, self.weights.level)
        return self.weights.record(state.weights, counts) | {"beta": state.beta}

    def log_joint(self, state: State) -> Tensor:
        rows = log_poisson(self.response, self.log_rates(state.beta, state.labels))
        rows = rows + extend.by_label(state.weights.log_weights, state.labels)
        return rows.sum(1) + self.weights.log_prior(state.weights) - (state.beta / self.sd).square().sum((1, 2)) / 2

    def log_rates(self, beta: Tensor, labels: Tensor) -> Tensor:
        return (extend.by_label(beta, labels) * self.x).sum(2)


class PoissonProblem(extend.Problem):
    data_type = extend.RegressionData

    @classmethod
    def read(cls, model: "PoissonMixture", table: extend.Table) -> tuple[extend.RegressionData, list[str]]:
        y = table.numbers(model.response)
        table.require(model.response, ~((y < 0) | (y % 1 > 0)), "is not a count")
        return extend.read_regression(table, model.response, model.formula), []

    def kernel(self, adaptive: extend.Adaptive | None = None) -> Sampler:
        weights = extend.build_weights(self.model.weights, None, self.model.truncation, len(self.data))
        y, x = self.data.tensors(self.model.formula, self.whole)
        return Sampler(y, x, weights, self.model.sd)


class PoissonFit(extend.Fit):
    problem: PoissonProblem

    def row_log_likelihoods(self, rows: extend.RegressionData, kept: slice) -> Tensor:
        y, x = rows.tensors(self.model.formula, self.problem.whole)
        each = log_poisson(y, self.draws.tensor("beta", kept) @ x.T)
        return (self.draws.tensor("log_weights", kept)[..., None] + each).logsumexp(2)

    def tables(self, interval: float) -> extend.NamedTables:
        y = torch.arange(self.problem.records.recorded.max() + 1)
        each = self.draws.tensor("log_weights")[..., None] + log_poisson(y, self.draws.tensor("beta")[..., :1])
        yield "counts_at_baseline", self.draws.bands(each.exp().sum(2), {"count": y}, interval)


class PoissonMixture(extend.Model[PoissonFit]):
    kind: str = "poisson_mixture"
    response: str
    formula: str = "1"
    weights: extend.AnyWeights = extend.Weights()
    truncation: extend.Count = 20
    sd: extend.Positive = 2

    def column_names(self) -> list[str]:
        return [self.response, *extend.formula_columns(self.formula)]
