"""What a table holds, in a few lines that show whether it was read as meant."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.column_types import code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats

MOST_LEVELS_SHOWN, MOST_PERIODS_SHOWN = 12, 100
WIDTH = 110


def modelled_column(column: Column, recorded: Floats) -> str:
    present = recorded[~np.isnan(recorded)]
    return _line(column.name, f"{column.contents(present)}; {len(recorded) - len(present):,} missing")


def other_column(table: Table, name: str) -> str:
    cells = table.labels(name)
    counts = cells.dropna().astype(str).value_counts()
    keys = {text: code_key(text) for text in counts.index}
    ordered = sorted(keys, key=lambda text: (isinstance(keys[text], str), keys[text]))
    if len(ordered) <= MOST_LEVELS_SHOWN:
        held = _counted(ordered, counts[ordered]) or "no values"
    elif all(isinstance(key, float) for key in keys.values()):
        held = f"from {keys[ordered[0]]:g} to {keys[ordered[-1]]:g}"
    else:
        held = f"{len(ordered):,} distinct values, such as {', '.join(ordered[:3])}"
    return _line(name, f"{held}; {cells.isna().sum():,} missing")


def periods(times: NDArray[Any], period: NDArray[np.int64], position: NDArray[np.int64]) -> str:
    """The rows in each period, or the observations if they are more."""
    observations = np.bincount(period)
    rows = np.bincount(period[~pd.Index(position).duplicated()])
    times = times[: len(rows)]
    if rows.max() == 1 or len(rows) > MOST_PERIODS_SHOWN:
        span = f"{len(rows):,} from {times[0]} to {times[-1]}"
        return _line("Periods", f"{span}, with at most {rows.max():,} row(s) each; {(rows == 0).sum():,} have none")
    return _line(
        f"{'Observations' if (observations != rows).any() else 'Rows'} in each period", _counted(times, observations)
    )


def sampling(survey: Any) -> list[str]:
    """A survey's periods, hauls and weights, as far as it has them."""
    lines = [periods(survey.times, survey.period, survey.position)] if survey.time else []
    if survey.haul is not None:
        sizes = np.unique(survey.haul[survey.haul >= 0], return_counts=True)[1]
        held = f"{len(sizes):,}, with a median of {np.median(sizes):g} fish and at most {sizes.max():,}"
        lines.append(_line("Hauls", f"{held}; {(survey.haul < 0).sum():,} fish have none"))
    if survey.weight is not None:
        weights = survey.weight
        lines.append(
            _line("Weights", f"from {weights.min():.3g} to {weights.max():.3g}; {(weights == 0).sum():,} are 0")
        )
    return lines


def _counted(names: Iterable[Any], counts: Sequence[int] | NDArray[np.int64]) -> str:
    return ", ".join(f"{name}\N{NO-BREAK SPACE}({count:,})" for name, count in zip(names, counts, strict=True))


def _line(name: str, text: str) -> str:
    wrapped = textwrap.fill(f"{name}: {text}", WIDTH, initial_indent="  ", subsequent_indent="      ")
    return wrapped.replace("\N{NO-BREAK SPACE}", " ")


def of_data(data: Any) -> list[tuple[str, str]]:
    """Each column of a model's data with what it holds, after any filter and without any incomplete rows."""
    records, frame = data.response, getattr(data, "frame", getattr(data, "covariates", None))
    lines = [modelled_column(column, records.recorded[:, j]) for j, column in enumerate(records.columns)]
    for j, count in enumerate((records.censoring != 0).sum(0)):
        lines[j] += f"; {count:,} censored" * bool(count)
    if isinstance(frame, pd.DataFrame):
        lines += [other_column(Table(frame), name).replace("| ", "", name.startswith("| ")) for name in frame]
    if hasattr(records, "period"):
        lines += sampling(records)
    return [(name, held) for name, _, held in (" ".join(line.split()).partition(": ") for line in lines)]
