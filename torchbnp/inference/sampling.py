"""A whole run of a sampler: the chains, and then the adaptive truncation if it is asked for."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.inference.bridge import bridged, gain_on_growing, gain_over_shortened
from torchbnp.inference.chains import Chains
from torchbnp.inference.growable import Growable
from torchbnp.inference.particles import Particles
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.inference.stopping import Judge, SelfStoppingChains
from torchbnp.inference.team import SOLO, Team, hashed

Phase = Chains | Particles

FULL_LIMIT = 0.01  # the share of the draws in which every component may be occupied
LENGTHENING = 1.5  # at least, of a start that was too short

_PARTICLES, _RESTART = "particles/", "restart/"


class Restart(NamedTuple):
    """What chains at a lengthened start keep of those before them."""

    level: int
    earlier_iterations: int  # of all the phases before
    earlier_starts: list[tuple[int, float]]  # as `Sampling.starts`
    gains: Tensor  # in log likelihood, of the earlier chains' draws on growing to this level


class Sampling:
    """An adaptive truncation whose start proves too short begins again, with new chains at a longer one."""

    def __init__(
        self, kernel: Kernel, sampler: Sampler, seed: int, device: torch.device, team: Team = SOLO,
        judge: Judge | None = None,
    ) -> None:  # fmt: skip
        """`judge` tells chains that choose their own length when to stop."""
        self.sampler, self.judge, self._team = sampler, judge, team
        self._seed, self._device = seed, device
        self.chains = self._new_chains(kernel, seed)
        self.particles: Particles | None = None
        self.full_share = 0.0  # of the draws that start the particles
        self.starts: list[tuple[int, float]] = []  # each level, with its log evidence against the first, or NaN
        self._restart: Restart | None = None

    @property
    def iteration(self) -> int:
        """Over all the phases."""
        earlier = self._restart.earlier_iterations if self._restart else 0
        return earlier + self.chains.iteration + (self.particles.iteration if self.particles else 0)

    def phases(self) -> Iterator[Phase]:
        """The caller steps each one until it is finished."""
        yield self.chains
        while settings := self.sampler.adaptive:
            self.particles = self.particles or self._start_particles(settings)
            may_restart = self._may_restart(settings)
            # Particles that a stored run has already moved go on, whatever their start.
            if self.particles.iteration or not (may_restart and self.full_share > FULL_LIMIT):
                yield self.particles
                if not (may_restart and self.particles.drift):
                    self.particles.collect()
                    return
            wanted = max(self.particles.level, math.ceil(LENGTHENING * self._kernel.level))
            self._lengthen(min(wanted, settings.max_level - 1))
            yield self.chains

    def snapshot(self) -> Named:
        named = self.chains.snapshot()
        if self._restart:
            for name, value in self._restart._asdict().items():
                named[_RESTART + name] = torch.as_tensor(value, dtype=torch.float64)
        later = self.particles.snapshot() if self.particles else {}
        return named | {_PARTICLES + name: tensor for name, tensor in later.items()}

    def restore(self, snapshot: Mapping[str, Tensor], renew_budget: bool = False) -> None:
        """Given more draws or time, the chains go on from where they ended, and the particles start again from them."""
        if _RESTART + "level" in snapshot:
            level, iterations, starts, gains = (snapshot[_RESTART + name] for name in Restart._fields)
            earlier = [(int(start), log_evidence) for start, log_evidence in starts.tolist()]
            self._begin_again(Restart(int(level), int(iterations), earlier, gains))
        self.chains.restore(snapshot)
        if renew_budget and isinstance(self.chains, SelfStoppingChains):
            self.chains.renew_budget()
        later = {name.removeprefix(_PARTICLES): t for name, t in snapshot.items() if name.startswith(_PARTICLES)}
        if later and self.chains.finished and self.sampler.adaptive:
            self.particles = self._start_particles(self.sampler.adaptive)
            self.particles.restore(later)

    @property
    def _kernel(self) -> Growable:
        return cast(Growable, self.chains.kernel)

    def _new_chains(self, kernel: Kernel, seed: int) -> Chains:
        sampler, keep_states = self.sampler, self.sampler.adaptive is not None
        if self.judge and not sampler.length:
            return SelfStoppingChains(kernel, sampler, seed, self._device, self.judge, keep_states, self._team)
        return Chains(kernel, sampler, seed, self._device, keep_states, self._team)

    def _may_restart(self, settings: Adaptive) -> bool:
        return self.chains.stopped_by != "max_minutes" and self._kernel.level < settings.max_level - 1

    @torch.no_grad()
    def _start_particles(self, settings: Adaptive) -> Particles:
        kernel, states, team = self._kernel, self.chains.states(), self._team
        self.full_share = float(team.joined(kernel.is_full(states)).double().mean())
        self.starts = [(kernel.level, 0.0)]
        if restart := self._restart:
            level, log_evidence = restart.earlier_starts[-1]
            log_evidence += bridged(restart.gains, team.joined(gain_over_shortened(kernel, states, level)))[0]
            self.starts = [*restart.earlier_starts, (kernel.level, log_evidence)]
        rng, shares = self.chains.spawn_generator(), team.shares(self.sampler.chains, self.chains.draws)
        return Particles(kernel, settings, states, rng, team, shares, persist=not self._may_restart(settings))

    @torch.no_grad()
    def _lengthen(self, level: int) -> None:
        kernel, earlier = self._kernel, self.chains
        gains = self._team.joined(gain_on_growing(kernel, earlier.states(), level, earlier.spawn_generator()))
        self._begin_again(Restart(level, self.iteration, self.starts, gains))
        if isinstance(self.chains, SelfStoppingChains):
            self.chains.share_budget(cast(SelfStoppingChains, earlier))

    def _begin_again(self, restart: Restart) -> None:
        self._restart, self.particles = restart, None
        self.chains = self._new_chains(self._kernel.at_level(restart.level), hashed(self._seed, 0, restart.level))
