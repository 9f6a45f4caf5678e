"""When chains that choose their own length are judged, and what they keep. Imports nothing slow."""

import math
from typing import NamedTuple

from torchbnp.inference.settings import Sampler

# One part in so many is discarded: of the sweeps to the first look, in which alone a kernel may adapt, or of them all.
ADAPTING, DISCARDED = 4, 8
LOOKS = (80, 100, 128)  # for 32 chains or more

FEWEST_NESTED, SUPERCHAINS = 128, 8
NESTED_LOOKS, NESTED_DISCARDED = (16, 20, 24), 2
NESTED_THIN, NESTED_BRANCHING = 6, 5  # sweeps in an iteration at first, and iterations before the chains branch


class Schedule(NamedTuple):
    """looks: the iterations at which the chains are judged. After the last, `thin` doubles and the count halves.

    thin: the sweeps in an iteration, at first.
    adapting: the first sweeps, in which alone a kernel may adapt.
    discarded: one part in so many of the sweeps is.
    superchains: if there are any, each one's chains go on from one state when the adapting ends.
    early_looks: any that come before the first round of `looks`.
    """

    looks: tuple[int, ...]
    thin: int
    adapting: int
    discarded: int = DISCARDED
    superchains: int = 0
    early_looks: tuple[int, ...] = ()

    @property
    def all_looks(self) -> tuple[int, ...]:
        return self.early_looks + self.looks

    @property
    def most_draws(self) -> int:
        return self.looks[-1] - self.looks[-1] // self.discarded


def is_nested(sampler: Sampler) -> bool:
    """Whether its chains are many enough to be short, and to be judged by nested R-hat."""
    are_many = sampler.chains >= FEWEST_NESTED and sampler.chains % SUPERCHAINS == 0
    return are_many and not (sampler.length or sampler.adaptive)


def plain_schedule(sampler: Sampler, has_large_draws: bool = False) -> Schedule:
    """Fewer chains each keep more draws, so that all together keep some two or three thousand, or half that."""
    stretch = 2 ** max(0, 5 - math.ceil(math.log2(sampler.chains)))
    stretch = max(1, min(stretch, sampler.first_look // LOOKS[0]) // (1 + has_large_draws))
    looks = tuple(stretch * look for look in LOOKS)
    return Schedule(looks, sampler.first_look // looks[0], sampler.first_look // ADAPTING)


def with_early_looks(schedule: Schedule) -> Schedule:
    """A round of them at half the sweeps, for a sampler whose draws are costly and nearly independent."""
    return schedule._replace(early_looks=tuple(look // 2 for look in schedule.looks))


def nested_schedule(sampler: Sampler, adapts: bool) -> Schedule:
    """Each chain keeps 8 to 12 draws. A kernel that adapts gets as long for it as with few chains."""
    thin = math.ceil(sampler.first_look / ADAPTING / NESTED_BRANCHING) if adapts else NESTED_THIN
    return Schedule(NESTED_LOOKS, thin, thin * NESTED_BRANCHING, NESTED_DISCARDED, SUPERCHAINS)


def most_draws(sampler: Sampler) -> int:
    """Of each chain."""
    if sampler.length:
        return sampler.length.draws
    return (nested_schedule(sampler, False) if is_nested(sampler) else plain_schedule(sampler)).most_draws
