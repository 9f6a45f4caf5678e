"""Logit sticks, and their update given the labels.

Each stick is then a logistic regression, and proposals come from its Laplace approximation. That also lets neighbours
swap their labels, which they otherwise would never do, since their sticks would have to change completely.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.rows.logistic_sticks.reference import stick_regressions

NEWTON_STEPS, EXTRA_DF = 6, 4
RATES = "stick_walk", "stick_renewal", "label_swap"


class Laplace(NamedTuple):
    """A multivariate t for each stick, whose tails cover those of a regression that separates its rows."""

    mode: Tensor  # (chain, stick, term)
    factor: Tensor  # of the information

    def step(self, rng: Generator) -> Tensor:
        noise = draws.normal(self.mode, rng)[..., None]
        return torch.linalg.solve_triangular(self.factor.mT, noise, upper=True)[..., 0]

    def sample(self, rng: Generator) -> Tensor:
        df = torch.full_like(self.mode[..., :1], EXTRA_DF + self.mode.shape[2])
        return self.mode + self.step(rng) * (df / draws.chi_square(df, rng)).sqrt()

    def log_prob(self, coefficients: Tensor) -> Tensor:
        size = self.mode.shape[2]
        squares = ((coefficients - self.mode)[..., None] * self.factor).sum(2).square().sum(2)
        return log_determinant(self.factor) - (EXTRA_DF + 2 * size) / 2 * (squares / (EXTRA_DF + size)).log1p()


@dataclass(frozen=True)
class LogitSticks:
    """Weights that depend on covariates: at terms u, stick k takes the share logistic(uᵀγ_k) of what reaches it."""

    terms: Tensor  # (row, term)
    sd: Tensor  # of the coefficients' normal prior: (term,)
    count: int  # of the sticks, which is one fewer than the components

    @staticmethod
    def log_weights(coefficients: Tensor, terms: Tensor) -> Tensor:
        """(..., row, component), from coefficients (..., stick, term) and terms (row, term)."""
        logits = terms @ coefficients.mT
        log_taken = logsigmoid(logits)
        return pad(log_taken, (0, 1)) + pad(running_sums(log_taken - logits, -1), (1, 0))

    def sample_prior(self, chains: int, rng: Generator) -> Tensor:
        return self.sd * draws.normal(self.sd, rng, (chains, self.count, len(self.sd)))

    def log_conditional(self, coefficients: Tensor, labels: Tensor) -> Tensor:
        """Of each stick, up to a constant."""
        return stick_regressions(coefficients, labels, self.terms)[0] - (coefficients / self.sd).square().sum(2) / 2

    def update(self, coefficients: Tensor, labels: Tensor, rng: Generator) -> tuple[Tensor, Tensor, Named]:
        """A random walk, a fresh proposal, and then swaps. Also returns the old label of each new one."""
        place, parity = (
            torch.arange(self.count + 1, device=labels.device),
            draws.uniform(self.sd, rng, (len(labels), 1)) < 0.5,
        )
        partner = (place + 1 - 2 * ((place + parity) % 2)).clamp(0, self.count)
        both = torch.cat([labels, partner.gather(1, labels)])
        laplace = self.approximate(both)
        own, swapped = (Laplace(*half) for half in zip(*(part.chunk(2) for part in laplace), strict=True))

        walked = coefficients + 2 / len(self.sd) ** 0.5 * own.step(rng)
        walks = accepts(self.log_conditional(walked, labels) - self.log_conditional(coefficients, labels), rng)
        coefficients = choose(walks, walked, coefficients)

        proposed = torch.cat([own.sample(rng), swapped.sample(rng)])
        fresh_weight, swapped_weight = (self.log_conditional(proposed, both) - laplace.log_prob(proposed)).chunk(2)
        weight = self.log_conditional(coefficients, labels) - own.log_prob(coefficients)
        renews = accepts(fresh_weight - weight, rng)
        coefficients = choose(renews, proposed[: len(labels)], coefficients)

        gain = pad(swapped_weight - torch.where(renews, fresh_weight, weight), (0, 1))
        chances = draws.uniform(gain, rng).gather(1, torch.minimum(place, partner))
        swaps = (chances.log() < gain + gain.gather(1, partner)) & (partner != place)
        rates = dict(zip(RATES, (walks, renews, swaps), strict=True))
        coefficients = choose(swaps[:, :-1], proposed[len(labels) :], coefficients)
        return (
            coefficients,
            torch.where(swaps, partner, place),
            {name: each[:, :2].double().mean(1) for name, each in rates.items()},
        )

    def approximate(self, labels: Tensor) -> Laplace:
        """It starts from zero, so that it depends on the labels alone."""
        mode, precision = self.sd.new_zeros(len(labels), self.count, len(self.sd)), self.sd**-2
        for _ in range(NEWTON_STEPS):
            _, score, information = stick_regressions(mode, labels, self.terms)
            factor = torch.linalg.cholesky_ex(information + precision.diag()).L
            half = torch.linalg.solve_triangular(factor, (score - precision * mode)[..., None], upper=False)
            mode = mode + torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        return Laplace(mode, factor)
