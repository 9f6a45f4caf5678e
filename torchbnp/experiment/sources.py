"""Getting an experiment's data, and for simulated data, laying the truth beside the results."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchbnp.data import hearing, random_effects, regimes, rockfish, rockfish_truth
from torchbnp.data.datasets import DATASETS
from torchbnp.data.table import Table, read_table
from torchbnp.experiment.config import Experiment
from torchbnp.models.fit import Results, Tables


class Simulator(NamedTuple):
    simulate: Callable[[int], Table]
    # From the data and the model's settings, gives tables a `truth` column where there is one, and returns metrics.
    add_truth: Callable[[Table, Mapping[str, Any], Tables], dict[str, float]]


SIMULATORS = {
    "rockfish": Simulator(rockfish.simulate, rockfish_truth.add_truth),
    "regimes": Simulator(regimes.simulate, regimes.add_truth),
    "hearing": Simulator(hearing.simulate, hearing.add_truth),
    "random_effects": Simulator(random_effects.simulate, random_effects.add_truth),
}


def load_table(experiment: Experiment) -> Table:
    data = experiment.data
    if data.path is not None:
        names = [
            name for model in (experiment.model, *experiment.other_models().values()) for name in model._column_names()
        ]
        return replace(read_table(Path(data.path), names), simulated=bool(data.simulated))
    return DATASETS[data.dataset]() if data.dataset else SIMULATORS[str(data.simulator)].simulate(data.seed)


def add_truth(experiment: Experiment, results: Results) -> None:
    if name := experiment.data.simulator:
        model = experiment.model.model_dump()
        results.metrics |= SIMULATORS[name].add_truth(load_table(experiment), model, results.tables)
