"""A batch of MCMC chains that can be stepped, saved and restored."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Generator, Tensor

from torchbnp.base.errors import SamplingError
from torchbnp.base.kernel import Easing, Kernel, Repeatable
from torchbnp.base.named import Named
from torchbnp.base.state import flatten, map_tensors, unflatten
from torchbnp.distributions.metropolis import Learning, Tunable, tuning_gain
from torchbnp.inference.iterations import Sweeper, Swept, as_batch, require_finite
from torchbnp.inference.settings import Length, Sampler
from torchbnp.inference.team import SOLO, Team

EASED_SHARE = 0.75  # of the warm-up; the rest lets the chains forget it
# In a batch of iterations. Recording each alone would wait for a GPU, and on the CPU cost many fused sweeps.
MOST_SLOTS, MOST_SWEEPS, MOST_FUSED_SWEEPS = 32, 64, 2048
MOST_HOST_BYTES, MOST_DEVICE_BYTES = 2**23, 2**27

StoppedBy = Literal["fixed", "converged", "max_minutes"]


class Logged(NamedTuple):
    """One iteration of all the chains, on the host."""

    record: Named
    statistics: Named


class Chains:
    """Kept draws collect on the host as (chain, draw, ...), in `posterior` and `statistics`.

    They come in batches, and those two hold only just after one has come.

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
        self.superchains = 0  # if any, the chains have branched from so many states
        self._team, self._own = team, team.shares(sampler.chains)[team.rank]
        self._rng = team.generator(seed, device)
        self._state = kernel.initial_state(self._own.stop - self._own.start, self._rng)
        self._kept: dict[str, Named] = {"posterior": {}, "statistics": {}, "states": {}}
        self._first_kept = self.length.warmup  # the iterations before the first in `_kept`
        self._keep_states = keep_states
        self._sweeper = Sweeper(kernel, self._rng)
        self._waiting: list[Swept] = []
        self._last_checked: Named = {}
        # A chain's log joint density may take temporaries as large as the data.
        own = [values[0] for values in flatten(self._state).values()]
        self._bytes = sampler.chains * sum(values.nbytes for values in (*own, *flatten(kernel).values()))

    @property
    def iterations(self) -> int:
        """The count that `iteration` will reach."""
        return self.iteration + self.length.warmup + self.length.draws - self._position

    @property
    def device(self) -> torch.device:
        return self._rng.device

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
    def step(self) -> list[Logged]:
        """Make one iteration. Returns what `copy_out` does if a batch is complete, and otherwise nothing."""
        rates = self._advance()
        # A restored state is contiguous, and the order of a sum, and so its last bit, can follow the strides.
        self._state = map_tensors(Tensor.contiguous, self._state)
        self.iteration += 1
        self.sweeps += self.length.thin
        self._waiting.append(
            Swept(map_tensors(Tensor.clone, self._state) if self._sweeper.replays else self._state, rates)
        )
        return self.copy_out() if self.iteration % self._slots == 0 or self.iteration >= self.iterations else []

    @torch.inference_mode()
    def copy_out(self) -> list[Logged]:
        """Record the iterations that wait, and bring them to the host. The leader gets each, warm-up included."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return []
        first_slot, slots = (self.iteration - len(waiting)) % self._slots, self._slots
        batch = as_batch([each.state for each in waiting], first_slot, slots)
        try:
            require_finite(self._changed(batch), "")
        except SamplingError:
            for iteration, each in enumerate(waiting, self.iteration + 1 - len(waiting)):
                require_finite(each.state, f"at iteration {iteration}", self._own.start)

        def by_chain(values: Tensor) -> Tensor:
            return values.unflatten(0, (slots, -1))[first_slot : first_slot + len(waiting)].transpose(0, 1)

        statistics = {"lp": by_chain(self.kernel.log_joint(batch))}
        not_made = torch.full_like(statistics["lp"][:, 0], torch.nan)
        for move in {move: None for each in waiting for move in each.rates}:
            statistics[f"acceptance_{move}"] = torch.stack([each.rates.get(move, not_made) for each in waiting], 1)
        record, statistics = map(self._team.gather, (map_tensors(by_chain, self.kernel.record(batch)), statistics))
        states = {name: by_chain(values).cpu() for name, values in flatten(batch).items() if self._keep_states}
        if (kept := min(len(waiting), self._position - self._first_kept)) > 0:
            for group, named in (("posterior", record), ("statistics", statistics), ("states", states)):
                for name, values in named.items():
                    self._keep(group, name, values[:, -kept:], self._position - self._first_kept - kept)
        return [Logged(_entry(record, index), _entry(statistics, index)) for index in range(len(waiting))]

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
        self.copy_out()
        sharded = {f"state/{name}": value.clone() for name, value in flatten(self._state).items()}
        sharded |= {f"states/{name}": values for name, values in self._so_far("states").items()}
        named = {f"{group}/{n}": v for group in ("posterior", "statistics") for n, v in self._so_far(group).items()}
        named |= self._team.gather(sharded) | self._team.generator_states(self._rng)
        counts = {"iteration": self.iteration, "sweeps": self.sweeps, "warmup": self.warmup, "thin": self.length.thin}
        counts |= {"superchains": self.superchains} if self.superchains else {}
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
        self.superchains = int(snapshot.get("superchains", 0))
        made = snapshot["statistics/lp"].shape[1] if "statistics/lp" in snapshot else 0
        self._first_kept = self._position - made if made else self.warmup
        self._team.restore_generator(self._rng, snapshot)
        saved = {name: snapshot[f"state/{name}"][self._own] for name in flatten(self._state)}
        self._state = unflatten({name: v.to(self._rng.device, copy=True) for name, v in saved.items()}, self._state)
        for key, values in snapshot.items():
            group, _, name = key.partition("/")
            if group == "states":
                self._keep(group, name, values[self._own], 0)
            elif group in self._kept and self._team.leads:
                self._keep(group, name, values, 0)

    def _advance(self) -> Named:
        """Returns the mean acceptance rates."""
        kernel, thin = self.kernel, self.length.thin
        is_adapting = self.sweeps < self._adapting_sweeps
        tunable = kernel if is_adapting and isinstance(kernel, Tunable) else None
        learning = kernel if is_adapting and isinstance(kernel, Learning) else None
        is_uniform = not (tunable or learning or (is_adapting and isinstance(kernel, Easing)) or self._sweeper.replays)
        if is_uniform and getattr(kernel, "is_repeatable", False):
            self._state, accepted = cast(Repeatable, kernel).repeat(self._state, thin, self._rng)
            return accepted
        eased, rates = EASED_SHARE * self._adapting_sweeps, defaultdict(list)  # by the moves that a sweep made
        for sweep in range(self.sweeps, self.sweeps + thin):
            if sweep < eased and isinstance(kernel, Easing):
                self._state, accepted = self._sweeper.ease(self._state, sweep / eased)
            else:
                self._state, accepted = self._sweeper.sweep(self._state, sweep == 0)
            if tunable:
                self._state = tunable.tune(self._state, accepted, tuning_gain(sweep))
            if learning:
                self._state = learning.learn(self._state, sweep, self._adapting_sweeps)
            if accepted:
                rates[tuple(accepted)].append(torch.stack(list(accepted.values())))
        means = {moves: torch.stack(each).mean(0) for moves, each in rates.items()}
        return {move: rate for moves, each in means.items() for move, rate in zip(moves, each, strict=True)}

    @property
    def _slots(self) -> int:
        """The iterations in a batch, which is the same for every process of a team."""
        most_bytes = MOST_DEVICE_BYTES if self._sweeper.replays else MOST_HOST_BYTES
        most_sweeps = MOST_FUSED_SWEEPS if getattr(self.kernel, "is_repeatable", False) else MOST_SWEEPS
        return max(1, min(MOST_SLOTS, most_sweeps // self.length.thin, most_bytes // self._bytes))

    def _changed(self, batch: Any) -> Named:
        """Its tensors, but for those of the last batch. What warm-up has frozen can be as large as the data."""
        earlier, self._last_checked = self._last_checked, flatten(batch)
        return {name: values for name, values in self._last_checked.items() if values is not earlier.get(name)}

    def _so_far(self, group: str) -> Named:
        start = self.warmup - self._first_kept
        return {name: values[:, start : start + self.draws] for name, values in self._kept[group].items()}

    def _keep(self, group: str, name: str, values: Tensor, start: int) -> None:
        if name not in self._kept[group]:
            self._kept[group][name] = values.new_empty(len(values), self._capacity, *values.shape[2:])
            if group == "statistics":  # a resumed run may have gained or lost a move
                self._kept[group][name].fill_(torch.nan)
        self._kept[group][name][:, start : start + values.shape[1]] = values


def _entry(batch: Named, index: int) -> Named:
    return {name: values[:, index] for name, values in batch.items()}
