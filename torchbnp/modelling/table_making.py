"""Making a fit's tables, each only once. A fit is `Any` here, since it is the fit that calls these."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from torchbnp.inference.diagnostics import nested
from torchbnp.posterior.bands import is_diagnosed, with_negligible_densities

TableMaker = Callable[[], pd.DataFrame]
NamedTables = Iterator[tuple[str, pd.DataFrame]]
NamedMakers = Iterator[tuple[str, TableMaker]]

DENSITY_TABLES = ("density", "joint_density", "conditional_density")


def for_each(method: Callable[..., pd.DataFrame], firsts: Iterable[Any], **options: Any) -> TableMaker:
    """The maker of a table that stacks the method's results for each of several first arguments."""
    return lambda: pd.concat([method(first, **options) for first in firsts], ignore_index=True)


def tables_in_turn(fit: Any, interval: float) -> NamedTables:
    """`Fit.tables`, made once: the look that ends a run has already paid for them."""
    if interval in fit._tables:
        yield from fit._tables[interval].items()
        return
    made, tables = {}, iter(fit.tables(interval))
    while True:
        with nested(fit.superchains):
            name, table = next(tables, (None, None))
        if name is None or table is None:
            break
        made[name] = _marked(name, table)
        yield name, made[name]
    fit._tables[interval] = made


def table_out_of_turn(fit: Any, name: str, interval: float) -> pd.DataFrame | None:
    """One table without those before it, or None if the model cannot make it so. `Fit.tables` will reuse it."""
    for own_name, make in fit._table_makers(interval):
        if own_name == name:
            with nested(fit.superchains):
                table = fit._made_early[name, interval] = make()
            return _marked(name, table)
    return None


def _marked(name: str, table: pd.DataFrame) -> pd.DataFrame:
    is_density = name in DENSITY_TABLES and is_diagnosed(table) and "mean" in table
    return with_negligible_densities(table) if is_density else table
