"""A whole run of a sampler: the chains, and then the adaptive truncation if it is asked for."""

from collections.abc import Iterator, Mapping
from typing import cast

import torch
from torch import Tensor

from torchbnp.inference.chains import Chains, Kernel
from torchbnp.inference.particles import Growable, Particles
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.inference.stopping import Judge, SelfStoppingChains
from torchbnp.inference.team import SOLO, Team
from torchbnp.named import Named

Phase = Chains | Particles

_PREFIX = "particles/"


class Sampling:
    def __init__(
        self, kernel: Kernel, sampler: Sampler, seed: int, device: torch.device, team: Team = SOLO,
        judge: Judge | None = None,
    ) -> None:  # fmt: skip
        """`judge` tells chains that choose their own length when to stop."""
        self.sampler, self.judge, self._team = sampler, judge, team
        keep_states = sampler.adaptive is not None
        self.chains = (
            SelfStoppingChains(kernel, sampler, seed, device, judge, keep_states, team)
            if judge and not sampler.length
            else Chains(kernel, sampler, seed, device, keep_states, team)
        )
        self.particles: Particles | None = None

    @property
    def iteration(self) -> int:
        """Over both phases."""
        return self.chains.iteration + (self.particles.iteration if self.particles else 0)

    def phases(self) -> Iterator[Phase]:
        """The caller steps each one until it is finished."""
        yield self.chains
        if self.sampler.adaptive:
            self.particles = self.particles or self._start_particles(self.sampler.adaptive)
            yield self.particles
            self.particles.collect()

    def snapshot(self) -> Named:
        later = self.particles.snapshot() if self.particles else {}
        return self.chains.snapshot() | {_PREFIX + name: tensor for name, tensor in later.items()}

    def restore(self, snapshot: Mapping[str, Tensor], renew_budget: bool = False) -> None:
        """Given more draws or time, the chains go on from where they ended, and the particles start again from them."""
        self.chains.restore(snapshot)
        if renew_budget and isinstance(self.chains, SelfStoppingChains):
            self.chains.renew_budget()
        later = {name.removeprefix(_PREFIX): tensor for name, tensor in snapshot.items() if name.startswith(_PREFIX)}
        if later and self.chains.finished and self.sampler.adaptive:
            self.particles = self._start_particles(self.sampler.adaptive)
            self.particles.restore(later)

    def _start_particles(self, settings: Adaptive) -> Particles:
        chains, shares = self.chains, self._team.shares(self.sampler.chains, self.chains.draws)
        kernel = cast(Growable, chains.kernel)
        return Particles(kernel, settings, chains.states(), chains.spawn_generator(), self._team, shares)
