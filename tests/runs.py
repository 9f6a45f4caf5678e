"""Running the command, and reading what it wrote."""

import json
from pathlib import Path

import pandas as pd
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchbnp.run import main

ROOT = Path(__file__).parents[1]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def summary_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def table_of(folder, name):
    return pd.read_csv(folder / "tables" / f"{name}.csv")


def board_of(folder, run=""):
    return EventAccumulator(str(folder / "tensorboard" / run), {"scalars": 0}).Reload()
