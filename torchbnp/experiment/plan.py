"""Everything about an experiment that can be checked without sampling."""

import torch

from torchbnp.experiment.config import Experiment
from torchbnp.experiment.refits import Refits
from torchbnp.experiment.sources import load_table
from torchbnp.models.memory import Memory


class Plan:
    """Making one reads the data, and writes nothing."""

    def __init__(self, experiment: Experiment) -> None:
        table = load_table(experiment)
        self.problem = experiment.model._bind(table)
        kernel = self.problem.kernel(torch.device("cpu"), experiment.sampler.adaptive)
        self.refits = Refits(experiment, table, self.problem)
        self.memory = Memory.of(kernel, experiment.sampler)
        self._title = experiment.title

    def __str__(self) -> str:
        source = self.problem.source
        rows = f"{source.rows_used:,} of {source.rows_read:,} {'simulated ' if source.simulated else ''}rows"
        lines = [f"{self._title}: {rows} from {source.name}", f"It needs {self.memory}."]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in source.warnings)])
