"""One job on a compute node."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import submitit

from torchbnp import run
from torchbnp.cluster.sweep import SweepFolder

LINGER_SECONDS = 600  # longer than Slurm takes to follow SIGTERM with its next signal
# A job inherits these from the shell that submitted it, where they describe some other run.
RENDEZVOUS = ("MASTER_ADDR", "MASTER_PORT", "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")


@dataclass(frozen=True)
class Job:
    """It starts its run, or continues it, so it can be requeued as it is."""

    sweep: SweepFolder
    name: str
    device: str
    imports: tuple[str, ...] = ()

    def __call__(self) -> None:
        environment, out = submitit.JobEnvironment(), self.sweep.run(self.name)
        for name in RENDEZVOUS:
            os.environ.pop(name, None)
        if environment.num_tasks > 1:
            submitit.helpers.TorchDistributedEnvironment().export(set_cuda_visible_devices=False)
        if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):
            import torch

            torch.set_num_threads(int(cpus))
        self.sweep.failure(self.name).unlink(missing_ok=True)
        try:
            self._run(out, environment.global_rank == 0)
        except Exception as error:
            self.sweep.failure(self.name).write_text(f"{error} See {environment.paths.stderr}", encoding="utf-8")
            raise

    def checkpoint(self) -> submitit.helpers.DelayedSubmission:
        """What submitit requeues."""
        return submitit.helpers.DelayedSubmission(self)

    def _run(self, out: Path, leads: bool) -> None:
        options = ["--out", str(out), "--device", self.device, *(f"--import={source}" for source in self.imports)]
        status = run.main([str(self.sweep.config(self.name)), *options, "--start-or-resume"])
        if status == 128 + signal.SIGUSR2:  # the run held back submitit's signal until it had saved
            signal.raise_signal(signal.SIGUSR2)
        if status in (128 + signal.SIGUSR2, 128 + signal.SIGTERM):  # a job that ends by itself is not requeued
            time.sleep(LINGER_SECONDS)
        if status and leads:
            raise RuntimeError(f"The run ended with status {status}.")
