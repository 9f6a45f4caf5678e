"""The prior of the effects and of their hyperparameters.

Each term has a `scale` σ, and a `share` in (0, 1) with a Beta(2, 2) prior. The share is an autoregression's
persistence, or the part κ of a mixture's variance that lies within its components:

    u_j = σ (√(1 − κ) z_label(j) + √κ ε_j),    z_k, ε_j ~ N(0, 1),    labels from Dirichlet process sticks.

Other terms ignore their share. `hyper` is (chain, hyperparameter, term), and `own_atoms` has each effect's z.

Where a group has several effects, σ above is a lower triangular `root` of their covariance. Each effect has a scale,
and each pair a share s, whose 2s − 1 is their partial correlation. The shares' priors make all correlation matrices
equally probable. Scales stand at the even places of `hyper`, and shares at the odd ones.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.distributions import draws
from torchbnp.ops.rows.labels import by_label
from torchbnp.regression.fused_layout import AUTOREGRESSIVE, COMPONENTS, FIXED, INDEPENDENT, MIXTURE, SHARE
from torchbnp.regression.terms import Autoregressive, Coefficient, Group, Term


class Block(NamedTuple):
    """Where a term's effects stand, and what its prior is."""

    first: int
    end: int
    kind: int
    width: int
    sd: float

    @property
    def span(self) -> slice:
        return slice(self.first, self.end)

    @property
    def size(self) -> int:
        return (self.end - self.first) // self.width

    @property
    def pairs(self) -> list[tuple[int, int, int]]:
        """Of a group's effects, the later first, each with the place of its share."""
        pairs = [(i, j) for i in range(self.width) for j in range(i)]
        return [(i, j, SHARE + 2 + 2 * number) for number, (i, j) in enumerate(pairs)]

    @property
    def hyperparameters(self) -> list[int]:
        """The places of those that it learns."""
        scales = [2 * effect for effect in range(self.width) if self.kind != FIXED]
        shares = [SHARE] * (self.kind in (AUTOREGRESSIVE, MIXTURE)) + [place for _, _, place in self.pairs]
        return sorted(scales + shares)

    def shape_of_pair(self, earlier: int) -> float:
        """Both parameters of its share's beta prior."""
        return (self.width - earlier) / 2


class Banded(NamedTuple):
    """A normal prior on effects. Band d of its precision has the entry of each effect and the one d places before."""

    bands: Tensor  # (chain, band, effect)
    mean: Tensor  # (chain, effect)
    log_constant: Tensor  # (chain,), with the hyperparameters' own log prior

    def pull(self, effects: Tensor) -> Tensor:
        """Minus the gradient of the log density."""
        gap = effects - self.mean
        pull = self.bands[:, 0] * gap
        for step in range(1, self.bands.shape[1]):
            band = self.bands[:, step, step:]
            pull = pull + pad(band * gap[:, :-step], (step, 0)) + pad(band * gap[:, step:], (0, step))
        return pull

    def log_density(self, effects: Tensor) -> Tensor:
        return self.log_constant - 0.5 * ((effects - self.mean) * self.pull(effects)).sum(1)


@dataclass(frozen=True)
class Prior:
    blocks: tuple[Block, ...]
    term: Tensor  # of each effect
    has_before: Tensor  # 1 for an effect that follows another of its autoregression
    sds: Tensor  # this and the rest are (term,)
    sizes: Tensor
    kinds: Tensor
    carriers: Tensor  # those of the mixtures' terms: (line of the atoms, fixed effect)
    carrier_precisions: Tensor  # of those fixed effects' priors
    widest: int

    @classmethod
    def of(cls, terms: list[Term], widest: int = 1) -> "Prior":
        """widest: leaves room in `hyper` for a term of this width."""
        ends = list(accumulate(term.effects for term in terms))
        blocks = tuple(
            Block(end - term.effects, end, _kind_of(term), term.width, term.sd)
            for term, end in zip(terms, ends, strict=True)
        )
        sizes, kinds = torch.tensor([(block.end - block.first, block.kind) for block in blocks]).T
        term = torch.repeat_interleave(sizes)
        has_before = pad(term.diff() == 0, (1, 0)) & (kinds[term] == AUTOREGRESSIVE)
        sds = torch.tensor([block.sd for block in blocks], dtype=torch.float64)
        carriers = _carriers_of(terms)
        precisions = sds[term[: carriers.shape[1]]] ** -2
        widest = max(widest, *(block.width for block in blocks))
        return cls(blocks, term, has_before.double(), sds, sizes.double(), kinds, carriers, precisions, widest)

    @property
    def mixtures(self) -> list[int]:
        return [term for term, block in enumerate(self.blocks) if block.kind == MIXTURE]

    def lines_of(self, term: int) -> slice:
        """Where a mixture's atoms stand: a line for each of a group's effects."""
        first = sum(self.blocks[other].width for other in self.mixtures if other < term)
        return slice(first, first + self.blocks[term].width)

    def root(self, term: int, hyper: Tensor) -> Tensor:
        """From hyper (..., hyperparameter, term) to (..., effect, effect)."""
        block = self.blocks[term]
        root = hyper[..., : 2 * block.width : 2, term].diag_embed()
        for i, j, place in block.pairs:
            correlation = 2 * hyper[..., place, term] - 1
            root[..., i, j] = correlation * root[..., i, i]
            root[..., i, i] *= (1 - correlation**2).sqrt()
        return root

    def by_group(self, term: int, effects: Tensor) -> Tensor:
        """From all the effects to this term's, (..., group, effect)."""
        block = self.blocks[term]
        return effects[..., block.span].unflatten(-1, (block.size, block.width))

    def standard(self, term: int, hyper: Tensor, effects: Tensor) -> Tensor:
        """`by_group`, with the root divided out."""
        return torch.linalg.solve_triangular(self.root(term, hyper), self.by_group(term, effects).mT, upper=False).mT

    def given(self, hyper: Tensor, own_atoms: Tensor) -> Banded:
        """Other terms are the special cases with a persistence of 0, and with all their variance within."""
        scale, share = hyper[:, :2].unbind(1)
        is_series, is_mixture = self.kinds == AUTOREGRESSIVE, self.kinds == MIXTURE
        persistence, within = share * is_series, torch.where(is_mixture, share, 1.0)
        log_constants = (
            -self.sizes * (scale.log() + 0.5 * within.log())
            - 0.5 * (self.sizes - 1) * torch.log(1 - persistence**2)
            - 0.5 * (scale / self.sds) ** 2
            + (is_series | is_mixture) * torch.log(share * (1 - share))
        )
        precision = (1 / (scale**2 * within))[:, self.term]
        coupling = (persistence / (1 - persistence**2))[:, self.term]
        neighbours = self.has_before + pad(self.has_before[1:], (0, 1))
        bands = hyper.new_zeros(len(hyper), max(2, self.widest), len(self.term))
        bands[:, 0] = precision * (1 + neighbours * persistence[:, self.term] * coupling)
        bands[:, 1] = -self.has_before * precision * coupling
        mean = (scale * (1 - within).sqrt())[:, self.term] * own_atoms
        for term, block in enumerate(self.blocks):
            if block.width > 1:
                root = self.root(term, hyper)
                bands[:, : block.width, block.span] = _bands_of(root, within[:, term]).repeat(1, 1, block.size)
                means = (1 - within[:, term, None, None]).sqrt() * self.by_group(term, own_atoms) @ root.mT
                mean[:, block.span] = means.flatten(1)
                log_constants[:, term] += self._further_log_constant(term, hyper, root)
        return Banded(bands, mean, log_constants.sum(1))

    def _further_log_constant(self, term: int, hyper: Tensor, root: Tensor) -> Tensor:
        """Beyond that of independent effects that all have the first scale."""
        block = self.blocks[term]
        scales = hyper[:, : 2 * block.width : 2, term]
        total = -block.size * (root.diagonal(dim1=1, dim2=2) / scales[:, :1]).log().sum(1)
        total = total - 0.5 * (scales[:, 1:] / block.sd).square().sum(1)
        for _, earlier, place in block.pairs:
            share = hyper[:, place, term]
            total = total + (block.shape_of_pair(earlier) - 1) * torch.log(share * (1 - share))
        return total

    def log_masses(self, term: int, hyper: Tensor, effects: Tensor, atoms: Tensor, log_weights: Tensor) -> Tensor:
        """Of a mixture's components for its groups, but for the normal's constant: (chain, group, component)."""
        share = hyper[:, SHARE, term, None, None]
        own_atoms = (1 - share).sqrt() * atoms[:, self.lines_of(term)]
        gap = self.standard(term, hyper, effects)[..., None] - own_atoms[:, None]
        return log_weights[:, self.mixtures.index(term), None] - 0.5 * gap.square().sum(2) / share

    def log_density(self, hyper: Tensor, effects: Tensor, atoms: Tensor, log_weights: Tensor) -> Tensor:
        """With the labels summed out. The sticks are uniform, so their density is constant."""
        total, others = -0.5 * atoms.square().sum((1, 2)), effects.clone()
        for term in self.mixtures:
            total = total + self.log_masses(term, hyper, effects, atoms, log_weights).logsumexp(2).sum(1)
            others[:, self.blocks[term].span] = 0
        return total + self.given(hyper, torch.zeros_like(effects)).log_density(others)

    def sample_hyper(self, chains: int, rng: Generator) -> Tensor:
        count = max(self.widest, 1 + self.widest * (self.widest - 1) // 2)  # of the scales, and of the shares
        sds = self.sds.expand(chains, count, -1)
        scales = torch.where(self.kinds == FIXED, sds, sds * draws.normal(sds, rng).abs())
        shapes = torch.full_like(scales, 2.0)
        for term, block in enumerate(self.blocks):
            for _, earlier, place in block.pairs:
                shapes[:, place // 2, term] = block.shape_of_pair(earlier)
        return torch.stack([scales, draws.log_beta(shapes, shapes, rng)[0].exp()], 2).flatten(1, 2)

    def sample_mixtures(self, hyper: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """The atoms, (chain, line, component), and the log weights, (chain, mixture, component)."""
        atoms = draws.normal(hyper, rng, (len(hyper), len(self.carriers), COMPONENTS))
        return atoms, draw_log_weights(hyper.new_zeros(len(hyper), len(self.mixtures), COMPONENTS), rng)

    def sample_effects(self, hyper: Tensor, atoms: Tensor, log_weights: Tensor, rng: Generator) -> Tensor:
        terms = range(len(self.blocks))
        return torch.cat([self.sample_term(term, hyper, atoms, log_weights, rng).flatten(1) for term in terms], 1)

    def sample_term(
        self, term: int, hyper: Tensor, atoms: Tensor, log_weights: Tensor, rng: Generator, groups: int | None = None
    ) -> Tensor:
        """The effects of so many groups, by default of all the term's: (chain, group, effect)."""
        block = self.blocks[term]
        size = groups or block.size
        share = hyper[:, SHARE, term, None, None]
        standard = draws.normal(hyper, rng, (len(hyper), size, block.width))
        for period in range(1, size) if block.kind == AUTOREGRESSIVE else ():
            carried = share[:, 0] * standard[:, period - 1]
            standard[:, period] = carried + (1 - share[:, 0] ** 2).sqrt() * standard[:, period]
        if block.kind == MIXTURE:
            labels = draws.categorical(log_weights[:, self.mixtures.index(term)], size, rng)
            standard = (1 - share).sqrt() * by_label(atoms[:, self.lines_of(term)].mT, labels) + share.sqrt() * standard
        return standard @ self.root(term, hyper).mT


def draw_log_weights(counts: Tensor, rng: Generator) -> Tensor:
    """Sticks v_k ~ Beta(1 + n_k, 1 + n_{>k}), of which the last takes all that is left (Ishwaran and James 2001)."""
    is_later = counts.new_ones(COMPONENTS, COMPONENTS).tril(-1)
    taken, left = draws.log_beta(1 + counts, 1 + counts @ is_later, rng)
    return pad(taken[..., :-1], (0, 1)) + left @ is_later.T


def _bands_of(root: Tensor, within: Tensor) -> Tensor:
    """Those of one group's precision: (chain, band, effect)."""
    identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    precision = inverse.mT @ inverse / within[:, None, None]
    return torch.stack([pad(precision.diagonal(-step, 1, 2), (step, 0)) for step in range(root.shape[1])], 1)


def _carriers_of(terms: list[Term]) -> Tensor:
    """A mixture of intercepts needs none to be given, if the intercept is the first term."""
    lines: list[tuple[float, ...]] = []
    for term in terms:
        if isinstance(term, Group) and term.is_mixture:
            if not term.carriers and not (isinstance(terms[0], Coefficient) and terms[0].column is None):
                raise ValueError("a regression with a mixture needs the intercept as its first term")
            if not term.carriers and term.multipliers != (None,):
                raise ValueError("a mixture of slopes needs its `carriers`")
            lines += term.carriers or [(1.0,)]
    longest = max(map(len, lines), default=0)
    padded = [[*line, *[0.0] * (longest - len(line))] for line in lines]
    return torch.tensor(padded, dtype=torch.float64).reshape(len(lines), longest)


def _kind_of(term: Term) -> int:
    if not term.learns_scale:
        return FIXED
    if isinstance(term, Autoregressive):
        return AUTOREGRESSIVE
    return MIXTURE if isinstance(term, Group) and term.is_mixture else INDEPENDENT
