"""Over-relaxed covariances.

Labels and parameters hold each other in place, so Gibbs draws move large components by a random walk of small steps.
If each is instead taken to the far side of its conditional distribution, the walk keeps its direction (Adler 1981).
That needs them all: `reflect_levels` does it for the weights, and `draw_paths` and `allocate` given `previous` values.
"""

import math

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import normals, uniforms
from torchbnp.ops.runtime.dispatch import op

RELAXATION = -0.9  # the correlation between successive draws from one conditional
NOISE = math.sqrt(1 - RELAXATION**2)
FEWEST_ROWS = 10  # in a component; with fewer its conditional is far from normal, and fresh draws mix well


@op
def relax_whitening(
    previous: Tensor, fresh: Tensor, sizes: Tensor, df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor
) -> Tensor:
    """For the conditional of `draw_whitening`, whose `fresh` draws the components of small `sizes` take.

    The entries of Bartlett's triangle are independent. Those below the diagonal are standard normal. The diagonal's are
    χ variables, nearly N(√(df − 1), ½), so theirs is a proposal that the ratio of the two densities accepts.
    """
    factor = torch.linalg.cholesky_ex(scale).L
    bartlett, noise = previous @ factor, normals(key, *scale.shape[1:]).to(scale.dtype)
    old = bartlett.diagonal(dim1=-2, dim2=-1)
    power = df[..., None] + torch.arange(-scale.shape[-1], 0, device=df.device)
    centre = power.sqrt()
    new = centre + RELAXATION * (old - centre) + NOISE * math.sqrt(0.5) * noise.diagonal(dim1=-2, dim2=-1)
    threshold = uniforms(key, *old.shape[1:], start=scale[0].numel()).log()
    accepted = (threshold < log_chi_over_normal(new, power) - log_chi_over_normal(old, power)) & ~fixed
    moved = (RELAXATION * bartlett + NOISE * noise).tril(-1) + torch.where(accepted, new, old).diag_embed()
    relaxed = torch.linalg.solve_triangular(factor, moved, upper=False, left=False)
    return torch.where(sizes[..., None, None] >= FEWEST_ROWS, relaxed, fresh).contiguous()


def log_chi_over_normal(root: Tensor, power: Tensor) -> Tensor:
    return power * root.log() - 0.5 * root**2 + (root - power.sqrt()) ** 2
