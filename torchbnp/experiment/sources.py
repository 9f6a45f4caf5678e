"""Getting an experiment's data, and for simulated data, laying the truth beside the results."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchbnp.data import rockfish
from torchbnp.data.datasets import DATASETS
from torchbnp.data.rockfish_truth import true_values
from torchbnp.data.table import Table, read_table
from torchbnp.experiment.config import Experiment
from torchbnp.models.fit import Results

# The tables whose bands count towards the metric `band_coverage`.
COVERED_TABLES = ("ordinal_probabilities", "density", "growth")


def load_table(experiment: Experiment) -> Table:
    data = experiment.data
    if data.path is not None:
        return replace(read_table(Path(data.path), experiment.model._column_names()), simulated=bool(data.simulated))
    return DATASETS[data.dataset]() if data.dataset else rockfish.simulate(data.seed)


def add_truth(experiment: Experiment, results: Results) -> None:
    """Give each table a `truth` column where the simulator has one, and measure how often the bands cover it."""
    if experiment.data.simulator is None:
        return
    covered = {}
    for name, table in results.tables.items():
        truth = true_values(name, table, experiment.model.model_dump())
        if not np.isnan(truth).all():
            table["truth"] = truth
            if name in COVERED_TABLES:
                rows = table[table["in_data_range"].eq(True) & table["truth"].notna()]
                covered[name] = rows["truth"].between(rows["lower"], rows["upper"])
    if covered:
        results.metrics["band_coverage"] = float(pd.concat(covered).mean())
        results.metrics |= {f"band_coverage_{name}": float(inside.mean()) for name, inside in covered.items()}
