"""Proposals for the hyperparameters: a walk from the present value, or a jump that ignores it.

Jumps are drawn from a logistic distribution fitted to the warm-up, on a scale on which the posterior is about
symmetric: the root of a scale, and the log odds of a share. One that is accepted is as good as a new draw. Walks
remain for wherever that fit is poor.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchbnp.distributions import draws
from torchbnp.regression.fused_layout import HUMP, SCALE

JUMP_CHANCE = 0.85
WIDTH = 0.6  # of the logistic, as a share of the draws' sd; its own sd is then a tenth above theirs
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class Jumps:
    centres: Tensor  # (chain, hyperparameter, term)
    variances: Tensor
    chances: Tensor  # that a move is a jump: (chain,)

    @classmethod
    def starting_at(cls, hyper: Tensor) -> "Jumps":
        return cls(_transformed(hyper), torch.zeros_like(hyper), torch.zeros_like(hyper[:, 0, 0]))

    @property
    def widths(self) -> Tensor:
        return WIDTH * self.variances.clamp(min=LEAST_VARIANCE).sqrt()

    def following(self, hyper: Tensor, gain: float) -> "Jumps":
        """With a new draw in the running mean and variance."""
        gap = _transformed(hyper) - self.centres
        return Jumps(self.centres + gain * gap, (1 - gain) * (self.variances + gain * gap**2), self.chances)

    def propose(
        self, hyper: Tensor, which: int, term: int, step: Tensor, is_jump: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """The hyperparameters with this one changed, and the log ratio of the way back to the way there."""
        old, centre, width = hyper[:, which, term], self.centres[:, which, term], self.widths[:, which, term]
        walked = old + step * humped(old, rng)
        drawn = centre + width * torch.logit(draws.uniform(old, rng))
        landed = drawn**2 if which % 2 == SCALE else torch.sigmoid(drawn)
        log_ratio = _log_density(old, which, centre, width) - _log_density(landed, which, centre, width)
        if which % 2 == SCALE:
            log_ratio = log_ratio.masked_fill(drawn <= 0, -math.inf)
        new = torch.where(is_jump, landed, walked.abs() if which % 2 == SCALE else folded(walked))
        return with_value(hyper, which, term, new), torch.where(is_jump, log_ratio, 0.0)


def humped(like: Tensor, rng: Generator) -> Tensor:
    """A symmetric step of variance 1."""
    side = 2 * (draws.uniform(like, rng) < 0.5).double() - 1
    return HUMP * side + math.sqrt(1 - HUMP**2) * draws.normal(like, rng)


def folded(value: Tensor) -> Tensor:
    """Reflected into (0, 1)."""
    return (value - 2 * (value / 2 + 0.5).floor()).abs()


def with_value(hyper: Tensor, which: int, term: int, value: Tensor) -> Tensor:
    changed = hyper.clone()
    changed[:, which, term] = value
    return changed


def _transformed(hyper: Tensor) -> Tensor:
    scales, shares = hyper.unflatten(1, (-1, 2)).unbind(2)
    return torch.stack([scales.sqrt(), torch.logit(shares)], 2).flatten(1, 2)


def _log_density(value: Tensor, which: int, centre: Tensor, width: Tensor) -> Tensor:
    """Of a jump that lands at this value, up to a constant."""
    transformed = value.sqrt() if which % 2 == SCALE else torch.logit(value)
    log_stretch = -transformed.log() if which % 2 == SCALE else -torch.log(value * (1 - value))
    standard = (transformed - centre) / width
    return logsigmoid(standard) + logsigmoid(-standard) + log_stretch
