"""A folder of runs that differ in some settings, and the table of their results."""

import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchbnp.base.errors import InputError
from torchbnp.base.files import write_text
from torchbnp.experiment.folder import RunFolder

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


@dataclass(frozen=True)
class SweepFolder:
    path: Path

    @property
    def logs(self) -> Path:
        return self.path / "slurm"

    def config(self, name: str) -> Path:
        return self.path / "jobs" / f"{name}.yaml"

    def failure(self, name: str) -> Path:
        return self.path / "jobs" / f"{name}.failed"

    def run(self, name: str) -> Path:
        return self.path / name

    def write_index(self, runs: Mapping[str, Mapping[str, Any]]) -> None:
        """Each run's name, with the settings in which the runs differ."""
        write_text(self.path / "sweep.json", json.dumps({"format": FORMAT, "runs": runs}, indent=2) + "\n")

    def clear(self) -> None:
        """Take back what was written for jobs that were then refused."""
        for folder in (self.logs, self.path / "jobs"):
            shutil.rmtree(folder, ignore_errors=True)
        (self.path / "sweep.json").unlink()

    def table(self) -> "pd.DataFrame":
        """One row for each run, finished or not."""
        import pandas as pd

        try:
            runs = json.loads((self.path / "sweep.json").read_text(encoding="utf-8"))["runs"]
        except (OSError, ValueError, KeyError):
            raise InputError(f"{self.path} has no readable sweep.json; name a folder that 'submit' made") from None
        return pd.DataFrame([{"run": name, **settings, **self._outcome(name)} for name, settings in runs.items()])

    def _outcome(self, name: str) -> dict[str, Any]:
        folder = RunFolder(self.run(name))
        if not folder.summary.exists():
            if self.failure(name).exists():
                return {"status": f"failed: {self.failure(name).read_text(encoding='utf-8')}"}
            return {"status": "started" if folder.config.exists() else "not started"}
        summary = json.loads(folder.summary.read_text(encoding="utf-8"))
        row = {key: summary["convergence"][key] for key in ("converged", "max_rhat", "min_ess")}
        row |= {"simulated": summary["data"]["simulated"], "warnings": len(summary["warnings"])}
        estimates = {
            parameter + suffix: estimate[key]
            for parameter, estimate in summary["estimates"].items()
            for key, suffix in (("mean", ""), ("mcse", " mcse"))
        }
        return {"status": "finished", **row, "seconds": summary["run"]["seconds"], **summary["metrics"], **estimates}
