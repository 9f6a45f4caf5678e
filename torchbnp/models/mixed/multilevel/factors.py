"""Updating one factor's effects, with the fixed effects, given all the others'; and passing effects down a nesting."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose
from torchbnp.models.mixed.kernel import MixedKernel, State
from torchbnp.ops.primitives.sums.reference import run_sums
from torchbnp.ops.rows.labels import by_label
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.clustered import ClusteredLaw
from torchbnp.zero_mean.evidence import Evidence

SHORTEST_STEP, LONGEST_STEP = 0.03, 1.0  # of a log factor; steps are spread between these, so nothing needs tuning


def update_clustered(kernel: MixedKernel, law: ClusteredLaw, state: State, rng: Generator) -> State:
    """The labels with the effects integrated out, the Gaussian block, and the spreads given and with the effects."""
    if isinstance(kernel.errors, CentredLaw):
        state, _ = kernel.walk_subjects(state, rng)
        state, _ = kernel.walk_coefficients(state, rng)
    designs = kernel.designs
    residuals = kernel.response - designs.fitted(state.coefficients, state.subjects)
    errors, by_row = kernel.errors.update(state.errors, residuals[:, None], rng)
    precision, response = errors.whitening[:, 0] ** 2, kernel.response - errors.means[..., 0].gather(1, by_row)
    grams = precision[:, None] * designs.gram[..., state.coefficients.shape[1] :]

    def scores(coefficients: Tensor) -> Tensor:
        return precision * designs.by_subject((response - coefficients @ designs.fixed.T)[..., None] * designs.random)

    mix, labels = draw_labels(state.effects, grams, scores(state.coefficients), rng)
    mix, labels = law.update_weights(mix, labels, rng)
    state = kernel.draw_block(replace(state, effects=mix, errors=errors), labels, by_row, rng)
    state = replace(state, effects=law.update_spreads(state.effects, labels, state.subjects, rng))
    return rescale(law, state, labels, grams, scores(state.coefficients), rng)


def draw_labels(mix: ZeroMeanState, grams: Tensor, scores: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
    """From the likelihood exp(scoreᵀb − bᵀ gram b / 2) of each group's effects b, which must be redrawn next."""
    evidence = Evidence.of(grams, scores, mix.whitening[:, :1])
    log_likelihoods = evidence.moved(torch.zeros_like(mix.counts[:, :1], dtype=torch.int64), mix.means)
    labels = draws.categorical(mix.weights.log_masses[:, None] + log_likelihoods.mT, 1, rng)[..., 0]
    return replace(mix, counts=mix.sums(labels, torch.ones_like(scores[..., 0]))), labels


def rescale(law: ClusteredLaw, state: State, labels: Tensor, grams: Tensor, scores: Tensor, rng: Generator) -> State:
    """Widen the components, and then stretch each term, carrying the effects along. That frees what they would pin."""

    def log_likelihood(effects: Tensor) -> Tensor:
        return (effects * (scores - (grams * effects[:, :, None]).sum(3) / 2)).sum((1, 2))

    mix, effects, size = state.effects, state.subjects, state.subjects.shape[2]
    lengths = SHORTEST_STEP * (LONGEST_STEP / SHORTEST_STEP) ** draws.uniform(effects, rng, (len(effects), size + 1))
    steps, identity = lengths * draws.normal(lengths, rng), torch.eye(size, dtype=effects.dtype, device=effects.device)
    for move in range(size + 1):
        if move == size:
            centres = by_label(mix.means, labels)
            (new, log_ratio), moved = (
                law.widened(mix, steps[:, move]),
                centres + (effects - centres) * steps[:, move, None, None].exp(),
            )
        else:
            log_factors = steps[:, move, None] * identity[move]
            (new, log_ratio), moved = law.stretched(mix, log_factors), effects * log_factors.exp()[:, None]
        accepted = accepts(log_ratio + log_likelihood(moved) - log_likelihood(effects), rng)
        mix, effects = choose(accepted, new, mix), choose(accepted, moved, effects)
    return replace(state, subjects=effects, effects=mix)


@dataclass(frozen=True)
class Nesting:
    """Each group of the `inner` factor lies within one of the `outer`, and they have some terms in common.

    What the outer group gains in those, its inner ones can lose without any row noticing. Drawn in turn, their effects
    would trade only as fast as the rows allow.
    """

    outer: int
    inner: int
    parent: Tensor  # each inner group's outer one
    in_order: Tensor  # the inner groups, parent after parent
    outer_terms: Tensor  # picks the common terms: (common, term)
    inner_terms: Tensor

    def trade(
        self, laws: tuple[ZeroMeanState, ZeroMeanState], outer: Tensor, inner: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw the amount from its normal conditional given the labels. Effects are (chain, group, term)."""
        precision, pull = _pulls(laws[0], outer, self.outer_terms, rng)
        by_inner, inner_pull = _pulls(laws[1], inner, self.inner_terms, rng)
        parents, groups = self.parent[None, self.in_order], outer.shape[1]
        precision = precision + run_sums(by_inner[:, self.in_order], parents, groups)
        amount = draws.normal_from_precision(
            run_sums(inner_pull[:, self.in_order], parents, groups) - pull, precision, rng
        )
        return outer + amount @ self.outer_terms, inner - amount[:, self.parent] @ self.inner_terms


def _pulls(mix: ZeroMeanState, effects: Tensor, terms: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """In the common terms, each group's prior precision, and that precision times its distance from its mean."""
    labels = mix.draw_labels(effects.mT.contiguous(), rng)[1]
    precision = by_label(terms @ mix.whitening.mT @ mix.whitening, labels)
    return precision @ terms.T, (precision * (effects - by_label(mix.means, labels))[:, :, None]).sum(3)
