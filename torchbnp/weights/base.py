"""What the truncated weights of a static mixture share: their state, and one scheme for updating it.

Given the labels, the weights are integrated out while the parameters move and the labels are permuted, and are then
drawn afresh. With the weights held still, a long truncation would pin the parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import constrain, distribution_of, unconstrain, unconstrained_log_prob
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.ops.runtime.constants import constant
from torchbnp.weights.settings import Value

SMALLEST_STEP, LARGEST_STEP = 0.15, 4.0  # random-walk steps are spread between these, so nothing needs tuning


@dataclass(frozen=True)
class WeightState:
    parameters: Named  # those that have a prior, each (chain,)
    log_masses: Tensor  # the weights before normalising: (chain, component)
    edge: Tensor  # where the truncation stops, in each method's own terms: (chain,)

    @property
    def log_weights(self) -> Tensor:
        return self.log_masses.log_softmax(1)

    def where(self, chains: Tensor, other: "WeightState") -> "WeightState":
        """This state in the marked chains, and the other in the rest."""
        parameters = {name: value.where(chains, other.parameters[name]) for name, value in self.parameters.items()}
        log_masses = self.log_masses.where(chains[:, None], other.log_masses)
        return WeightState(parameters, log_masses, self.edge.where(chains, other.edge))


class WeightUpdate(NamedTuple):
    state: WeightState
    order: Tensor  # the old label of each new one, by which the caller permutes the atoms: (chain, component)
    acceptance: Named


@dataclass(frozen=True)
class TruncatedWeights(ABC):
    """`level` is where sampling starts. After that the state says how many components there are.

    Methods pass around `values`: the parameters that have priors, with the method's latent variables on the log scale.
    """

    parameters: Mapping[str, Value]
    level: int

    @property
    def has_catch_all(self) -> bool:
        """Whether the last component takes all the weight beyond the truncation, which is then exp(edge)."""
        return False

    @property
    def is_learned(self) -> bool:
        return bool(self._priors)

    def sample_prior(self, chains: int, rng: Generator, moderate: bool = False) -> WeightState:
        """`moderate` keeps the parameters away from the far ends of vague priors, for use as a start."""
        with seeded_from(rng):
            values = {name: distribution_of(prior).sample((chains,)) for name, prior in self._priors.items()}
        for name, prior in self._priors.items():
            if moderate:
                values[name] = constrain(prior, unconstrain(prior, values[name]).clamp(-3, 3))
            values[name] = values[name].to(rng.device)
        return self._prior_given(values, torch.zeros(chains, 1, dtype=torch.float64, device=rng.device), rng)

    def update(self, state: WeightState, counts: Tensor, rng: Generator) -> WeightUpdate:
        """counts: (chain, component)."""
        values, acceptance = self.collapse(state, counts, rng)
        update = self.redraw(values, counts, rng)
        return update._replace(acceptance=acceptance | update.acceptance)

    def collapse(self, state: WeightState, counts: Tensor, rng: Generator) -> tuple[Named, Named]:
        """The first half of `update`: the next values, with the weights integrated out, and the acceptances."""
        return self._walk(state.parameters | self._draw_latents(state, counts, rng), counts, rng)

    def redraw(self, values: Named, counts: Tensor, rng: Generator) -> WeightUpdate:
        """The second half: permute the labels, and draw the weights afresh given their counts."""
        order, acceptance = self._reorder(values, counts, rng)
        log_masses, edge = self._draw(values, counts.gather(1, order), rng)
        return WeightUpdate(
            WeightState({name: values[name] for name in self._priors}, log_masses, edge), order, acceptance
        )

    def split_gain(self, values: Named, apart: Tensor, joined: Tensor) -> Tensor:
        """The log prior odds of a partition against that with two of its clusters joined, from their counts."""
        return self._log_marginal(values, apart) - self._log_marginal(values, joined) + self._log_free_labels(joined)

    def _log_free_labels(self, counts: Tensor) -> Tensor:
        return (counts == 0).sum(1).to(counts.dtype).log()

    def log_prior(self, state: WeightState) -> Tensor:
        """Sticks enter as logits and masses as logs, on which scales the density is always finite."""
        priors = (distribution_of(self._priors[n], v.device).log_prob(v) for n, v in state.parameters.items())
        return sum(priors, self._log_density(state))

    def record(self, state: WeightState, counts: Tensor) -> Named:
        return state.parameters | {
            "clusters": counts.clamp(max=1).sum(1),
            "leftover_weight": self.leftover(state, counts),
            "log_weights": state.log_weights,
        }

    @abstractmethod
    def leftover(self, state: WeightState, counts: Tensor) -> Tensor:
        """The weight that the truncation leaves out, (chain,)."""

    def extend(self, parameters: Named, edge: Tensor, level: int, rng: Generator) -> tuple[Tensor, Tensor]:
        """From the prior, the log masses (chain, new) that the level after `level` adds, and its edge."""
        raise NotImplementedError(f"the levels of {type(self).__name__} are not nested")

    def join(self, state: WeightState, added: Tensor, edge: Tensor) -> tuple[WeightState, Tensor]:
        """The state with the masses that `extend` added, and where its components stand among the old and the new."""
        log_masses = torch.cat([state.log_masses, added], 1)
        return WeightState(state.parameters, log_masses, edge), in_place(log_masses)

    def beyond(self, state: WeightState, level: int) -> Tensor:
        """Marks the components that a shorter `level` lacks, (chain, component)."""
        place, end = in_place(state.log_masses), state.log_masses.shape[1]
        return (place >= level - self.has_catch_all) & (place < end - self.has_catch_all)

    def shortened(self, state: WeightState, level: int) -> WeightState:
        """The weights that `level` would give the same atoms. They serve for a likelihood, and not for an update."""
        beyond = self.beyond(state, level)
        log_masses = state.log_masses.masked_fill(beyond, -torch.inf)
        if not self.has_catch_all:
            return WeightState(state.parameters, log_masses, state.edge)
        edge = torch.logaddexp(state.edge, state.log_masses.masked_fill(~beyond, -torch.inf).logsumexp(1))
        return WeightState(state.parameters, torch.cat([log_masses[:, :-1], edge[:, None]], 1), edge)

    @abstractmethod
    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        """like: zeros, (chain, 1)."""

    @abstractmethod
    def _log_marginal(self, values: Named, counts: Tensor) -> Tensor:
        """log p(labels, latents | parameters), with the weights integrated out, up to a constant."""

    @abstractmethod
    def _draw(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """The log masses and the edge, from their full conditional."""

    @abstractmethod
    def _log_density(self, state: WeightState) -> Tensor: ...

    def _draw_latents(self, state: WeightState, counts: Tensor, rng: Generator) -> Named:
        return {}

    def _carried(self, old: Named, new: Named, counts: Tensor) -> Named:
        """Latents shifted along with a proposed parameter, by an amount that the reverse proposal undoes."""
        return {}

    def _walked(self, values: Named) -> list[str]:
        return list(values)

    def _reorder(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Named]:
        """Exchangeable weights need no label moves."""
        return in_place(counts), {}

    @property
    def _priors(self) -> dict[str, ScalarPrior]:
        return {name: value for name, value in self.parameters.items() if isinstance(value, ScalarPrior)}

    def _value(self, values: Named, name: str, like: Tensor) -> Tensor:
        """A parameter, fixed or not, to broadcast against `like`, (chain, component)."""
        if name in values:
            return values[name][:, None]
        fixed = self.parameters[name]
        return (
            like.new_full((1, 1), fixed) if isinstance(fixed, int | float) else constant((tuple(fixed),), like.device)
        )

    def _walk(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Named, Named]:
        """Random-walk Metropolis on each parameter and latent in turn."""
        priors, names, acceptance = self._priors, self._walked(values), {}
        if not names:
            return values, {}
        size, uniform = draws.uniform(counts, rng, (len(counts), 2, len(names))).unbind(1)
        steps = SMALLEST_STEP * (LARGEST_STEP / SMALLEST_STEP) ** size * draws.normal(size, rng)
        current = self._log_marginal(values, counts)
        for name, step, threshold in zip(names, steps.T, uniform.log().T, strict=True):
            old = values[name]
            if prior := priors.get(name):
                new = constrain(prior, unconstrain(prior, old) + step)
                threshold = threshold + unconstrained_log_prob(prior, old) - unconstrained_log_prob(prior, new)
                changes = {name: new} | self._carried(values, values | {name: new}, counts)
            else:
                changes = {name: old + step}
            proposed = self._log_marginal(values | changes, counts)
            accepted = (threshold < proposed - current) & (proposed + threshold).isfinite()
            values = values | {key: torch.where(accepted, value, values[key]) for key, value in changes.items()}
            current = torch.where(accepted, proposed, current)
            acceptance[name] = accepted.to(counts.dtype)
        return values, acceptance


def is_full(state: WeightState, counts: Tensor) -> Tensor:
    """Whether every component has rows, (chain,)."""
    return ((counts > 0) | state.log_masses.isinf()).all(1)


def in_place(like: Tensor) -> Tensor:
    """The order that moves nothing."""
    return torch.arange(like.shape[1], device=like.device).expand(len(like), -1)
