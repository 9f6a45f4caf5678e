"""What `check` says of an experiment. For the shipped models it loads no PyTorch."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torchbnp.base.errors import InputError
from torchbnp.data.reading.filters import Group, group_name, prepare_groups, require_group_size, skipped_warning
from torchbnp.data.reading.table import Table
from torchbnp.data.structures import overview
from torchbnp.data.structures.survey import Survey
from torchbnp.experiment.config import MAIN_MODEL, Experiment
from torchbnp.experiment.sources import load_table, whole_table
from torchbnp.modelling.intake import require_same_observations
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.settings import ModelSettings

_Outline = TypeVar("_Outline", bound="Outline")


class Outline:
    """Making one reads and checks the data for every fit of the experiment, and writes nothing."""

    def __init__(self, experiment: Experiment, whole: Table | None = None) -> None:
        whole = whole or whole_table(experiment)
        self._experiment, self._table = experiment, load_table(experiment, whole)
        self.problem, self.memory = self._prepare(experiment.model)
        holdout = experiment.holdout
        self.holdout = self.problem.hold_out(holdout.fraction, experiment.seed) if holdout else None
        self.others: dict[str, Any] = {}
        for name, model in experiment.other_models().items():
            try:
                self.others[name], _ = self._prepare(model)
            except InputError as error:
                raise InputError(f"alternatives.models.{name}: {error}") from None
        if self.others:
            require_same_observations({MAIN_MODEL: self.problem} | self.others)
        first = experiment.maturity_experiment()
        try:
            self.first: Any = type(self)(first, whole) if first else None
        except InputError as error:
            raise InputError(f"maturity_model: {error}") from None
        # If there are two models, the retrospective is of the quick one.
        self.peels = self.problem.peeled(experiment.retrospective) if experiment.retrospective and not first else []

    def _prepare(self, model: ModelSettings) -> tuple[Any, Memory]:
        model = model.settled(self._table)
        intake, sampler = model.intake_type().from_table(model, self._table), self._experiment.sampler
        state, draw = intake.footprint(sampler.adaptive)
        return intake, Memory.of_bytes(3 * intake.records.recorded.nbytes, 8 * state, 8 * draw, sampler)

    def __str__(self) -> str:
        source = self.problem.source
        rows = f"{source.rows_used:,} of {source.rows_read:,} {'simulated ' if source.simulated else ''}rows"
        counted = f", which stand for {source.size:,} observations" if source.size != source.rows_used else ""
        lines = [f"{self._experiment.title}: {rows} from {source.name}{counted}"]
        lines += [f"  Kept where {name}, leaving out {count:,} rows." for name, count in source.rows_filtered.items()]
        lines += [*self._columns(), f"It needs {self.memory}."]
        lines += ["The maturity model is fitted first, and then dynamic ordinal regression."] * bool(self.first)
        return "\n".join([*lines, *(f"warning: {warning}" for warning in source.warnings)])

    def _columns(self) -> list[str]:
        records = self.problem.records
        lines = {c.name: overview.modelled_column(c, records.recorded[:, j]) for j, c in enumerate(records.columns)}
        for name in self._experiment.model.column_names():
            if name not in lines and name != getattr(records, "time", None) and self._table.has(name):
                lines[name] = overview.other_column(self._table, name)
        return [*lines.values(), *(overview.sampling(records) if isinstance(records, Survey) else ())]


class Groups(Generic[_Outline]):
    """A plan for each group of `by` that can be fitted, and for each of the others, why not."""

    def __init__(self, experiment: Experiment, outline: Callable[[Experiment, Table], _Outline]) -> None:
        def plan_group(group: Group) -> _Outline:
            plan = outline(experiment.of_group(group), whole)
            require_group_size(plan.problem.source.size)
            return plan

        whole = whole_table(experiment)
        self.table = load_table(experiment, whole)
        self.plans, self.skipped = prepare_groups(self.table, experiment.by or [], plan_group)
        self.memory = max((plan.memory for _, plan in self.plans), key=lambda memory: memory.total)
        self.warnings = self.table.findings.warnings + [skipped_warning(*each) for each in self.skipped]

    def __str__(self) -> str:
        names = "; ".join(group_name(group) for group, _ in self.plans)
        lines = [*(str(plan) for _, plan in self.plans), f"{len(self.plans)} group(s) to fit: {names}."]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])
