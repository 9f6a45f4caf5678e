"""How the time to read and check a file grows. The files are made up, and are written to a temporary folder.

python -m benchmarks.reading [--json FILE]
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from benchmarks.timing import run_benchmark
from torchbnp.base.errors import InputError
from torchbnp.data.reading.limits import MOST_CELLS
from torchbnp.experiment.checking import checked
from torchbnp.experiment.config import Experiment

ROUNDS = 3
COLUMNS = 20
ONE_COLUMN = {"kind": "mixture", "columns": ["c0"]}


def measurements(rows: int, columns: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(50, 10, (rows, columns)).round(3)).add_prefix("c")


def survey(rows: int) -> pd.DataFrame:
    """Measurements, with a column of words, one of whole numbers and a few blanks."""
    rng, frame = np.random.default_rng(1), measurements(rows, COLUMNS - 2)
    frame["c1"] = frame["c1"].mask(rng.random(rows) < 0.05)
    return frame.assign(area=[f"area {i}" for i in rng.integers(50, size=rows)], year=rng.integers(1990, 2020, rows))


def written(frame: pd.DataFrame, path: Path) -> Path:
    options = pyarrow.csv.WriteOptions(quoting_style="none")
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(frame, preserve_index=False), path, options)
    return path


def check(path: Path, model: Mapping[str, Any] = ONE_COLUMN, **settings: Any) -> str:
    """What `torchbnp check` does."""
    return str(checked(Experiment(data={"path": str(path)}, model=dict(model), **settings)))


def refuse(path: Path) -> None:
    try:
        check(path)
    except InputError as error:
        if "limit" in str(error):
            return
        raise
    raise AssertionError(f"{path} is past the limit on cells, but was read")


def seconds_each(**functions: Callable[[], object]) -> dict[str, float]:
    """The functions take turns, so that a busy spell slows them all."""
    rounds: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(ROUNDS):
        for name, function in functions.items():
            started = time.perf_counter()
            function()
            rounds[name].append(time.perf_counter() - started)
    return {name: statistics.median(seconds) for name, seconds in rounds.items()}


def measure() -> dict[str, Any]:
    pyarrow.set_cpu_count(1)  # as pandas has
    with tempfile.TemporaryDirectory() as name:
        seconds = _seconds_of_checks(Path(name))
    pairs = {
        "yes_no_vs_words": ("letters", "words"),
        "by_50_vs_whole": ("million_by_50", "million"),
        "by_50_vs_whole_tenth": ("tenth_by_50", "tenth"),
        "time_10x_columns": ("wide", "narrow"),
        "time_10x_rows": ("million", "tenth"),
        "check_vs_pandas": ("million", "pandas"),
        "check_every_column_vs_pandas": ("million_every_column", "pandas"),
        "refusal_vs_limit": ("past_limit", "at_limit"),
    }
    return {"ratios": {name: seconds[a] / seconds[b] for name, (a, b) in pairs.items()}, "seconds": seconds}


def _seconds_of_checks(folder: Path) -> dict[str, float]:
    answers = survey(100_000).assign(urban=np.random.default_rng(2).choice(["Yes", "No"], 100_000))
    frames = {
        "words": answers,
        "letters": answers.assign(urban=answers["urban"].str[0]),
        "narrow": measurements(200, 500),
        "wide": measurements(200, 5_000),
        "tenth": survey(100_000),
        "million": survey(1_000_000),
        "at_limit": measurements(MOST_CELLS // COLUMNS - 1, COLUMNS),
        "past_limit": measurements(MOST_CELLS // COLUMNS + 1_000, COLUMNS),
    }
    paths = {name: written(frame, folder / f"{name}.csv") for name, frame in frames.items()}
    del frames
    regression = {"kind": "mixed", "formula": "c0 ~ urban + (1 | area)"}
    every_column = {"kind": "mixture", "columns": [f"c{j}" for j in range(COLUMNS - 2)]}
    check(paths["words"], regression)  # for the imports
    return seconds_each(
        words=partial(check, paths["words"], regression),
        letters=partial(check, paths["letters"], regression),
        **{f"{name}_by_50": partial(check, paths[name], by=["area"]) for name in ("tenth", "million")},
        **{name: partial(check, paths[name]) for name in ("narrow", "wide", "tenth", "million", "at_limit")},
        million_every_column=partial(check, paths["million"], every_column),
        pandas=partial(pd.read_csv, paths["million"]),
        past_limit=partial(refuse, paths["past_limit"]),
    )


if __name__ == "__main__":
    run_benchmark(measure, argparse.ArgumentParser(description=__doc__))
