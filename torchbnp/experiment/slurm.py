"""What an experiment asks of Slurm. Only `torchbnp submit` reads it."""

from typing import Annotated, Literal

from pydantic import Field

from torchbnp.options import Count, Integer, Options, Positive

# These go into a shell script, so they may hold nothing but the characters of Slurm's own names and expressions.
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.,:&|*+\[\]()-]{1,200}$")]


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
    minutes: Count = 60
    memory_gb: Positive | None = None
    nodes: Count = 1
    tasks_per_node: Count = 1
    cpus: Count = 1
    gpus: Annotated[Integer, Field(ge=0, le=1)] = 0
    warning_seconds: Count = 120
    requeues: Annotated[Integer, Field(ge=0)] = 10
    parallel: Count = 100
