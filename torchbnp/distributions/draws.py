"""Random draws that take a generator, make no host read, and keep their precision at extreme parameters."""

import torch
from torch import Generator, Tensor

from torchbnp.ops.atoms.wishart.reference import draw_whitening
from torchbnp.ops.primitives.matrices.reference import whitening_of
from torchbnp.ops.primitives.random.reference import Stream, chi_squares, new_key, normals, poissons, uniforms
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows


def uniform(like: Tensor, rng: Generator, shape: tuple[int, ...] | None = None) -> Tensor:
    """Uniform on (0, 1), with the dtype and device of `like`, and by default its shape."""
    if isinstance(rng, Stream):
        return uniforms(rng.next_key(), *(shape or like.shape)[1:])
    draw = torch.rand(like.shape if shape is None else shape, generator=rng, dtype=like.dtype, device=like.device)
    return draw.clamp_(min=torch.finfo(like.dtype).tiny)


def normal(like: Tensor, rng: Generator, shape: tuple[int, ...] | None = None) -> Tensor:
    """Standard normal, with the dtype and device of `like`, and by default its shape."""
    if isinstance(rng, Stream):
        return normals(rng.next_key(), *(shape or like.shape)[1:])
    return torch.randn(like.shape if shape is None else shape, generator=rng, dtype=like.dtype, device=like.device)


def log_gamma(shape: Tensor, rng: Generator) -> Tensor:
    """The log of a Gamma(shape, 1) draw, as log Gamma(shape + 1) + log(U) / shape, which cannot underflow."""
    return _gamma(shape + 1, rng).log() + uniform(shape, rng).log() / shape


def log_beta(first: Tensor, second: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """log v and log(1 − v) for v ~ Beta(first, second)."""
    gap = log_gamma(first, rng) - log_gamma(second, rng)
    return torch.nn.functional.logsigmoid(gap), torch.nn.functional.logsigmoid(-gap)


def log_dirichlet(concentration: Tensor, rng: Generator) -> Tensor:
    """The log of a Dirichlet draw along the last axis: −∞ where the concentration is zero."""
    return log_gamma(concentration, rng).log_softmax(-1)


def chi_square(df: Tensor, rng: Generator) -> Tensor:
    return 2 * _gamma(0.5 * df, rng)


def poisson(mean: Tensor, rng: Generator) -> Tensor:
    return poissons(rng.next_key(), mean) if isinstance(rng, Stream) else torch.poisson(mean, rng)


def box_normal_gibbs(
    current: Tensor, mean: Tensor, precision: Tensor, box: tuple[float, float], rng: Generator
) -> Tensor:
    """One Gibbs scan of a normal whose every coordinate is restricted to `box`. current, mean: (chain, column).

    This is the latent update of a single row under a single component.
    """
    chains, columns = current.shape
    lower, upper = (current.new_full((1, columns, 1), bound) for bound in box)
    labels = torch.zeros(chains, 1, dtype=torch.int64, device=current.device)
    rows = Rows(lower, upper, labels[0], (0, 1), tuple(range(columns)))
    whitening = whitening_of(precision)
    key = new_key(current, rng)
    return update_latents(current[..., None], rows, labels, mean[:, None, None], whitening[:, None], key)[..., 0]


def normal_from_precision(shift: Tensor, precision: Tensor, rng: Generator) -> Tensor:
    """Draw from N(precision⁻¹ shift, precision⁻¹). shift: (..., column)."""
    factor = torch.linalg.cholesky_ex(precision).L
    whitened = torch.linalg.solve_triangular(factor, shift[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, whitened + normal(whitened, rng), upper=True)[..., 0].contiguous()


def categorical(log_weights: Tensor, count: int, rng: Generator) -> Tensor:
    """Draw `count` indices along the last axis, never one of weight zero. Returns (..., count)."""
    cumulative = running_sums(log_weights.softmax(-1), -1)
    target = uniform(cumulative, rng, (*cumulative.shape[:-1], count)) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, target)


def inverse_wishart_whitening(df: Tensor, scale: Tensor, rng: Generator, fixed: Tensor | None = None) -> Tensor:
    """Inverse Cholesky factors of InverseWishart(df, scale) draws. df: (chain,). See `draw_whitening` for `fixed`."""
    fixed = torch.zeros(scale.shape[-1], dtype=torch.bool, device=scale.device) if fixed is None else fixed
    return draw_whitening(df[:, None], scale[:, None], fixed, new_key(scale, rng))[:, 0]


def wishart(df: Tensor, scale: Tensor, rng: Generator) -> Tensor:
    """Draw from Wishart(df, scale), whose mean is df × scale. df: (...). scale: (..., column, column)."""
    lost = torch.arange(scale.shape[-1], device=df.device)
    return wishart_from_diagonal(torch.linalg.cholesky_ex(scale).L, chi_square(df[..., None] - lost, rng), rng)


def wishart_from_diagonal(factor: Tensor, squared_diagonal: Tensor, rng: Generator) -> Tensor:
    """Bartlett's construction from the scale's Cholesky factor and the squares of the triangle's diagonal."""
    root = factor @ (normal(factor, rng).tril(-1) + squared_diagonal.sqrt().diag_embed())
    return root @ root.mT


def _gamma(shape: Tensor, rng: Generator) -> Tensor:
    if isinstance(rng, Stream):
        return chi_squares(rng.next_key(), 2 * shape) / 2
    return torch._standard_gamma(shape, generator=rng)
