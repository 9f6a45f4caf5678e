"""A sweep's updates in plain PyTorch. The fused kernel follows them draw for draw."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose
from torchbnp.ops.rows.labels import by_label, sum_by_label
from torchbnp.regression.approximation import Normal, Quadratic
from torchbnp.regression.design import Design
from torchbnp.regression.families.base import Family
from torchbnp.regression.fused_layout import (
    AUTOREGRESSIVE,
    CENTRED_ROUNDS,
    COMPONENTS,
    MOST_LEAPS,
    MOST_SHARE_STEP,
    PASSES,
    SCALE,
    SHARE,
    TRAJECTORY,
)
from torchbnp.regression.prior import Banded, Prior, draw_log_weights
from torchbnp.regression.proposals import Jumps, folded, humped, with_value


@dataclass(frozen=True)
class Parameters:
    effects: Tensor  # (chain, effect)
    hyper: Tensor  # (chain, hyperparameter, term)
    gaps: Tensor  # the family's own parameters: (chain, gap)
    atoms: Tensor  # (chain, line, component)
    log_weights: Tensor  # (chain, mixture, component)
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
    log_density: Tensor  # the exact posterior's, in those coordinates


@dataclass(frozen=True)
class Moves:
    design: Design
    prior: Prior
    family: Family
    offset: Tensor  # of the predictor: (1 or chain, row)

    @property
    def walked(self) -> list[tuple[int, int]]:
        """The hyperparameters that move with the white effects held, each as its term and its place."""
        return [
            (term, which)
            for term, block in enumerate(self.prior.blocks)
            for which in block.hyperparameters
            if block.kind != AUTOREGRESSIVE or which == SCALE
        ]

    def due(self, turn: int) -> list[int]:
        """The `walked` ones of a pass. The largest group's mix slowest, so they are in every pass."""
        is_of_groups = [self.prior.blocks[term].first >= self.design.dense for term, _ in self.walked]
        return [move for move in range(len(self.walked)) if is_of_groups[move] or move % PASSES == turn]

    def sweep(self, now: Parameters, tuning: Tuning, rng: Generator) -> tuple[Parameters, Tensor]:
        """Returns the acceptance rates too, in the order of the steps."""
        steps, gaps = tuning.log_steps.exp(), self.family.walked_gaps
        own_atoms = torch.zeros_like(now.effects)
        for term in self.prior.mixtures:
            now, own_atoms = self.update_mixture(term, now, own_atoms, rng)
        now = self.walk_centred(now, own_atoms, rng)
        accepted: list[list[Tensor]] = [[] for _ in range(steps.shape[1])]
        for turn in range(PASSES):
            if self.family.has_spread and gaps:
                now, of_gaps = self.walk_spread(now, tuning.quadratic, own_atoms, steps[:, 0], rng)
            else:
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
        """Draw the labels, the weights and the atoms, and then shift the whole mixture against the fixed effects."""
        share = now.hyper[:, SHARE, term, None, None]
        masses = self.prior.log_masses(term, now.hyper, now.effects, now.atoms, now.log_weights)
        labels = draws.categorical(masses, 1, rng)[..., 0]
        counts = sum_by_label(1.0, labels, COMPONENTS)
        totals = sum_by_label(self.prior.standard(term, now.hyper, now.effects), labels, COMPONENTS).mT
        all_log_weights = now.log_weights.clone()
        all_log_weights[:, self.prior.mixtures.index(term)] = draw_log_weights(counts, rng)
        precision = 1 + counts[:, None] * (1 - share) / share
        atoms = totals * (1 - share).sqrt() / share / precision + draws.normal(totals, rng) * precision.rsqrt()

        atoms, effects = self.shift_mixture(term, now, atoms, rng)
        all_atoms, own_atoms = now.atoms.clone(), own_atoms.clone()
        all_atoms[:, self.prior.lines_of(term)] = atoms
        own_atoms[:, self.prior.blocks[term].span] = by_label(atoms.mT, labels).flatten(1)
        return replace(now, effects=effects, atoms=all_atoms, log_weights=all_log_weights), own_atoms

    def shift_mixture(self, term: int, now: Parameters, atoms: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """The likelihood sees only the sum of the fixed effects and the atoms, so the priors alone settle this."""
        block, precisions = self.prior.blocks[term], self.prior.carrier_precisions
        reaches = (1 - now.hyper[:, SHARE, term, None, None]).sqrt() * self.prior.root(term, now.hyper)
        noise = draws.normal(atoms[..., 0], rng)
        atoms, effects = atoms.clone(), now.effects.clone()
        fixed = effects[:, : len(precisions)]
        for line in range(block.width):
            carried = reaches[..., line] @ self.prior.carriers[self.prior.lines_of(term)]
            precision = COMPONENTS + carried.square() @ precisions
            pull = (carried * fixed) @ precisions - atoms[:, line].sum(1)
            shift = (pull / precision + noise[:, line] * precision.rsqrt())[:, None]
            fixed -= carried * shift
            effects[:, block.span] += (reaches[..., line] * shift).repeat(1, block.size)
            atoms[:, line] += shift
        return atoms, effects

    def walk_centred(self, now: Parameters, own_atoms: Tensor, rng: Generator) -> Parameters:
        """Each hyperparameter given its term's effects, which needs no pass over the rows."""
        hyper = now.hyper
        for term, block in enumerate(self.prior.blocks):
            step = 1.5 / math.sqrt(block.size)
            for which in block.hyperparameters * CENTRED_ROUNDS:
                is_scale = which % 2 == SCALE
                old, change = hyper[:, which, term], step * humped(now.log_likelihood, rng)
                proposal = with_value(hyper, which, term, old * change.exp() if is_scale else folded(old + change))
                after, before = (
                    self.prior.given(each, own_atoms).log_density(now.effects) for each in (proposal, hyper)
                )
                log_stretch = change if is_scale else 0.0
                hyper = choose(accepts(after - before + log_stretch, rng), proposal, hyper)
        return replace(now, hyper=hyper)

    def walk_gaps(self, now: Parameters, steps: Tensor, rng: Generator) -> tuple[Parameters, list[Tensor]]:
        accepted = []
        for gap, step in enumerate(steps.unbind(1)):
            gaps = now.gaps.clone()
            change = step * humped(step, rng)
            gaps[:, gap] *= change.exp()
            proposal = self.at(replace(now, gaps=gaps), now.effects)
            prior_gain = self.family.log_gap_prior(gaps) - self.family.log_gap_prior(now.gaps) + change
            accepted.append(accepts(proposal.log_likelihood - now.log_likelihood + prior_gain, rng))
            now = choose(accepted[-1], proposal, now)
        return now, accepted

    def walk_spread(
        self, now: Parameters, quadratic: Quadratic, own_atoms: Tensor, step: Tensor, rng: Generator
    ) -> tuple[Parameters, list[Tensor]]:
        """The errors' sd with the white effects held, since effects nearly as many as the rows would pin it."""
        prior = self.prior.given(now.hyper, own_atoms)
        normal = self.normal(quadratic, prior, now.gaps)
        change = step * humped(step, rng)
        gaps = now.gaps * change.exp()[:, None]
        proposal = self._point(
            replace(now, gaps=gaps), prior, self.normal(quadratic, prior, gaps), normal.white(now.effects)
        )
        prior_gain = self.family.log_gap_prior(gaps) - self.family.log_gap_prior(now.gaps) + change
        accepted = accepts(proposal.log_density - _log_density(now, prior, normal) + prior_gain, rng)
        return choose(accepted, proposal.parameters, now), [accepted]

    def walk_whitened(
        self, now: Parameters, tuning: Tuning, own_atoms: Tensor, due: list[int], rng: Generator
    ) -> tuple[Parameters, list[Tensor]]:
        """Each hyperparameter with the white effects held. An exact quadratic would integrate the effects out."""
        prior = self.prior.given(now.hyper, own_atoms)
        normal = self.normal(tuning.quadratic, prior, now.gaps)
        point = _Point(now, _log_density(now, prior, normal))
        white = normal.white(now.effects)
        accepted = []
        for move in due:
            (term, which), step = self.walked[move], tuning.log_steps[:, self.family.walked_gaps + move].exp()
            is_jump = draws.uniform(step, rng) < tuning.jumps.chances
            hyper, log_ratio = tuning.jumps.propose(point.parameters.hyper, which, term, step, is_jump, rng)
            if self.prior.blocks[term].kind == AUTOREGRESSIVE:  # its persistence goes along, at no further cost
                share_step = (step / 2).clamp(max=MOST_SHARE_STEP)
                hyper, of_share = tuning.jumps.propose(hyper, SHARE, term, share_step, is_jump, rng)
                log_ratio = log_ratio + of_share
            prior = self.prior.given(hyper, own_atoms)
            normal = self.normal(tuning.quadratic, prior, now.gaps)
            proposal = self._point(replace(now, hyper=hyper), prior, normal, white)
            accepted.append(accepts(proposal.log_density - point.log_density + log_ratio, rng))
            point = choose(accepted[-1], proposal, point)
        return point.parameters, accepted

    def leap(
        self, now: Parameters, quadratic: Quadratic, own_atoms: Tensor, step: Tensor, rng: Generator
    ) -> tuple[Parameters, Tensor]:
        """Hamiltonian steps of the white effects: half a kick, an exact rotation under N(0, I), and half a kick."""
        prior = self.prior.given(now.hyper, own_atoms)
        normal = self.normal(quadratic, prior, now.gaps)
        white = normal.white(now.effects)
        momentum = draws.normal(white, rng)
        energy = 0.5 * momentum.square().sum(1) - _log_density(now, prior, normal)
        leaps = (TRAJECTORY / step).ceil().clamp(max=MOST_LEAPS)
        angle = torch.minimum(step, TRAJECTORY / leaps) * (0.8 + 0.4 * draws.uniform(step, rng))

        def force(white: Tensor) -> Tensor:
            """The gradient of the log density, less that of N(0, I)."""
            effects = normal.effects(white)
            score, _ = self.family.derivatives(self.predictor(effects), now.gaps)
            return white + normal.white_gradient(self.design.transposed(score) - prior.pull(effects))

        kick = force(white)
        for leap in range(MOST_LEAPS):
            own = (angle * (leap < leaps))[:, None]  # a chain that has made its leaps stands still
            momentum = momentum + own / 2 * kick
            white, momentum = own.cos() * white + own.sin() * momentum, own.cos() * momentum - own.sin() * white
            kick = force(white)
            momentum = momentum + own / 2 * kick
        end = self._point(now, prior, normal, white)
        accepted = accepts(energy - 0.5 * momentum.square().sum(1) + end.log_density, rng)
        return choose(accepted, end.parameters, now), accepted

    def predictor(self, effects: Tensor) -> Tensor:
        return self.design.predictor(effects) + self.offset

    def normal(self, quadratic: Quadratic, prior: Banded, gaps: Tensor) -> Normal:
        return Normal.of(self.design, quadratic, prior, self.offset, self.family.spread(gaps))

    def at(self, now: Parameters, effects: Tensor) -> Parameters:
        """With these effects, and their log likelihood."""
        log_likelihood = self.family.log_likelihood(self.predictor(effects), now.gaps)
        return replace(now, effects=effects, log_likelihood=log_likelihood)

    def _point(self, now: Parameters, prior: Banded, normal: Normal, white: Tensor) -> _Point:
        moved = self.at(now, normal.effects(white))
        return _Point(moved, _log_density(moved, prior, normal))


def _log_density(now: Parameters, prior: Banded, normal: Normal) -> Tensor:
    return now.log_likelihood + prior.log_density(now.effects) + normal.log_jacobian()
