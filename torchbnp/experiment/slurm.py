"""What an experiment asks of Slurm. Only `torchbnp submit` reads it."""

from typing import Annotated, Literal

from pydantic import Field

from torchbnp.base.errors import InputError
from torchbnp.base.options import Count, Integer, Options, Positive

# These go into a shell script, so they may hold nothing but the characters of Slurm's own names and expressions.
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.,:&|*+\[\]()-]{1,200}$")]
Limited = Annotated[Count, Field(le=10**6)]


class Slurm(Options):
    """Each job has `nodes` × `tasks_per_node` processes, which share its chains, with `cpus` and `gpus` for each.

    warning_seconds: how long before the time limit a job is told to save and requeue.
    requeues: how often it may reach the limit.
    parallel: the most jobs of a sweep to run at once.
    executor: "local" starts the jobs on this machine, all at once, to try a set-up without Slurm.
    """

    executor: Literal["slurm", "local"] = "slurm"
    partition: Name | None = None
    account: Name | None = None
    qos: Name | None = None
    constraint: Name | None = None
    minutes: Limited = 60
    memory_gb: Positive | None = None
    nodes: Limited = 1
    tasks_per_node: Limited = 1
    cpus: Limited = 1
    gpus: Annotated[Integer, Field(ge=0, le=1)] = 0
    warning_seconds: Annotated[Count, Field(le=65_535)] = 120  # the most that Slurm takes
    requeues: Annotated[Integer, Field(ge=0, le=10**6)] = 10
    parallel: Limited = 100

    def notice(self) -> int:
        """The seconds of warning. Not a validator, since a stored run's settings must open whatever they hold."""
        limit = 60 * self.minutes
        if "warning_seconds" not in self.model_fields_set:
            return min(self.warning_seconds, limit // 2)
        if self.warning_seconds >= limit:
            raise InputError(
                f"slurm.warning_seconds is {self.warning_seconds} and the time limit is {limit} s, so each job would "
                "be told to stop as it starts; lower the one or raise slurm.minutes"
            )
        return self.warning_seconds
