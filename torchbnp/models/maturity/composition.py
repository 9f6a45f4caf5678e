"""How a period's catch is spread over ages or lengths, by a Bayesian bootstrap of its hauls (Rubin 1981)."""

import numpy as np

from torchbnp.extend import Floats, Survey
from torchbnp.extend.surveys import NO_HAUL


def composition(survey: Survey, values: Floats, grid: Floats, shape: tuple[int, ...]) -> list[Floats]:
    """Each period's draws of its shares at the grid's points, (*shape, point).

    In each draw, a period with no fish has the shares of a random one that has some.
    """
    rng = np.random.default_rng(0)
    used = ~np.isnan(values) & (survey.weights > 0)
    point = np.searchsorted((grid[1:] + grid[:-1]) / 2, values)
    haul = np.full(len(survey), NO_HAUL) if survey.haul is None else survey.haul
    found = {}
    for period in np.unique(survey.period[used]):
        rows = used & (survey.period == period)
        in_hauls, alone = rows & (haul != NO_HAUL), rows & (haul == NO_HAUL)
        hauls, own = np.unique(haul[in_hauls], return_inverse=True)
        catches = np.zeros((len(hauls), len(grid)))
        np.add.at(catches, (own, point[in_hauls]), survey.weights[in_hauls])
        totals = rng.standard_exponential((*shape, len(hauls))) @ catches
        # Single fish at one point are pooled, as a gamma variable with the mean and variance of their sum.
        mean, variance = (np.bincount(point[alone], survey.weights[alone] ** k, len(grid)) for k in (1, 2))
        has = mean > 0
        totals[..., has] += rng.gamma(mean[has] ** 2 / variance[has], variance[has] / mean[has], (*shape, has.sum()))
        found[period] = totals / totals.sum(-1, keepdims=True)

    def borrowed() -> Floats:
        chosen = rng.integers(len(found), size=(1, *shape, 1))
        return np.take_along_axis(np.stack(list(found.values())), chosen, 0)[0]

    return [found[period] if period in found else borrowed() for period in range(len(survey.times))]
