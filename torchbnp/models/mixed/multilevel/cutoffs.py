"""An ordinal response's cut-offs, (chain, level − 1). The first is 0, and the gaps between them are exponential."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.distributions import draws
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.rows.labels import sum_by_label
from torchbnp.ops.rows.latents.reference import log_masses

MEAN_GAP = 2.0
WIDEST_STRETCH = 10.0  # of the whole latent scale, times the narrowest, which is 1 / √rows
WIDEST = 2.0  # of two levels together, beyond which their width no longer loosens the cut-off between them


def sample_cutoffs(like: Tensor, levels: int, rng: Generator) -> Tensor:
    """like: has the chain as its first axis."""
    return running_sums(pad(-MEAN_GAP * draws.uniform(like, rng, (len(like), levels - 2)).log(), (1, 0)), 1)


def log_prior(cutoffs: Tensor) -> Tensor:
    return -cutoffs[:, -1] / MEAN_GAP


def bounds(cutoffs: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Of each row's latent value. levels: (1 or chain, row)."""
    edges, levels = _edges(cutoffs), levels.expand(len(cutoffs), -1)
    return edges.gather(1, levels), edges.gather(1, levels + 1)


def log_likelihoods(cutoffs: Tensor, levels: Tensor, fitted: Tensor) -> Tensor:
    """Of each row, with its latent value integrated out."""
    lower, upper = bounds(cutoffs, levels)
    return log_masses(lower - fitted, upper - fitted)


def walk(
    cutoffs: Tensor, levels: Tensor, fitted: Tensor, pull: tuple[Tensor, Tensor], rng: Generator
) -> tuple[Tensor, Tensor]:
    """Move the even cut-offs and then the odd ones, each by itself. Also returns the acceptance rate.

    The first moves too, and the caller then takes it off them all and off the intercept. pull: the precision and the
    shift of that amount under the intercept's prior.
    """
    levels, count = levels.expand(len(cutoffs), -1), cutoffs.shape[1]
    rows, place = sum_by_label(1.0, levels, count + 1), torch.arange(count, device=cutoffs.device)
    current, rate = sum_by_label(log_likelihoods(cutoffs, levels, fitted), levels, count + 1), 0 * cutoffs[:, 0]
    for parity in (0, 1):
        edges, moves = _edges(cutoffs), place % 2 == parity
        spread = (edges[:, 2:] - edges[:, :-2]).clamp(max=WIDEST) / (rows[:, 1:] + rows[:, :-1] + 1).sqrt()
        steps = moves * spread * (0.5 + 2.5 * draws.uniform(spread, rng)) * draws.normal(spread, rng)
        is_inside = (cutoffs + steps > edges[:, :-2]) & (cutoffs + steps < edges[:, 2:])
        steps = steps * is_inside
        proposed = sum_by_label(log_likelihoods(cutoffs + steps, levels, fitted), levels, count + 1)
        gain = (proposed - current)[:, 1:] + (proposed - current)[:, :-1] - (place == count - 1) * steps / MEAN_GAP
        gain = gain + (place == 0) * steps * (1 / MEAN_GAP + pull[1][:, None] - pull[0] * steps / 2)
        accepted = (draws.uniform(gain, rng).log() < gain) & is_inside & moves
        cutoffs, rate = cutoffs + accepted * steps, rate + accepted.sum(1) / count
        current = torch.where(pad(accepted, (0, 1)) | pad(accepted, (1, 0)), proposed, current)
    return cutoffs, rate


def _edges(cutoffs: Tensor) -> Tensor:
    return pad(pad(cutoffs, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
