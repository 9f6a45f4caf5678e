"""An experiment made ready to sample."""

from typing import Any

from torchbnp.base.kernel import Kernel
from torchbnp.data.reading.table import Table
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.outline import Groups, Outline
from torchbnp.experiment.refits import Refits
from torchbnp.modelling.contract import require_contract
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.problem import bind
from torchbnp.modelling.settings import ModelSettings


class Plan(Outline):
    """With the kernel, and the memory that one chain of it shows."""

    def __init__(self, experiment: Experiment, whole: Table | None = None) -> None:
        self._kernels: list[Kernel] = []
        super().__init__(experiment, whole)
        self.kernel = self._kernels[0]
        self.refits = Refits(experiment, self.holdout, self.others, self.peels)

    def _prepare(self, model: ModelSettings) -> tuple[Any, Memory]:
        problem = bind(model, self._table)
        self._kernels.append(kernel := problem.kernel(self._experiment.sampler.adaptive))
        require_contract(problem, kernel)
        return problem, Memory.of(kernel, self._experiment.sampler)

    def use_chains(self, chains: int) -> None:
        if self.first:
            self.first.use_chains(chains)
        if chains != self._experiment.sampler.chains:
            self._experiment = self.refits.experiment = self._experiment.with_lengths({"chains": chains})
            self.memory = Memory.of(self.kernel, self._experiment.sampler)


def plan_of(experiment: Experiment) -> Plan | Groups[Plan]:
    return Groups(experiment, Plan) if experiment.by else Plan(experiment)
