"""One fit for each group of rows."""

import html
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchbnp.data.reading.filters import (
    Group,
    filtered,
    group_name,
    prepare_groups,
    require_group_size,
    skipped_warning,
)
from torchbnp.data.reading.settings import Reading
from torchbnp.modelling.differences import GroupDraws, differences
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.problem import Problem, bind
from torchbnp.modelling.reading import Data, unfiltered_table
from torchbnp.modelling.settings import ModelSettings
from torchbnp.modelling.table_making import tables_in_turn
from torchbnp.posterior.bands import Convergence


class GroupFits(Mapping[Any, Fit]):
    """The fits by their groups' values: fits["north"], or fits["north", "F"] with two grouping columns.

    `skipped` says, under the same keys, why each of the other groups could not be fitted.

    >>> frame = torchbnp.example_data("penguins")
    >>> fits = torchbnp.Mixture(columns=["bill_length_mm"]).fit(frame, by="island")
    """

    def __init__(self, fits: Sequence[tuple[Group, Fit]], skipped: Sequence[tuple[Group, str]]) -> None:
        self._groups = [group for group, _ in fits]
        self._fits = {_key(group): fit for group, fit in fits}
        self.skipped = {_key(group): reason for group, reason in skipped}

    def __getitem__(self, key: Any) -> Fit:
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<GroupFits: {'; '.join(map(group_name, self._groups))}>"

    def _repr_html_(self) -> str:
        pairs = zip(self._groups, self._fits.values(), strict=True)
        return "".join(f"<h4>{html.escape(group_name(group))}</h4>{fit._repr_html_()}" for group, fit in pairs)

    def stack(self, table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """A table of every fit, with the grouping columns first: fits.stack(lambda fit: fit.ogive()).

        table: a function from a fit to a DataFrame.

        Returns the joined table.

        >>> fits.stack(lambda fit: fit.estimates())
        """
        return stacked([(group, table(fit)) for group, fit in zip(self._groups, self._fits.values(), strict=True)])

    def differences(self, interval: float = 0.9) -> pd.DataFrame:
        """Each group minus each other, from their draws: of the estimates, and of a survey's ogive and thresholds.

        interval: the probability between `lower` and `upper`.

        Returns a table of `group`, `other`, `table`, `quantity`, `mean`, `lower`, `upper` and `converged`.

        >>> fits.differences()
        """
        draws = []
        for number, (group, fit) in enumerate(zip(self._groups, self._fits.values(), strict=True)):
            tables = {"estimates": fit.estimates(interval), **dict(tables_in_turn(fit, interval))}
            draws.append(draws_of_group(group, number, fit, tables))
        return differences(draws, interval)


def draws_of_group(group: Group, number: int, fit: Fit, tables: Mapping[str, pd.DataFrame]) -> GroupDraws:
    converged = {name: each["converged"] for name, each in Convergence.of(tables).tables.items()}
    return GroupDraws.of(group_name(group), number, fit.compared(dict(tables)), fit.draws.weights(), converged)


def fit_groups(
    model: ModelSettings, data: Data, reading: Reading, by: Sequence[str], sample: Callable[..., Fit], logs: Path | None
) -> GroupFits:
    """Every group is read before any is sampled. Warnings say which group they are about."""

    def bind_group(group: Group) -> Problem:
        problem = bind(model, filtered(whole.reread(reading.within(group))))
        require_group_size(problem.source.size)
        return problem

    whole = unfiltered_table(model, data, reading)
    table = filtered(whole.reread(reading))
    problems, skipped = prepare_groups(table, by, bind_group)
    for message in table.findings.warnings + [skipped_warning(*each) for each in skipped]:
        warnings.warn(message, stacklevel=3)
    fits: list[tuple[Group, Fit]] = []
    for number, (group, problem) in enumerate(problems, 1):
        if fits and fits[-1][1].interrupted:
            skipped.append((group, "the run was interrupted before it"))
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                name = re.sub(r"\W+", "_", f"{number} {group_name(group)}")[:80]
                fits.append((group, sample(problem, logs=logs and logs / name)))
            except KeyboardInterrupt:
                if not fits:
                    raise
                skipped += [(later, "the run was interrupted before it") for later, _ in problems[number - 1 :]]
                break
        for warning in caught:
            warnings.warn(f"{group_name(group)}: {warning.message}", warning.category, stacklevel=3)
    if len(fits) < len(problems):
        warnings.warn(
            f"INTERRUPTED: {len(problems) - len(fits)} group(s) were not fitted; `skipped` lists them.", stacklevel=3
        )
    return GroupFits(fits, skipped)


def stacked(tables: Sequence[tuple[Group, pd.DataFrame]]) -> pd.DataFrame:
    """A grouping column whose name the table has taken becomes by_NAME."""
    whole = pd.concat([table for _, table in tables], ignore_index=True)
    labels = pd.DataFrame([group for group, table in tables for _ in range(len(table))], columns=list(tables[0][0]))
    return pd.concat([labels.rename(columns=lambda name: f"by_{name}" if name in whole else name), whole], axis=1)


def _key(group: Group) -> Any:
    values = tuple(group.values())
    return values if len(values) > 1 else values[0]
