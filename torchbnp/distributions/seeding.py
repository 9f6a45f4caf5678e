"""Bridges between our explicit generators and Pyro, whose `sample` uses the global one."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Generator


@contextmanager
def seeded_from(rng: Generator) -> Iterator[None]:
    """Within the block the global generators of the CPU and of its device follow from `rng`. They are then restored."""
    devices = [rng.device] if rng.device.type == "cuda" else []
    with torch.random.fork_rng(devices=devices):
        seed = int(torch.randint(2**62, (), generator=rng, device=rng.device))
        torch.default_generator.manual_seed(seed)
        for device in devices:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def global_generator(device: torch.device) -> Generator:
    """A generator seeded from the global one, for `sample` methods built on our own draws."""
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, ())))
