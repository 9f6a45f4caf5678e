"""From the parts' draws to shares of fish. Tensors are (chain, draw, ...), and covariates are as recorded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.extend import Floats, Survey, row_blocks
from torchbnp.extend.regression import SCALE, SHARE, NewGroup, cutoffs_of, interpolated, predictor
from torchbnp.extend.surveys import NO_HAUL, Cells, never_falling
from torchbnp.models.maturity.composition import composition
from torchbnp.models.maturity.growth import RESIDUALS, Growth
from torchbnp.models.maturity.intake import MaturityIntake
from torchbnp.models.maturity.parts import Part, age_and_length

LENGTH_POINTS = 60
PRIOR_HAULS = 4  # an age met in few hauls leans towards an average haul, as if met in so many more
VALUES_PER_FISH = 16  # held for each draw
SMALLEST = 1e-12  # of a share whose logarithm is taken


@dataclass(frozen=True)
class Shares:
    """Unless it says otherwise, a method averages over hauls."""

    problem: MaturityIntake
    records: Mapping[str, Tensor]
    _ogives: dict[int, Tensor] = field(default_factory=dict)
    _level_shares: dict[int, Tensor] = field(default_factory=dict)

    @cached_property
    def ages(self) -> Floats:
        """Those of the ogive."""
        survey = self.problem.data
        column = next(column for column in survey.columns if column.is_age)
        return np.floor(Cells.of_recorded(column, age_and_length(survey)[0]).values)

    def ogive(self, period: int) -> Tensor:
        """The share mature at each of the `ages`."""
        if period not in self._ogives:
            if "growth" in self.problem.parts:
                shares = self._over_lengths(period)
            else:
                shares = torch.sigmoid(self._averaged("age", self._log_odds("age", period, age=self.ages)))
            if self.problem.model.monotone:
                counts = (age_and_length(self.problem.data)[0] == self.ages[:, None]).sum(1)
                shares = torch.from_numpy(never_falling(shares.numpy(), counts))
            self._ogives[period] = shares
        return self._ogives[period]

    def mature_at(self, period: int, covariate: str, values: Floats) -> Tensor:
        """Given the "age" or the "length" alone. Between whole ages the ogive is straight, and beyond them level."""
        if covariate == "length":
            return torch.sigmoid(self._averaged("length", self._log_odds("length", period, length=values)))
        ogive = self.ogive(period)
        places = torch.from_numpy(np.interp(values, self.ages, np.arange(len(self.ages))))
        whole = places.long()
        return torch.lerp(ogive[..., whole], ogive[..., (whole + 1).clamp(max=len(self.ages) - 1)], places - whole)

    def levels_at(self, period: int, values: Floats) -> Tensor:
        """Each level's share given the primary covariate: (chain, draw, value, level)."""
        primary = self.problem.layout.primary
        stages = self._stages(period, age=values) if primary == "age" else self._stages(period, length=values)
        return _with_stages(self.mature_at(period, primary, values), stages)

    def level_shares(self, period: int) -> Tensor:
        """Of the period's catch: (chain, draw, level)."""
        if period not in self._level_shares:
            grid, shares = self._composition
            self._level_shares[period] = (shares[period][..., None] * self.levels_at(period, grid)).sum(2)
        return self._level_shares[period]

    def of_fish(self, fish: Survey, in_own_hauls: bool) -> Tensor:
        """Each level's probability, given whichever covariates a fish has: (chain, draw, row, level)."""
        layout, (age, length) = self.problem.layout, age_and_length(fish)
        has = {"age": ~np.isnan(age), "length": ~np.isnan(length)}
        hauls = self._hauls_of(fish) if in_own_hauls else np.full(len(fish), NO_HAUL)
        mature = torch.empty(*self._shape, len(fish), dtype=torch.float64)
        # A fish that lacks a covariate gets the curve of the other. So does one in a new haul, if that is all there is.
        is_whole = np.all([has[name] for name in layout.scales], 0) & ((hauls != NO_HAUL) | (layout.fullest == "both"))
        if is_whole.any():
            log_odds = self._log_odds(layout.fullest, fish.period[is_whole], age[is_whole], length[is_whole])
            mature[..., is_whole] = torch.sigmoid(self._in_hauls(layout.fullest, log_odds, hauls[is_whole]))
        for period in np.unique(fish.period[~is_whole]):
            others = ~is_whole & (fish.period == period)
            for name, values in (("age", age), ("length", length)):
                if (rows := others & has[name]).any():
                    mature[..., rows] = self.mature_at(period, name, values[rows])
            if (rows := others & ~has["age"] & ~has["length"]).any():
                mature[..., rows] = self.level_shares(period)[..., 1:].sum(-1, keepdim=True)

        stages = self._stages(fish.period, age, length, hauls)
        for period in np.unique(fish.period[~has[layout.primary]]) if stages.shape[-1] > 1 else ():
            later = self.level_shares(period)[:, :, None, 1:].clamp(min=SMALLEST)
            stages[:, :, ~has[layout.primary] & (fish.period == period)] = later / later.sum(-1, keepdim=True)
        return _with_stages(mature, stages).clamp(min=SMALLEST)

    def replicates(self, rng: Generator) -> Floats:
        """The data's rows with new stages, in their own hauls: (chain, draw, row, column)."""
        survey = self.problem.data
        below = self.of_fish(survey, in_own_hauls=True).cumsum(-1)[..., :-1]
        levels = (torch.rand(*below.shape[:-1], 1, generator=rng, dtype=below.dtype) > below).sum(-1)
        rows = np.broadcast_to(survey.recorded, (*levels.shape, len(survey.columns))).copy()
        rows[..., -1] = levels.numpy()
        return rows

    def _log_odds(
        self, part: str, period: int | NDArray[np.int64], age: Floats | float = np.nan, length: Floats | float = np.nan
    ) -> Tensor:
        """Without a haul's effect. A missing covariate stands at its centre."""
        columns = self.problem.layout.columns(*np.broadcast_arrays(period, age, length))
        known = {name: np.nan_to_num(values) for name, values in columns.items()}
        return predictor(self.problem.parts[part].without_hauls, self.records[f"{part}_effects"], known)

    def _averaged(self, part: str, log_odds: Tensor) -> Tensor:
        hauls = self._new_hauls[part]
        return hauls.averaged(log_odds) if hauls else log_odds

    def _in_hauls(self, part: str, log_odds: Tensor, hauls: NDArray[np.int64]) -> Tensor:
        """With the effect of each row's haul, or averaged where it has none."""
        is_new = hauls == NO_HAUL
        if is_new.all():
            return self._averaged(part, log_odds)
        result = log_odds + self.records[f"{part}_haul_effects"][..., hauls]
        if is_new.any():
            result[..., is_new] = self._averaged(part, log_odds[..., is_new])
        return result

    def _hauls_of(self, fish: Survey) -> NDArray[np.int64]:
        """Their places among the fitted hauls."""
        fitted = self.problem.data.haul
        if fitted is None or fish.haul is None:
            return np.full(len(fish), NO_HAUL)
        numbers = np.unique(fitted[fitted != NO_HAUL])
        return np.where(np.isin(fish.haul, numbers), np.searchsorted(numbers, fish.haul), NO_HAUL)

    def _stages(
        self, period: int | NDArray[np.int64], age: Floats | float = np.nan, length: Floats | float = np.nan,
        hauls: NDArray[np.int64] | None = None,
    ) -> Tensor:  # fmt: skip
        """The later levels' shares among mature fish: (chain, draw, row, level − 1)."""
        if "stage" not in self.problem.parts:
            return torch.ones(1, 1, 1, 1, dtype=torch.float64)
        log_odds = self._log_odds("stage", period, age, length)
        hauls = np.full(log_odds.shape[-1], NO_HAUL) if hauls is None else hauls
        cutoffs = cutoffs_of(self.records.get("stage_gaps", log_odds[..., :0])).unbind(-1)
        past = [torch.sigmoid(self._in_hauls("stage", log_odds - each[..., None], hauls)) for each in cutoffs]
        return -pad(pad(torch.stack(past, -1), (1, 0), value=1.0), (0, 1)).diff()

    def _over_lengths(self, period: int) -> Tensor:
        """Maturity given age and length, averaged over the catch's lengths at each age."""
        layout, (growth, sds), ages = self.problem.layout, self._growth, self.ages
        columns = layout.growth_columns(growth, np.full(len(ages), period), ages)
        offsets = predictor(self.problem.parts["growth"].terms, self.records["growth_effects"], columns)
        number = growth.number_of(ages)
        means = torch.from_numpy(growth.mean_at(ages)) + torch.from_numpy(growth.sd[number]) * offsets

        # The predictor is a part for the age plus a part for the length, and the latter is read from a table.
        grid = self._length_grid
        by_length = self._log_odds("both", period, ages[0], grid)
        by_age = self._log_odds("both", period, ages, grid[0]) - by_length[..., :1]
        shares = torch.zeros_like(means)
        for residual, masses in zip(RESIDUALS, torch.from_numpy(growth.shape[number].T), strict=True):
            places = (means + sds[..., number] * residual - grid[0]) / (grid[1] - grid[0])
            shares += masses * torch.sigmoid(self._averaged("both", by_age + interpolated(by_length, places)))
        return torch.sigmoid(torch.logit(shares.clamp(SMALLEST, 1 - SMALLEST)) + self._haul_offsets)

    @cached_property
    def _haul_offsets(self) -> Tensor:
        """For each age, the log odds that its fish gain from the hauls that they live in, over an average haul's.

        Ages keep to different grounds, where maturity differs too. The hauls are a sample, so they are bootstrapped.
        """
        survey, (age, length) = self.problem.data, age_and_length(self.problem.data)
        offsets = torch.zeros(*self._shape, len(self.ages), dtype=torch.float64)
        hauls = self._hauls_of(survey)
        used = (hauls != NO_HAUL) & (survey.weights > 0) & ~np.isnan(length)
        bootstrap = torch.from_numpy(np.random.default_rng(1).standard_exponential((*self._shape, hauls.max() + 1)))
        for number, own_age in enumerate(self.ages):
            fish = np.flatnonzero(used & (age == own_age))
            if not len(fish):
                continue
            _, first, copy = np.unique(self.problem.parts["both"].place[fish], return_index=True, return_inverse=True)
            fish, weights = fish[first], np.bincount(copy, survey.weights[fish])
            sums = offsets.new_zeros(3, *self._shape)
            for block in row_blocks(len(fish), VALUES_PER_FISH * math.prod(self._shape)):
                rows = fish[block]
                log_odds = self._log_odds("both", survey.period[rows], age[rows], length[rows])
                counted = bootstrap[..., hauls[rows]] * torch.from_numpy(weights[block])
                in_own, in_any = self._in_hauls("both", log_odds, hauls[rows]), self._averaged("both", log_odds)
                sums += torch.stack([(counted * each).sum(2) for each in (in_own.sigmoid(), in_any.sigmoid(), 1)])
            own, anywhere = torch.logit((sums[:2] / sums[2]).clamp(SMALLEST, 1 - SMALLEST))
            catches = np.bincount(hauls[fish], weights)
            effective_hauls = catches.sum() ** 2 / np.square(catches).sum()
            offsets[..., number] = (own - anywhere) * effective_hauls / (effective_hauls + PRIOR_HAULS)
        return offsets

    @cached_property
    def _growth(self) -> tuple[Growth, Tensor]:
        """With draws of each age's sd of length. They do not depend on the chains, so are not in the sampler."""
        growth = Growth.of(self.problem.data, *age_and_length(self.problem.data))
        noise = np.random.default_rng(0).standard_normal((*self._shape, len(growth.ages)))
        return growth, torch.from_numpy(growth.sd * np.exp(growth.sd_error * noise))

    @cached_property
    def _length_grid(self) -> Floats:
        scale = self.problem.layout.scales["length"]
        return scale.centre + scale.sd * np.linspace(scale.low, scale.high, LENGTH_POINTS)

    @cached_property
    def _composition(self) -> tuple[Floats, list[Tensor]]:
        """A grid of the primary covariate, and each period's shares on it."""
        survey, by_age = self.problem.data, self.problem.layout.primary == "age"
        grid, values = self.ages if by_age else self._length_grid, age_and_length(survey)[0 if by_age else 1]
        return grid, [torch.from_numpy(each) for each in composition(survey, values, grid, self._shape)]

    @cached_property
    def _new_hauls(self) -> dict[str, NewGroup | None]:
        return {name: new_haul(name, part, self.records) for name, part in self.problem.parts.items()}

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.records.values())).shape[:2])


def new_haul(name: str, part: Part, records: Mapping[str, Tensor]) -> NewGroup | None:
    if not part.hauls:
        return None
    hyper = records[f"{name}_hyper"][..., -1]
    if not part.hauls.is_mixture:
        return NewGroup.normal(hyper[..., SCALE])
    atoms, log_weights = (records[f"{name}_{key}"][..., 0, :] for key in ("atoms", "log_weights"))
    return NewGroup.mixture(hyper[..., SCALE], hyper[..., SHARE], atoms, log_weights)


def _with_stages(mature: Tensor, stages: Tensor) -> Tensor:
    return torch.cat([1 - mature[..., None], mature[..., None] * stages], -1)
