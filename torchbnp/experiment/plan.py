"""Everything about an experiment that can be checked without sampling."""

from torchbnp.data.reading.filters import Group, group_name, require_group_size
from torchbnp.data.structures import overview
from torchbnp.data.structures.survey import Survey
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.refits import Refits
from torchbnp.experiment.sources import load_table
from torchbnp.modelling.contract import require_contract
from torchbnp.modelling.grouping import prepare_groups, skipped_warning
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.problem import bind


class Plan:
    """Making one reads the data, and writes nothing."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._table = experiment, load_table(experiment)
        self.problem = bind(experiment.model, self._table)
        self.kernel = self.problem.kernel(experiment.sampler.adaptive)
        require_contract(self.problem, self.kernel)
        self.refits = Refits(experiment, self._table, self.problem)
        self.memory = Memory.of(self.kernel, experiment.sampler)

    def use_chains(self, chains: int) -> None:
        if chains != self._experiment.sampler.chains:
            self._experiment = self.refits.experiment = self._experiment.with_lengths({"chains": chains})
            self.memory = Memory.of(self.kernel, self._experiment.sampler)

    def __str__(self) -> str:
        source = self.problem.source
        rows = f"{source.rows_used:,} of {source.rows_read:,} {'simulated ' if source.simulated else ''}rows"
        counted = f", which stand for {source.size:,} observations" if source.size != source.rows_used else ""
        lines = [f"{self._experiment.title}: {rows} from {source.name}{counted}"]
        lines += [f"  Kept where {name}, leaving out {count:,} rows." for name, count in source.rows_filtered.items()]
        lines += [*self._columns(), f"It needs {self.memory}."]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in source.warnings)])

    def _columns(self) -> list[str]:
        records = self.problem.records
        lines = {c.name: overview.modelled_column(c, records.recorded[:, j]) for j, c in enumerate(records.columns)}
        for name in self._experiment.model.column_names():
            if name not in lines and self._table.has(name):
                lines[name] = overview.other_column(self._table, name)
        if not isinstance(records, Survey):
            return list(lines.values())
        by_period = overview.periods(records.times, records.period, records.position)
        return [*lines.values(), by_period]


class GroupPlans:
    """A plan for each group of `by` that can be fitted, and for each of the others, why not."""

    def __init__(self, experiment: Experiment) -> None:
        def plan_group(group: Group) -> Plan:
            plan = Plan(experiment.of_group(group))
            require_group_size(plan.problem.source.size)
            return plan

        self.table = load_table(experiment)
        self.plans, self.skipped = prepare_groups(self.table, experiment.by or [], plan_group)
        self.memory = max((plan.memory for _, plan in self.plans), key=lambda memory: memory.total)
        self.warnings = self.table.findings.warnings + [skipped_warning(*each) for each in self.skipped]

    def __str__(self) -> str:
        names = "; ".join(group_name(group) for group, _ in self.plans)
        lines = [*(str(plan) for _, plan in self.plans), f"{len(self.plans)} group(s) to fit: {names}."]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def plan_of(experiment: Experiment) -> Plan | GroupPlans:
    return GroupPlans(experiment) if experiment.by else Plan(experiment)
