"""What a run that chooses its own length asks of its draws before it stops."""

from collections.abc import Callable

import pandas as pd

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


def of_holdout(score: Callable[[Fit], Results], fit: Fit) -> Standing:
    """A hold-out refit reports nothing but its score."""
    metrics = score(fit).metrics
    return Standing("hold-out score", metrics["holdout_rhat"], metrics["holdout_ess"], HOLDOUT_AIM)


def _standing(name: str, table: pd.DataFrame, aim: Aim) -> Standing:
    found = Convergence.of({name: table})
    return Standing(name, float(found.max_rhat), float(min(found.min_ess, found.min_ess_tail)), aim)
