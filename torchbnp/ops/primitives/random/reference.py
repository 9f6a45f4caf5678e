"""Counter-based random numbers: number i of a chain is a pure function of (key, i), by the SplitMix64 hash."""

import math

import torch
from torch import Generator, Tensor

INCREMENT = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
BITS = 31  # fits a signed 32-bit integer, which every SIMD instruction set converts to float
TRIES = 8  # of a rejection sampler that accepts over 95%: all fail less often than the uniforms can resolve
CHI_SQUARE_COUNTERS = 2 * TRIES + 1
FEW_EVENTS, POISSON_TRIES = 10.0, 16
STRIDE = (INCREMENT << 32) % 2**64  # added to a key, it moves the counter on by 2³²


class Stream:
    """A stand-in for a generator, under which plain PyTorch code draws just what a `fused` kernel does.

    Each draw takes the next key, and counts from 0 along its axes after the chain. Only `new_key` and the functions of
    `distributions.draws` accept one. key: (chain,).
    """

    def __init__(self, key: Tensor) -> None:
        self._key = key

    def next_key(self) -> Tensor:
        key, self._key = self._key, self._key + STRIDE
        return key


def new_key(like: Tensor, rng: Generator, *shape: int) -> Tensor:
    """Draw keys, (chain, *shape), for the chains of `like`. A key serves one call of one op."""
    if isinstance(rng, Stream):
        return rng.next_key().view(len(like), *shape)
    return torch.randint(2**62, (len(like), *shape), generator=rng, device=like.device)


def uniforms(key: Tensor, *shape: int, start: int = 0) -> Tensor:
    """Numbers `start` onwards of each chain's stream, strictly inside (0, 1). Returns float64 (chain, *shape)."""
    counter = torch.arange(start, start + math.prod(shape), device=key.device)
    bits = key[:, None] + counter * _signed(INCREMENT)
    bits = (bits ^ _shift_right(bits, 30)) * _signed(MULTIPLIERS[0])
    bits = (bits ^ _shift_right(bits, 27)) * _signed(MULTIPLIERS[1])
    return ((_shift_right(bits, 64 - BITS).double() + 0.5) / 2**BITS).reshape(len(key), *shape)


def normals(key: Tensor, *shape: int, start: int = 0) -> Tensor:
    """The standard normal quantiles of `uniforms`."""
    return torch.special.ndtri(uniforms(key, *shape, start=start))


def chi_squares(key: Tensor, df: Tensor, start: int = 0) -> Tensor:
    """χ² variables by Marsaglia and Tsang's rejection method, from 2 × TRIES + 1 counters each. df: (chain, ...)."""
    uniform = uniforms(key, *df.shape[1:], 2 * TRIES + 1, start=start)
    shape = df.double()[..., None] / 2
    offset = shape + (shape < 1) - 1 / 3
    normal = torch.special.ndtri(uniform[..., :TRIES])
    cube = (1 + normal / (9 * offset).sqrt()) ** 3
    accepted = uniform[..., TRIES:-1].log() < normal**2 / 2 + offset * (1 - cube + cube.log())
    gamma = offset * torch.where(accepted, cube, 1.0).gather(-1, accepted.int().argmax(-1, keepdim=True))
    return 2 * torch.where(shape < 1, gamma * uniform[..., -1:] ** (1 / shape), gamma)[..., 0]


def poissons(key: Tensor, mean: Tensor) -> Tensor:
    """By inversion for a small mean, and otherwise by Hörmann's (1993) transformed rejection. mean: (chain, ...)."""
    uniform, mean = uniforms(key, *mean.shape[1:], 2 * POISSON_TRIES), mean[..., None]
    number = torch.arange(6 * FEW_EVENTS, dtype=mean.dtype, device=mean.device)
    masses = (torch.xlogy(number, mean) - mean - (number + 1).lgamma()).exp()
    inverted = (masses.cumsum(-1) < uniform[..., :1]).sum(-1, True)

    b, centred = 0.931 + 2.53 * mean.sqrt(), uniform[..., :POISSON_TRIES] - 0.5
    a, margin = 0.02483 * b - 0.059, 0.5 - centred.abs()
    drawn = ((2 * a / margin + b) * centred + mean + 0.43).floor()
    log_hat = ((1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)).log()
    log_mass = drawn * mean.log() - mean - (drawn + 1).lgamma()
    accepted = (uniform[..., POISSON_TRIES:].log() < log_mass - log_hat) & (drawn >= 0)
    first = torch.where(accepted, drawn, mean.floor()).gather(-1, accepted.int().argmax(-1, keepdim=True))
    return torch.where(mean < FEW_EVENTS, inverted, first)[..., 0]


def _signed(word: int) -> int:
    return word - 2**64


def _shift_right(bits: Tensor, places: int) -> Tensor:
    return (bits >> places) & (2 ** (64 - places) - 1)
