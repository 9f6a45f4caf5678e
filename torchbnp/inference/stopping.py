"""Chains that choose their own length.

They are judged at counts of sweeps that grow geometrically, so the draws depend on the seed alone; the clock can only
end a run. The discarded part grows with the run, to an eighth of it, because on real data much of what looks like
poor mixing is a long transient. Doubling `thin` keeps the number of stored draws bounded.

Hundreds of chains need each give only a few draws. They branch from eight starts, and nested R-hat asks whether they
have forgotten which.
"""

import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.base.kernel import Easing, Kernel
from torchbnp.base.named import Named
from torchbnp.base.state import map_tensors
from torchbnp.distributions.metropolis import Learning, Tunable
from torchbnp.inference.chains import Chains, Logged
from torchbnp.inference.diagnostics import FEWEST_DRAWS
from torchbnp.inference.schedule import Schedule, is_nested, nested_schedule, plain_schedule, with_early_looks
from torchbnp.inference.settings import Length, Sampler
from torchbnp.inference.team import SOLO, Team
from torchbnp.ops.passes.fusion.reference import sweeps_as_for_few


class Aim(NamedTuple):
    rhat: float
    ess: float  # both bulk and tail


class Standing(NamedTuple):
    """The largest R-hat and the smallest ESS of some results. Values that never vary give NaN, and meet any aim."""

    subject: str
    rhat: float
    ess: float
    aim: Aim

    @property
    def met(self) -> bool:
        return not (self.rhat > self.aim.rhat or self.ess < self.aim.ess)

    def __str__(self) -> str:
        return f"{self.subject}: R-hat {self.rhat:.3f} (aim {self.aim.rhat}), ESS {self.ess:.0f} (aim {self.aim.ess})"


Judge = Callable[[Chains], Standing]


class SelfStoppingChains(Chains):
    """`length` is what the chains will have at the next look. Only the leader of a team calls `judge`."""

    def __init__(
        self, kernel: Kernel, sampler: Sampler, seed: int, device: torch.device, judge: Judge,
        keep_states: bool = False, team: Team = SOLO,
    ) -> None:  # fmt: skip
        super().__init__(kernel, sampler, seed, device, keep_states, team)
        self.stopped_by = None
        self._judge = judge
        self._standing: Standing | None = None
        self._seconds = 0.0  # of the budget
        self._follow(is_nested(sampler), getattr(kernel, "has_large_draws", False))
        self._aim_at(self._schedule.all_looks[0], self._schedule.thin)
        self._first_kept = 0

    @property
    def finished(self) -> bool:
        return self.stopped_by is not None

    @property
    def warmup(self) -> int:
        """A budget that ends within the first warm-up leaves the last few iterations, as a glimpse."""
        return max(self._first_kept, min(self.length.warmup, self._position - FEWEST_DRAWS))

    @property
    def status(self) -> str:
        return str(self._standing or ("warm-up" if self.sweeps <= self._adapting_sweeps else "not judged yet"))

    def step(self) -> list[Logged]:
        started = time.monotonic()
        with sweeps_as_for_few(bool(self.superchains) or self.device.type == "cuda"):
            outcome = super().step()
        if self.superchains and self.sweeps == self._adapting_sweeps:
            self._branch()
        if self._position == self.length.warmup + self.length.draws:
            self._look()
        self._seconds += time.monotonic() - started
        if not self.finished and self._team.leaders(self._out_of_time()):
            self.stopped_by = "max_minutes"
            outcome += self.copy_out()
        return outcome

    def share_budget(self, earlier: "SelfStoppingChains") -> None:
        self._seconds = earlier._seconds

    def renew_budget(self) -> None:
        if self.stopped_by == "max_minutes":
            self.stopped_by, self._seconds = None, 0.0

    def snapshot(self) -> Named:
        progress = {
            "next_look": torch.tensor(self.length.warmup + self.length.draws),
            "converged": torch.tensor(self.stopped_by == "converged"),
            "budget_seconds": torch.tensor(self._seconds, dtype=torch.float64),
        }
        return super().snapshot() | progress

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        look, thin, usual = int(snapshot["next_look"]), int(snapshot["thin"]), plain_schedule(self.sampler)
        self._follow("superchains" in snapshot, look not in usual.looks and thin > usual.thin)  # as the run began
        self._aim_at(look, thin)
        self._load(snapshot)
        self._seconds = float(snapshot["budget_seconds"])
        self.stopped_by = "converged" if snapshot["converged"] else "max_minutes" if self._out_of_time() else None

    @property
    def _adapting_sweeps(self) -> int:
        return self._schedule.adapting

    @property
    def _capacity(self) -> int:
        return max(self._schedule.looks[0], self._schedule.most_draws)

    def _follow(self, nested: bool, has_large_draws: bool) -> None:
        self._schedule: Schedule = plain_schedule(self.sampler, has_large_draws)
        if getattr(self.kernel, "is_judged_early", False):
            self._schedule = with_early_looks(self._schedule)
        if nested:
            self._schedule = nested_schedule(self.sampler, isinstance(self.kernel, Tunable | Learning | Easing))
        self.superchains = self._schedule.superchains

    def _branch(self) -> None:
        """Each superchain's chains all take the state of its first.

        From a common start they could still fall into different modes, in the same shares for every superchain.
        """
        size, shares = self.sampler.chains // self.superchains, self._team.shares(self.sampler.chains)
        firsts = torch.arange(self.sampler.chains) // size * size
        self._state = map_tensors(lambda tensor: self._team.select(tensor, firsts, shares), self._state)

    def _out_of_time(self) -> bool:
        return self._seconds >= 60 * self.sampler.max_minutes and self.draws >= FEWEST_DRAWS

    def _aim_at(self, look: int, thin: int) -> None:
        warmup = max(look // self._schedule.discarded, math.ceil(self._adapting_sweeps / thin))
        self.length = Length(warmup, look - warmup, thin)

    def _look(self) -> None:
        self._standing = self._team.leaders(self._judge(self) if self._team.leads else None)
        if self._standing and self._standing.met:
            self.stopped_by = "converged"
            return
        kept = {group: self._so_far(group) for group in self._kept}
        later = [look for look in self._schedule.all_looks if look > self._position]
        stride = 1 if later else 2
        self._aim_at((later or self._schedule.looks)[0], stride * self.length.thin)
        self._kept = {group: {} for group in kept}
        self._first_kept = self.length.warmup
        for group, named in kept.items():
            for name, values in named.items():
                self._keep(group, name, values[:, stride - 1 :: stride][:, -self.draws :], 0)
