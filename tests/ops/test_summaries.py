"""The compiled summaries against their references."""

import pytest
import torch

from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.summaries.boxes import cpu as boxes_cpu
from torchbnp.ops.summaries.boxes import reference as boxes
from torchbnp.ops.summaries.mixing import cpu as mixing_cpu
from torchbnp.ops.summaries.mixing import reference as mixing


@pytest.mark.parametrize(("chains", "length"), [(8, 240), (2, 4), (4, 5), (64, 37)])
def test_diagnostics(rng, chains, length):
    noise = torch.randn(6, chains, length, generator=rng, dtype=torch.float64)
    apart = torch.arange(chains)[:, None] + 0 * noise
    alternating = noise[..., :1] * (-1) ** torch.arange(length) + 0.1 * noise
    kinds = [
        noise,
        noise.cumsum(2),
        noise.round(),
        (noise > 1.5).double(),
        0 * noise,
        apart,
        noise + apart,
        alternating,
    ]
    kinds += [noise.masked_fill(noise > cut, torch.inf) for cut in (-0.5, 1)]
    split = torch.cat([*kinds, 1e9 + noise, (5 * noise).exp(), noise.masked_fill(noise > 2, torch.nan)])
    with use_kernels("reference"):
        expected = mixing.mixing_of(split)
    found = mixing_cpu.mixing_of(split)
    found, expected = (each.where(each < 1e6, each + torch.inf) for each in (found, expected))  # stuck chains
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0, equal_nan=True)


@pytest.mark.parametrize("size", [3, 5])
def test_box_masses_far_and_narrow_ones_included(rng, size):
    roots = torch.randn(400, size, 2 * size, generator=rng, dtype=torch.float64)
    factors = torch.linalg.cholesky(roots @ roots.mT / (2 * size))
    lower = torch.randn(400, size, generator=rng, dtype=torch.float64) * torch.linspace(0.1, 6, 400)[:, None]
    upper = lower + (3 * torch.randn(400, size, generator=rng, dtype=torch.float64)).exp()
    lower[::2, 0], upper[::3, 1] = -torch.inf, torch.inf
    with use_kernels("reference"):
        expected = boxes.log_box_masses(factors, lower, upper)
    torch.testing.assert_close(boxes_cpu.log_box_masses(factors, lower, upper), expected, rtol=0, atol=1e-3)
