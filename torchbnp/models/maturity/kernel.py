"""The sampler: that of the regression core, for each of the model's parts in turn."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Generator, Tensor

from torchbnp.extend import Kernel, Named
from torchbnp.extend.regression import RegressionKernel, State

States = dict[str, State]

# Sweeps for each of the others'. All the mature fish of a haul are often at one stage, and that part then mixes slowly.
EFFORT = {"stage": 2}


@dataclass(frozen=True)
class MaturityKernel(Kernel):
    parts: dict[str, RegressionKernel]
    hauls: dict[str, bool]  # for each part that has hauls, whether their effects are kept
    is_repeatable: bool = True

    def sample_prior(self, chains: int, rng: Generator) -> States:
        return {name: part.sample_prior(chains, rng) for name, part in self.parts.items()}

    def simulate(self, state: States, rng: Generator) -> tuple[Self, States]:
        """Each part has data of its own."""
        pairs = {name: part.simulate(state[name], rng) for name, part in self.parts.items()}
        observing = replace(self, parts={name: part for name, (part, _) in pairs.items()})
        return observing, {name: own for name, (_, own) in pairs.items()}

    def initial_state(self, chains: int, rng: Generator) -> States:
        return {name: part.initial_state(chains, rng) for name, part in self.parts.items()}

    def sweep(self, state: States, rng: Generator) -> tuple[States, Named]:
        return self.repeat(state, 1, rng)

    def repeat(self, state: States, sweeps: int, rng: Generator) -> tuple[States, Named]:
        moved: States = {}
        rates: Named = {}
        for name, part in self.parts.items():
            moved[name], own = part.repeat(state[name], sweeps * EFFORT.get(name, 1), rng)
            rates |= {f"{name}_{move}": rate for move, rate in own.items()}
        return moved, rates

    def learn(self, state: States, sweep: int, sweeps: int) -> States:
        return {name: part.learn(state[name], sweep, sweeps) for name, part in self.parts.items()}

    def record(self, state: States) -> Named:
        named: Named = {}
        for name, part in self.parts.items():
            own = part.record(state[name])
            del own["log_likelihood"]
            if name in self.hauls:
                own["effects"], hauls = own["effects"].tensor_split([part.moves.design.dense], 1)
                own |= {"haul_effects": hauls.float()} if self.hauls[name] else {}  # which are most of a fit's size
            own["effects"] = own["effects"].float().double()  # single precision, which halves them on disk
            named |= {f"{name}_{key}": values for key, values in own.items()}
        return named

    def log_joint(self, state: States) -> Tensor:
        first, *others = (part.log_joint(state[name]) for name, part in self.parts.items())
        return sum(others, first)
