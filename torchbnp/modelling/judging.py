"""What a run that chooses its own length asks of its draws before it stops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from torchbnp.base.errors import InputError, suggestion
from torchbnp.inference.settings import Sampler
from torchbnp.inference.stopping import Aim, Standing
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.table_making import NamedTables, table_out_of_turn, tables_in_turn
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


@dataclass
class OfEverything:
    """Tables are costly, so a look ends at the first that falls short, and the next look begins with that one.

    The order cannot change when a run stops, since they must all pass.
    """

    interval: float
    fell_short: str = ""

    def __call__(self, fit: Fit) -> Standing:
        scalars = of_estimates(fit)
        for name, table in self._tables(fit) if scalars.met else ():
            if is_diagnosed(table) and not (standing := of_table(name, table)).met:
                self.fell_short = name
                return standing
        return scalars

    def _tables(self, fit: Fit) -> NamedTables:
        if self.fell_short and (first := table_out_of_turn(fit, self.fell_short, self.interval)) is not None:
            yield self.fell_short, first
        yield from tables_in_turn(fit, self.interval)


def of_chosen(names: Sequence[str], interval: float, fit: Fit) -> Standing:
    """The first that falls short. All of them are made, so that a wrong name shows at the first look."""
    standings = {"estimates": of_estimates(fit)}
    for name in names:
        if (table := table_out_of_turn(fit, name, interval)) is not None and is_diagnosed(table):
            standings[name] = of_table(name, table)
    tables = tables_in_turn(fit, interval)
    while lacking := [name for name in names if name not in standings]:
        name, table = next(tables, ("", None))
        if table is None:
            raise InputError(f"until: this run judges no table '{lacking[0]}'; {suggestion(lacking[0], standings)}")
        if is_diagnosed(table):
            standings[name] = of_table(name, table)
    return min((standings[name] for name in names), key=lambda standing: standing.met)


def asked_of(sampler: Sampler, interval: float) -> Assessment:
    return partial(of_chosen, sampler.until, interval) if sampler.until else OfEverything(interval)


def of_holdout(score: Callable[[Fit], Results], fit: Fit) -> Standing:
    """A hold-out refit reports nothing but its score."""
    metrics = score(fit).metrics
    return Standing("hold-out score", metrics["holdout_rhat"], metrics["holdout_ess"], HOLDOUT_AIM)


def _standing(name: str, table: pd.DataFrame, aim: Aim) -> Standing:
    found = Convergence.of({name: table})
    return Standing(name, float(found.max_rhat), float(min(found.min_ess, found.min_ess_tail)), aim)
