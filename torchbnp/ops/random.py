"""Counter-based random numbers: number i of a chain is a pure function of (key, i), by the SplitMix64 hash."""

import math

import torch
from torch import Generator, Tensor

INCREMENT = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
BITS = 31  # fits a signed 32-bit integer, which every SIMD instruction set converts to float


def new_key(like: Tensor, rng: Generator) -> Tensor:
    """Draw one key for each chain of `like`. A key serves one call of one op."""
    return torch.randint(2**62, like.shape[:1], generator=rng, device=like.device)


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


def _signed(word: int) -> int:
    return word - 2**64


def _shift_right(bits: Tensor, places: int) -> Tensor:
    return (bits >> places) & (2 ** (64 - places) - 1)
