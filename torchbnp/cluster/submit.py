"""Submitting an experiment, or a sweep of its settings as a job array."""

import itertools
import math
import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchbnp.base.errors import InputError
from torchbnp.base.yaml_text import flow_text, parse_yaml
from torchbnp.cluster.sweep import SweepFolder
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.slurm import Slurm

MOST_JOBS = 1000  # Slurm's default limit on an array


def submit(
    load: Callable[[Sequence[str]], Experiment], sweeps: Sequence[str], out: Path, imports: Sequence[str] = ()
) -> dict[str, str]:
    """Check every job's settings and data, then queue them all. Returns each run's job number.

    `load` gives the experiment with further KEY=VALUE assignments. Each job loads the `imports` for itself.
    """
    variations = _variations(sweeps)
    experiments = {name: load([f"{key}={v}" for key, v in each.items()]) for name, each in variations.items()}
    slurm, folder = next(iter(experiments.values())).slurm or Slurm(), SweepFolder(out.resolve())
    if re.search(r"[%\\\x00-\x1f]", str(folder.path)):
        raise InputError(f"Slurm cannot log to {folder.path!r}, whose name has a %, a backslash or a line break")
    slurm.notice()
    if slurm.executor == "slurm" and not shutil.which("sbatch"):
        raise InputError("there is no sbatch here; submit from a login node, or try with --set slurm.executor=local")
    try:
        from torchbnp.cluster.job import Job
    except ModuleNotFoundError as error:
        raise InputError(f"submitting needs the package '{error.name}': pip install submitit") from None
    from torchbnp.experiment.plan import plan_of
    from torchbnp.inference.team import Team

    for experiment in experiments.values():
        if experiment.sampler.has_chains:
            Team(0, slurm.nodes * slurm.tasks_per_node).shares(experiment.sampler.chains)
        plan_of(experiment).memory.require(experiment.memory_limit_gb or slurm.memory_gb or math.inf)

    for name, experiment in experiments.items():
        folder.config(name).parent.mkdir(parents=True, exist_ok=True)
        RunFolder.write_settings(folder.config(name), experiment)
    folder.write_index(variations)
    jobs = _queue(
        slurm, folder, [Job(folder, name, "cuda" if slurm.gpus else "cpu", tuple(imports)) for name in experiments]
    )
    return {name: job.job_id for name, job in zip(experiments, jobs, strict=True)}


def _variations(sweeps: Sequence[str]) -> dict[str, dict[str, str]]:
    """Every combination of the values, as YAML text, under the name of its run."""
    axes: dict[str, list[str]] = {}
    for sweep in sweeps:
        key, _, text = (part.strip() for part in sweep.partition("="))
        if span := re.fullmatch(r"(\d{1,18})\.\.(\d{1,18})", text):
            values = list(itertools.islice(range(int(span[1]), int(span[2]) + 1), MOST_JOBS + 1))
        else:
            values = parse_yaml(f"[{text}]", f"--sweep {key}")
        if not values or key in axes:
            raise InputError(f"--sweep needs a new KEY=A,B,C or KEY=FIRST..LAST, such as seed=1..5; got '{sweep}'")
        if key.partition(".")[0] == "slurm":
            raise InputError("the jobs of an array share their slurm settings, so those cannot be swept")
        axes[key] = [flow_text(value) for value in values]
    if (count := math.prod(map(len, axes.values()))) > MOST_JOBS:
        raise InputError(f"the sweep has more than {MOST_JOBS} jobs; split it")
    combinations = enumerate(itertools.product(*axes.values()), 1)
    return {f"run_{n:0{len(str(count))}}": dict(zip(axes, values, strict=True)) for n, values in combinations}


def _queue(slurm: Slurm, folder: SweepFolder, jobs: Sequence[Any]) -> list[Any]:
    import submitit
    from submitit.core.utils import FailedJobError

    executor = submitit.AutoExecutor(
        folder.logs, slurm.executor, slurm_max_num_timeout=slurm.requeues, local_max_num_timeout=slurm.requeues
    )
    settings = {
        "name": "torchbnp", "timeout_min": slurm.minutes, "mem_gb": slurm.memory_gb, "nodes": slurm.nodes,
        "tasks_per_node": slurm.tasks_per_node, "cpus_per_task": slurm.cpus,
        "gpus_per_node": slurm.gpus * slurm.tasks_per_node or None, "slurm_signal_delay_s": slurm.notice(),
        "slurm_array_parallelism": slurm.parallel, "slurm_additional_parameters": {"requeue": True},
        "slurm_srun_args": [f"--cpus-per-task={slurm.cpus}"],  # since Slurm 22.05, srun may not inherit sbatch's
    } | {f"slurm_{key}": getattr(slurm, key) for key in ("partition", "account", "qos", "constraint")}  # fmt: skip
    executor.update_parameters(**{key: value for key, value in settings.items() if value is not None})
    try:
        return executor.submit_array(jobs)
    except (FailedJobError, ValueError) as error:
        folder.clear()
        raise InputError(f"the jobs were refused: {str(error).strip()}") from None
