"""Getting an experiment's data, and for simulated data, laying the truth beside the results."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.examples import hearing, random_effects, regimes, rockfish, rockfish_truth, trawl, visits
from torchbnp.data.examples.datasets import DATASETS
from torchbnp.data.reading.filters import filtered
from torchbnp.data.reading.table import Table
from torchbnp.experiment.config import Experiment
from torchbnp.modelling.reading import unfiltered_table
from torchbnp.reporting.results import Results, Tables


class Simulator(NamedTuple):
    simulate: Callable[[int], Table]
    # From the data and the model's settings, gives tables a `truth` column where there is one, and returns metrics.
    add_truth: Callable[[Table, Mapping[str, Any], Tables], dict[str, float]]


SIMULATORS = {
    "rockfish": Simulator(rockfish.simulate, rockfish_truth.add_truth),
    "trawl_survey": Simulator(trawl.simulate, trawl.add_truth),
    "regimes": Simulator(regimes.simulate, regimes.add_truth),
    "hearing": Simulator(hearing.simulate, hearing.add_truth),
    "random_effects": Simulator(random_effects.simulate, random_effects.add_truth),
    "visits": Simulator(visits.simulate, visits.add_truth),
}


def load_table(experiment: Experiment, whole: Table | None = None) -> Table:
    """whole: the `whole_table`, if it has been read already."""
    return filtered(whole.reread(experiment.data) if whole else whole_table(experiment))


def whole_table(experiment: Experiment) -> Table:
    """Before any filter."""
    data = experiment.data
    if data.path is None:
        return named_table(str(data.dataset or data.simulator), data.seed).read_as(data)
    table = unfiltered_table(experiment.model, data.path, data, experiment.other_models().values())
    return replace(table, simulated=bool(data.simulated))


def named_table(name: str, seed: int) -> Table:
    if name not in DATASETS | SIMULATORS:
        raise InputError(f"unknown data set '{name}'; {suggestion(name, DATASETS | SIMULATORS)}")
    return DATASETS[name]() if name in DATASETS else SIMULATORS[name].simulate(seed)


def example_data(name: str, seed: int = 0) -> pd.DataFrame:
    """One of the examples' data sets. Those of a simulator depend on `seed`, and have a column `simulated`.

    name: of the data set.
    seed: of the simulation.

    Returns a DataFrame.

    >>> torchbnp.example_data("galaxy")
    """
    table = named_table(name, seed)
    return table.frame.assign(simulated=True) if table.simulated else table.frame


def add_truth(experiment: Experiment, results: Results) -> None:
    """A simulator's truth is that of all its rows, so a filter leaves it unknown."""
    if (name := experiment.data.simulator) and not experiment.data.where:
        model = experiment.model.model_dump()
        results.metrics |= SIMULATORS[name].add_truth(load_table(experiment), model, results.tables)
