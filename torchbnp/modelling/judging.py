"""What a run that chooses its own length asks of its draws before it stops."""

from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd

from torchbnp.base.errors import InputError, suggestion
from torchbnp.inference.settings import Sampler
from torchbnp.inference.stopping import Aim, Standing
from torchbnp.modelling.fit import Fit, tables_in_turn
from torchbnp.posterior.bands import ESS_LIMIT, Convergence, is_diagnosed
from torchbnp.reporting.results import Results

# Well inside the verdict's limits, since stopping when a noisy figure first looks good flatters it. Curves have
# thousands of values, whose extremes are further out by chance alone.
SCALAR_AIM, CURVE_AIM = Aim(1.01, 400), Aim(1.03, 200)
HOLDOUT_AIM = Aim(CURVE_AIM.rhat, ESS_LIMIT)

Assessment = Callable[[Fit], Standing]


def of_table(name: str, table: pd.DataFrame) -> Standing:
    return _standing(name, table, CURVE_AIM)


def of_estimates(fit: Fit) -> Standing:
    return _standing("estimates", fit.estimates(), SCALAR_AIM)


def of_everything(interval: float, fit: Fit) -> Standing:
    """Tables are costly, so this ends at the first that falls short."""
    scalars = of_estimates(fit)
    for name, table in tables_in_turn(fit, interval) if scalars.met else ():
        if is_diagnosed(table) and not (standing := of_table(name, table)).met:
            return standing
    return scalars


def of_chosen(names: Sequence[str], interval: float, fit: Fit) -> Standing:
    """The first that falls short. All of them are made, so that a wrong name shows at the first look."""
    standings = {"estimates": of_estimates(fit)}
    tables = tables_in_turn(fit, interval)
    while lacking := [name for name in names if name not in standings]:
        name, table = next(tables, (None, None))
        if name is None:
            raise InputError(f"until: this run judges no table '{lacking[0]}'; {suggestion(lacking[0], standings)}")
        if is_diagnosed(table):
            standings[name] = of_table(name, table)
    return min((standings[name] for name in names), key=lambda standing: standing.met)


def asked_of(sampler: Sampler, interval: float) -> Assessment:
    return partial(of_chosen, sampler.until, interval) if sampler.until else partial(of_everything, interval)


def of_holdout(score: Callable[[Fit], Results], fit: Fit) -> Standing:
    """A hold-out refit reports nothing but its score."""
    metrics = score(fit).metrics
    return Standing("hold-out score", metrics["holdout_rhat"], metrics["holdout_ess"], HOLDOUT_AIM)


def _standing(name: str, table: pd.DataFrame, aim: Aim) -> Standing:
    found = Convergence.of({name: table})
    return Standing(name, float(found.max_rhat), float(min(found.min_ess, found.min_ess_tail)), aim)
