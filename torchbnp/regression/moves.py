"""A sweep's updates in plain PyTorch. The fused kernel follows them draw for draw."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose
from torchbnp.ops.rows.labels import sum_by_label
from torchbnp.regression.approximation import Normal, Quadratic
from torchbnp.regression.design import Design
from torchbnp.regression.families import Family
from torchbnp.regression.fused_layout import (
    AUTOREGRESSIVE,
    CENTRED_ROUNDS,
    COMPONENTS,
    FIXED,
    GAP_SD,
    MIXTURE,
    MOST_LEAPS,
    MOST_SHARE_STEP,
    PASSES,
    SCALE,
    SHARE,
    TRAJECTORY,
)
from torchbnp.regression.prior import Prior, Tridiagonal, draw_log_weights
from torchbnp.regression.proposals import Jumps, folded, humped, with_value


@dataclass(frozen=True)
class Parameters:
    effects: Tensor  # (chain, effect)
    hyper: Tensor  # (chain, SCALE | SHARE, term)
    gaps: Tensor  # (chain, gap)
    atoms: Tensor  # (chain, mixture, component)
    log_weights: Tensor
    log_likelihood: Tensor  # (chain,)


@dataclass(frozen=True)
class Tuning:
    """What warm-up learns, and then freezes."""

    quadratic: Quadratic
    jumps: Jumps
    log_steps: Tensor  # of each gap, each `walked` hyperparameter, and the leaps: (chain, move)


class _Point(NamedTuple):
    """What follows from the hyperparameters and the white effects."""

    parameters: Parameters
    prior: Tridiagonal
    normal: Normal
    log_density: Tensor  # the exact posterior's, in those coordinates


@dataclass(frozen=True)
class Moves:
    design: Design
    prior: Prior
    family: Family

    @property
    def walked(self) -> list[tuple[int, int]]:
        """The hyperparameters that move with the white effects held, each as its term and SCALE or SHARE."""
        return [
            (term, which)
            for term, block in enumerate(self.prior.blocks)
            for which in (SCALE, SHARE)[: (block.kind != FIXED) + (block.kind == MIXTURE)]
        ]

    def due(self, turn: int) -> list[int]:
        """The `walked` ones of a pass. The largest group's mix slowest, so they are in every pass."""
        is_of_groups = [self.prior.blocks[term].first >= self.design.dense for term, _ in self.walked]
        return [move for move in range(len(self.walked)) if is_of_groups[move] or move % PASSES == turn]

    def sweep(self, now: Parameters, tuning: Tuning, rng: Generator) -> tuple[Parameters, Tensor]:
        """Returns the acceptance rates too, in the order of the steps."""
        steps, gaps = tuning.log_steps.exp(), now.gaps.shape[1]
        own_atoms = torch.zeros_like(now.effects)
        for term in self.prior.mixtures:
            now, own_atoms = self.update_mixture(term, now, own_atoms, rng)
        now = self.walk_centred(now, own_atoms, rng)
        accepted: list[list[Tensor]] = [[] for _ in range(steps.shape[1])]
        for turn in range(PASSES):
            now, of_gaps = self.walk_gaps(now, steps[:, :gaps], rng)
            now, of_scales = self.walk_whitened(now, tuning, own_atoms, self.due(turn), rng)
            now, of_leaps = self.leap(now, tuning.quadratic, own_atoms, steps[:, -1], rng)
            moves = [*range(gaps), *(gaps + move for move in self.due(turn)), -1]
            for move, each in zip(moves, [*of_gaps, *of_scales, of_leaps], strict=True):
                accepted[move].append(each.double())
        return now, torch.stack([torch.stack(each).mean(0) for each in accepted], 1)

    def update_mixture(
        self, term: int, now: Parameters, own_atoms: Tensor, rng: Generator
    ) -> tuple[Parameters, Tensor]:
        """Draw the labels, the weights and the atoms, and then shift the whole mixture against the intercept."""
        span, own = self.prior.blocks[term].span, self.prior.mixtures.index(term)
        scale, share = now.hyper[:, SCALE, term, None], now.hyper[:, SHARE, term, None]
        masses = self.prior.log_masses(term, now.hyper, now.effects, now.atoms[:, own], now.log_weights[:, own])
        labels = draws.categorical(masses, 1, rng)[..., 0]
        counts = sum_by_label(1.0, labels, COMPONENTS)
        totals = sum_by_label(now.effects[:, span] / scale, labels, COMPONENTS)
        log_weights = draw_log_weights(counts, rng)
        precision = 1 + counts * (1 - share) / share
        atoms = totals * (1 - share).sqrt() / share / precision + draws.normal(counts, rng) * precision.rsqrt()

        # The likelihood sees only the sum of the intercept and the atoms, so the priors alone settle this.
        reach, intercept_variance = scale * (1 - share).sqrt(), self.prior.blocks[0].sd ** 2
        precision = COMPONENTS + reach**2 / intercept_variance
        pull = reach * now.effects[:, :1] / intercept_variance - atoms.sum(1, keepdim=True)
        shift = pull / precision + draws.normal(pull, rng) * precision.rsqrt()

        effects, own_atoms = now.effects.clone(), own_atoms.clone()
        all_atoms, all_log_weights = now.atoms.clone(), now.log_weights.clone()
        effects[:, :1] -= reach * shift
        effects[:, span] += reach * shift
        all_atoms[:, own] = atoms + shift
        all_log_weights[:, own] = log_weights
        own_atoms[:, span] = all_atoms[:, own].gather(1, labels)
        return replace(now, effects=effects, atoms=all_atoms, log_weights=all_log_weights), own_atoms

    def walk_centred(self, now: Parameters, own_atoms: Tensor, rng: Generator) -> Parameters:
        """Each hyperparameter given its term's effects, which needs no pass over the rows."""
        hyper = now.hyper
        for term, block in enumerate(self.prior.blocks):
            step = 1.5 / math.sqrt(block.size)
            for which in (SCALE, SHARE)[: (block.kind != FIXED) + block.has_share] * CENTRED_ROUNDS:
                old, change = hyper[:, which, term], step * humped(now.log_likelihood, rng)
                proposal = with_value(
                    hyper, which, term, old * change.exp() if which == SCALE else folded(old + change)
                )
                after, before = (
                    self.prior.given(each, own_atoms).log_density(now.effects) for each in (proposal, hyper)
                )
                log_stretch = change if which == SCALE else 0.0
                hyper = choose(accepts(after - before + log_stretch, rng), proposal, hyper)
        return replace(now, hyper=hyper)

    def walk_gaps(self, now: Parameters, steps: Tensor, rng: Generator) -> tuple[Parameters, list[Tensor]]:
        accepted = []
        for gap, step in enumerate(steps.unbind(1)):
            gaps = now.gaps.clone()
            gaps[:, gap] = (gaps[:, gap] + step * humped(step, rng)).abs()
            proposal = self.at(replace(now, gaps=gaps), now.effects)
            prior_gain = (now.gaps[:, gap] ** 2 - gaps[:, gap] ** 2) / (2 * GAP_SD**2)
            accepted.append(accepts(proposal.log_likelihood - now.log_likelihood + prior_gain, rng))
            now = choose(accepted[-1], proposal, now)
        return now, accepted

    def walk_whitened(
        self, now: Parameters, tuning: Tuning, own_atoms: Tensor, due: list[int], rng: Generator
    ) -> tuple[Parameters, list[Tensor]]:
        """Each hyperparameter with the white effects held. An exact quadratic would integrate the effects out."""
        point, white = self._start(now, tuning.quadratic, own_atoms)
        accepted = []
        for move in due:
            (term, which), step = self.walked[move], tuning.log_steps[:, now.gaps.shape[1] + move].exp()
            is_jump = draws.uniform(step, rng) < tuning.jumps.chances
            hyper, log_ratio = tuning.jumps.propose(point.parameters.hyper, which, term, step, is_jump, rng)
            if self.prior.blocks[term].kind == AUTOREGRESSIVE:  # its persistence goes along, at no further cost
                share_step = (step / 2).clamp(max=MOST_SHARE_STEP)
                hyper, of_share = tuning.jumps.propose(hyper, SHARE, term, share_step, is_jump, rng)
                log_ratio = log_ratio + of_share
            prior = self.prior.given(hyper, own_atoms)
            normal = Normal.of(self.design, tuning.quadratic, prior)
            proposal = self._point(replace(now, hyper=hyper), prior, normal, white)
            accepted.append(accepts(proposal.log_density - point.log_density + log_ratio, rng))
            point = choose(accepted[-1], proposal, point)
        return point.parameters, accepted

    def leap(
        self, now: Parameters, quadratic: Quadratic, own_atoms: Tensor, step: Tensor, rng: Generator
    ) -> tuple[Parameters, Tensor]:
        """Hamiltonian steps of the white effects: half a kick, an exact rotation under N(0, I), and half a kick."""
        start, white = self._start(now, quadratic, own_atoms)
        momentum = draws.normal(white, rng)
        energy = 0.5 * momentum.square().sum(1) - start.log_density
        leaps = (TRAJECTORY / step).ceil().clamp(max=MOST_LEAPS)
        angle = torch.minimum(step, TRAJECTORY / leaps) * (0.8 + 0.4 * draws.uniform(step, rng))

        def force(white: Tensor) -> Tensor:
            """The gradient of the log density, less that of N(0, I)."""
            effects = start.normal.effects(white)
            score, _ = self.family.derivatives(self.design.predictor(effects), now.gaps)
            return white + start.normal.white_gradient(self.design.transposed(score) - start.prior.pull(effects))

        kick = force(white)
        for leap in range(MOST_LEAPS):
            own = (angle * (leap < leaps))[:, None]  # a chain that has made its leaps stands still
            momentum = momentum + own / 2 * kick
            white, momentum = own.cos() * white + own.sin() * momentum, own.cos() * momentum - own.sin() * white
            kick = force(white)
            momentum = momentum + own / 2 * kick
        end = self._point(now, start.prior, start.normal, white)
        accepted = accepts(energy - 0.5 * momentum.square().sum(1) + end.log_density, rng)
        return choose(accepted, end.parameters, now), accepted

    def at(self, now: Parameters, effects: Tensor) -> Parameters:
        """With these effects, and their log likelihood."""
        log_likelihood = self.family.log_likelihood(self.design.predictor(effects), now.gaps)
        return replace(now, effects=effects, log_likelihood=log_likelihood)

    def _start(self, now: Parameters, quadratic: Quadratic, own_atoms: Tensor) -> tuple[_Point, Tensor]:
        prior = self.prior.given(now.hyper, own_atoms)
        normal = Normal.of(self.design, quadratic, prior)
        return _Point(now, prior, normal, _log_density(now, prior, normal)), normal.white(now.effects)

    def _point(self, now: Parameters, prior: Tridiagonal, normal: Normal, white: Tensor) -> _Point:
        moved = self.at(now, normal.effects(white))
        return _Point(moved, prior, normal, _log_density(moved, prior, normal))


def _log_density(now: Parameters, prior: Tridiagonal, normal: Normal) -> Tensor:
    return now.log_likelihood + prior.log_density(now.effects) + normal.log_jacobian()
