"""Adaptive truncation by sequential Monte Carlo (Griffin 2016, Algorithm 1), with every particle in one batch."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.base.errors import SamplingError
from torchbnp.base.named import Named
from torchbnp.base.state import concatenate, flatten, map_tensors, unflatten
from torchbnp.inference.bridge import bridged, gain_on_growing, gain_over_shortened
from torchbnp.inference.growable import Growable
from torchbnp.inference.iterations import Sweeper, require_finite
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.team import Team
from torchbnp.ops.weights.resampling.reference import resample, weight_sums

HISTORY = ("level", "ess", "discrepancy", "log_evidence_ratio", "resampled")
# Sweeps leave rightly weighted particles as they were. They show a fault if, over all the moves, they raise the share
# that has rows in the new atoms by this much, and by this many standard errors.
DRIFT_LIMIT, DRIFT_ERRORS = 0.01, 4
SHORTFALL_LIMIT = 0.05  # of the weights' log evidence, against a bridge from the first particles to the last


class Particles:
    """Starts from equally weighted posterior draws at the kernel's level.

    origin: the index of the starting particle that each descends from.
    history: one list for each name in HISTORY, with an entry for every step.
    records, statistics: after `collect`, those of all the particles.

    An atom from the prior rarely lands on a cluster, so the weights can miss the states in which a new atom holds one.
    Unless it must `persist`, the run ends as soon as the moves show that. The weights' evidence is then too low, so the
    last level's is taken from a bridge, which is a second check.

    In a team each process holds its own `shares` of the states, and all the weights and origins.
    """

    name = "adding atoms"
    iterations = None  # not known ahead

    def __init__(
        self, kernel: Growable, settings: Adaptive, state: Any, rng: Generator, team: Team, shares: list[slice],
        persist: bool = True,
    ) -> None:  # fmt: skip
        self.kernel, self.settings, self.state, self._rng = kernel, settings, state, rng
        self.history: dict[str, list[float]] = {name: [] for name in HISTORY}
        self._persist = persist
        self._rise = torch.zeros(2, dtype=torch.float64)  # its sum over the moves, and the variance of that
        self._start, self._shortfall = state, torch.zeros((), dtype=torch.float64)
        self._added: list[Named] = []
        self._running = kernel.begin(state)
        self._team, self._shares = team, shares
        self._own = self._shares[team.rank]
        self.log_weights = torch.zeros(self._shares[-1].stop, dtype=torch.float64, device=rng.device)
        self.origin = torch.arange(len(self.log_weights), device=self.log_weights.device)

    @property
    def iteration(self) -> int:
        return len(self.history["level"])

    @property
    def level(self) -> int:
        return self.kernel.level + self.iteration

    @property
    def drift(self) -> float:
        """The share of the posterior that the weights missed, or 0 if it is small or could be chance."""
        rise, variance = self._rise.tolist()
        moved = min(rise, 1.0) if rise > max(DRIFT_LIMIT, DRIFT_ERRORS * math.sqrt(variance)) else 0.0
        return max(moved, -math.expm1(-float(self._shortfall)))

    @property
    def finished(self) -> bool:
        has_failed = self.drift > 0 and not self._persist
        return has_failed or self.settled(self.settings.tolerance) or self.level >= self.settings.max_level

    @property
    def status(self) -> str:
        return f"level {self.level}, discrepancy {self.history['discrepancy'][-1]:.1e}" if self.iteration else ""

    def settled(self, tolerance: float) -> bool:
        recent = self.history["discrepancy"][-self.settings.window :]
        return len(recent) == self.settings.window and max(recent) < tolerance

    @torch.no_grad()
    def step(self) -> dict[str, float]:
        """Add one level. Returns its entry in the history."""
        kernel, size = self.kernel, len(self.log_weights)
        watched, before = self._watched(), self.log_weights - self._log_likelihood()
        log_total = weight_sums(self.log_weights).log_total
        self._running, added = kernel.add_atoms(self.state, self._running, self.level, self._rng)
        self._added.append(added)
        self.log_weights = before + self._log_likelihood()
        sums = weight_sums(self.log_weights)
        gain, ess = torch.stack([sums.log_total - log_total, sums.effective_size]).tolist()
        if not math.isfinite(gain):
            raise SamplingError(f"the particles' weights are not finite at level {self.level + 1}")

        entry = {
            "level": self.level + 1,
            "ess": ess,
            "discrepancy": float((self._watched() - watched).abs().max()),
            "log_evidence_ratio": gain + sum(self.history["log_evidence_ratio"][-1:]),
            "resampled": ess < self.settings.resample_below * size,
        }
        entry = self._team.leaders(entry)
        for name, value in entry.items():
            self.history[name].append(float(value))
        if entry["resampled"] or self.finished:
            self.state, self._added = self.current(self._rng), []
            self._move(self._resample() if entry["resampled"] else torch.arange(size))
        if self.finished:
            self._bridge()
            entry["log_evidence_ratio"] = self.history["log_evidence_ratio"][-1]
        return entry

    def current(self, rng: Generator) -> Any:
        """The state at the present level. `state` lags behind it between resamplings, but not at the end."""
        if not self._added:
            return self.state
        return self.kernel.absorb(self.state, self._running, concatenate(self._added, 1), rng)

    def collect(self) -> None:
        self.records = self._team.gather(self.kernel.record(self.state))
        self.statistics = self._team.gather({"lp": self.kernel.log_joint(self.state)})

    def snapshot(self) -> Named:
        sharded = {"state": self.state, "running": self._running}
        if self._added:
            sharded["added"] = self._widened(concatenate(self._added, 1))
        named = {f"history.{name}": torch.tensor(values, dtype=torch.float64) for name, values in self.history.items()}
        named |= self._team.gather(flatten(sharded)) | {"log_weights": self.log_weights, "origin": self.origin}
        named |= {"rise": self._rise, "shortfall": self._shortfall}
        return {name: t.to("cpu", copy=True) for name, t in named.items()} | self._team.generator_states(self._rng)

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        device, like = self.origin.device, {"state": self.state, "running": self._running}
        if any(name.startswith("added") for name in snapshot):
            like["added"] = self.kernel.add_atoms(self.state, self._running, self.level, self._rng)[1]
        parts = unflatten({name: snapshot[name][self._own].to(device, copy=True) for name in flatten(like)}, like)
        self.state, self._running, *self._added = parts.values()
        self.log_weights, self.origin = snapshot["log_weights"].to(device), snapshot["origin"].to(device)
        self.history = {name: snapshot[f"history.{name}"].tolist() for name in HISTORY}
        self._rise, self._shortfall = snapshot.get("rise", self._rise), snapshot.get("shortfall", self._shortfall)
        self._team.restore_generator(self._rng, snapshot)

    def _watched(self) -> Tensor:
        """Taken afresh before each step, so that after a resampling the comparison is with the reset value."""
        if self.settings.stop_on == "ess":
            return weight_sums(self.log_weights).effective_size / len(self.log_weights)
        return self._team.total(self.log_weights.softmax(0)[self._own] @ self.kernel.predictive(self._running))

    def _log_likelihood(self) -> Tensor:
        own = torch.zeros_like(self.log_weights)
        own[self._own] = self.kernel.log_likelihood(self._running)
        return self._team.total(own)

    def _widened(self, added: Named) -> Named:
        """Ranks may have added different numbers of atoms. Copies of no mass make up the difference."""
        width = next(iter(added.values())).shape[1]
        place = torch.arange(max(self._team.everyone(width)), device=self.origin.device)
        added = {name: values[:, place.clamp(max=width - 1)] for name, values in added.items()}
        if len(place) > width:
            added["log_masses"][:, width:] = -math.inf
        return added

    def _resample(self) -> Tensor:
        """Returns each particle's parent."""
        chosen = self._team.leaders(systematic_resample(self.log_weights, self._rng).cpu())
        self.origin, self.log_weights = self.origin[chosen], torch.zeros_like(self.log_weights)
        self.state = map_tensors(lambda tensor: self._team.select(tensor, chosen, self._shares), self.state)
        return chosen

    def _move(self, parents: Tensor) -> None:
        last_moved = self.kernel.level + max(
            (step + 1 for step, resampled in enumerate(self.history["resampled"][:-1]) if resampled), default=0
        )
        before = self.kernel.has_rows_beyond(self.state, last_moved)
        sweeper = Sweeper(self.kernel, self._rng)  # each level has a graph of its own
        for _ in range(self.settings.moves):
            self.state, _ = sweeper.sweep(self.state, is_first=False)
        self.state = map_tensors(Tensor.contiguous, self.state)
        require_finite(self.state, f"at level {self.level}", self._own.start)
        self._running = self.kernel.begin(self.state)
        change = self._team.joined(self.kernel.has_rows_beyond(self.state, last_moved).double() - before.double())
        self._rise = self._rise + self._team.leaders(_mean_with_variance(change, self.log_weights.cpu(), parents))

    def _bridge(self) -> None:
        kernel, team, evidence = self.kernel, self._team, self.history["log_evidence_ratio"]
        from_first = self.log_weights.cpu()
        if any(self.history["resampled"]):
            from_first = team.joined(gain_on_growing(kernel, self._start, self.level, self._rng))
        from_last = team.joined(gain_over_shortened(kernel, self.state, kernel.level))
        equally_weighted = systematic_resample(self.log_weights, self._rng).cpu()
        log_ratio, error = team.leaders(bridged(from_first, from_last[equally_weighted]))
        if math.isnan(log_ratio):  # the last posterior is too far from the first for the weights to have found it
            self._shortfall = self._shortfall + math.inf
        elif log_ratio - evidence[-1] > max(SHORTFALL_LIMIT, DRIFT_ERRORS * error):
            self._shortfall = self._shortfall + log_ratio - evidence[-1]
        evidence[-1] = log_ratio


def _mean_with_variance(change: Tensor, log_weights: Tensor, parents: Tensor) -> Tensor:
    """Copies of one parent count as one."""
    weights = log_weights.softmax(0)
    mean = weights @ change
    return torch.stack([mean, torch.bincount(parents, weights * (change - mean)).square().sum()])


def effective_size(log_weights: Tensor) -> float:
    """(Σw)² / Σw²."""
    return float(weight_sums(log_weights).effective_size)


def systematic_resample(log_weights: Tensor, rng: Generator) -> Tensor:
    """Increasing indices, each as often as its weight calls for, rounded up or down. Never one of weight zero."""
    return resample(log_weights, torch.rand(1, generator=rng, dtype=log_weights.dtype, device=log_weights.device))
