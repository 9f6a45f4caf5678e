"""A batch of MCMC chains that can be stepped, saved and restored."""

from collections.abc import Mapping
from typing import Any, Literal, cast

import torch
from torch import Generator, Tensor

from torchbnp.errors import SamplingError
from torchbnp.inference.metropolis import Tunable, tuning_gain
from torchbnp.inference.settings import Length, Sampler
from torchbnp.inference.team import SOLO, Team
from torchbnp.kernel import Easing, Kernel, Repeatable
from torchbnp.named import Named
from torchbnp.state import flatten, map_tensors, unflatten

EASED_SHARE = 0.75  # of the warm-up; the rest lets the chains forget it

StoppedBy = Literal["fixed", "converged", "max_minutes"]


class Chains:
    """Kept draws collect on the host as (chain, draw, ...), in `posterior` and `statistics`.

    In a team each process advances its own chains, and the leader collects the draws of all.
    """

    name = "sampling"

    def __init__(
        self, kernel: Kernel, sampler: Sampler, seed: int, device: torch.device, keep_states: bool = False,
        team: Team = SOLO,
    ) -> None:  # fmt: skip
        self.kernel = kernel
        self.sampler = sampler
        self.length = sampler.length or Length()
        self.stopped_by: StoppedBy | None = "fixed"
        self.iteration = 0
        self.sweeps = 0
        self._team, self._own = team, team.shares(sampler.chains)[team.rank]
        self._rng = team.generator(seed, device)
        self._state = kernel.initial_state(self._own.stop - self._own.start, self._rng)
        self._kept: dict[str, Named] = {"posterior": {}, "statistics": {}, "states": {}}
        self._first_kept = self.length.warmup  # the iterations before the first in `_kept`
        self._keep_states = keep_states

    @property
    def iterations(self) -> int:
        """The count that `iteration` will reach."""
        return self.iteration + self.length.warmup + self.length.draws - self._position

    @property
    def finished(self) -> bool:
        return self.iteration >= self.iterations

    @property
    def warmup(self) -> int:
        return self.length.warmup

    @property
    def draws(self) -> int:
        return max(0, self._position - self.warmup)

    @property
    def status(self) -> str:
        return "" if self.draws else "warm-up"

    @property
    def posterior(self) -> Named:
        return self._so_far("posterior")

    @property
    def statistics(self) -> Named:
        """The log joint density as `lp`, and the acceptance rates."""
        return self._so_far("statistics")

    @torch.inference_mode()
    def step(self) -> tuple[Named, Named]:
        """Make one iteration. Returns its record and its statistics, warm-up included, to the leader."""
        rates = self._advance()
        # A restored state is contiguous, and the order of a sum, and so its last bit, can follow the strides.
        self._state = map_tensors(Tensor.contiguous, self._state)
        self.iteration += 1
        self.sweeps += self.length.thin
        require_finite(self._state, f"at iteration {self.iteration}", self._own.start)
        statistics = {"lp": self.kernel.log_joint(self._state)}
        for move in rates[0]:
            statistics[f"acceptance_{move}"] = torch.stack([rate[move] for rate in rates]).mean(0)
        record, statistics = self._team.gather(self.kernel.record(self._state)), self._team.gather(statistics)
        if self.draws:
            states = {name: value.cpu() for name, value in flatten(self._state).items()} if self._keep_states else {}
            for group, values in (("posterior", record), ("statistics", statistics), ("states", states)):
                for name, value in values.items():
                    self._keep(group, name, value[:, None], self._position - self._first_kept - 1)
        return record, statistics

    def states(self) -> Any:
        """With `keep_states`, the own chains' state at every draw as one batch, chain after chain."""
        kept = self._so_far("states")
        return unflatten(
            {name: values.flatten(0, 1).to(self._rng.device) for name, values in kept.items()}, self._state
        )

    def spawn_generator(self) -> Generator:
        """A new stream that follows from the chains' own, and leaves it as it is."""
        copy = self._rng.clone_state()
        return copy.manual_seed(int(torch.randint(2**62, (), generator=copy, device=copy.device)))

    def snapshot(self) -> Named:
        """Everything needed to continue bit for bit, as host tensors."""
        sharded = {f"state/{name}": value.clone() for name, value in flatten(self._state).items()}
        sharded |= {f"states/{name}": values for name, values in self._so_far("states").items()}
        named = {f"{group}/{n}": v for group in ("posterior", "statistics") for n, v in self._so_far(group).items()}
        named |= self._team.gather(sharded) | self._team.generator_states(self._rng)
        counts = {"iteration": self.iteration, "sweeps": self.sweeps, "warmup": self.warmup, "thin": self.length.thin}
        return named | {name: torch.tensor(count) for name, count in counts.items()}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        """Continue from a snapshot of the same kernel and settings. `draws`, the device and the team may differ.

        Chains that chose their own length go on with the warm-up and thinning that they had reached.
        """
        reached = {name: int(snapshot[name]) for name in ("warmup", "thin") if name in snapshot}
        made = snapshot["statistics/lp"].shape[1] if "statistics/lp" in snapshot else 0
        self.length = self.length._replace(draws=max(made, self.length.draws), **reached)
        self._load(snapshot)

    @property
    def _position(self) -> int:
        """The iterations so far, were they all of the present thinning."""
        return self.sweeps // self.length.thin

    @property
    def _adapting_sweeps(self) -> int:
        return self.length.warmup * self.length.thin

    @property
    def _capacity(self) -> int:
        return self.length.draws

    def _load(self, snapshot: Mapping[str, Tensor]) -> None:
        self.iteration = int(snapshot["iteration"])
        self.sweeps = int(snapshot.get("sweeps", self.iteration * self.length.thin))
        self._first_kept = self.warmup
        self._team.restore_generator(self._rng, snapshot)
        saved = {name: snapshot[f"state/{name}"][self._own] for name in flatten(self._state)}
        self._state = unflatten({name: v.to(self._rng.device, copy=True) for name, v in saved.items()}, self._state)
        for key, values in snapshot.items():
            group, _, name = key.partition("/")
            if group == "states":
                self._keep(group, name, values[self._own], 0)
            elif group in self._kept and self._team.leads:
                self._keep(group, name, values, 0)

    def _advance(self) -> list[Named]:
        """Each sweep's acceptance rates."""
        kernel, thin, rates = self.kernel, self.length.thin, []
        if getattr(kernel, "is_repeatable", False):
            self._state = cast(Repeatable, kernel).repeat(self._state, thin, self._rng)
            return [{}]
        tunable = kernel if self.sweeps < self._adapting_sweeps and isinstance(kernel, Tunable) else None
        eased = EASED_SHARE * self._adapting_sweeps
        for sweep in range(self.sweeps, self.sweeps + thin):
            if sweep < eased and isinstance(kernel, Easing):
                self._state, accepted = kernel.easing_sweep(self._state, self._rng, sweep / eased)
            else:
                self._state, accepted = kernel.sweep(self._state, self._rng)
            if tunable:
                self._state = tunable.tune(self._state, accepted, tuning_gain(sweep))
            rates.append(accepted)
        return rates

    def _so_far(self, group: str) -> Named:
        start = self.warmup - self._first_kept
        return {name: values[:, start : start + self.draws] for name, values in self._kept[group].items()}

    def _keep(self, group: str, name: str, values: Tensor, start: int) -> None:
        if name not in self._kept[group]:
            self._kept[group][name] = values.new_empty(len(values), self._capacity, *values.shape[2:])
            if group == "statistics":  # a resumed run may have gained or lost a move
                self._kept[group][name].fill_(torch.nan)
        self._kept[group][name][:, start : start + values.shape[1]] = values


def require_finite(state: Any, when: str, first: int = 0) -> None:
    """A tensor whose name begins with log_ may hold −∞. Chains are numbered from `first`."""
    for name, value in flatten(state).items():
        if not value.is_floating_point() or bool(value.sum().isfinite()):
            continue
        valid = value < torch.inf if name.rpartition(".")[2].startswith("log_") else value.isfinite()
        if chains := (first + (~valid.reshape(len(value), -1).all(1)).nonzero()).flatten().tolist():
            raise SamplingError(f"'{name}' is not finite in chain(s) {chains[:20]} {when}")
