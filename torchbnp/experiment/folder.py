"""The run folder: choosing it, claiming it, and where things go in it."""

import errno
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from torchbnp.base.errors import InputError
from torchbnp.base.extensions import sources_of
from torchbnp.base.files import write_text
from torchbnp.base.options import flatten_settings
from torchbnp.experiment.config import NEEDS, WRITTEN, Experiment, load_experiment
from torchbnp.experiment.earlier_defaults import with_earlier_defaults, with_ties

RUNS = Path("runs")
CONFIG_HEADER = f"{WRITTEN} Run this file to repeat it.\n# format: 2\n"

# None of these changes the draws already made. The data are compared by content, so their file may move.
MAY_CHANGE_ON_RESUME = (
    "title", "sampler.draws", "interval", "checkpoint_seconds", "data.path", "kernels", "precision", "memory_limit_gb",
    "figures", "vector_figures", "slurm", "sampler.max_minutes", "maturity_model", "exports", "retrospective",
)  # fmt: skip


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def choose(cls, experiment_file: Path, out: Path | None, resume: bool) -> "RunFolder":
        """Without `out`: a new folder under runs/, or to resume, the experiment's own folder or its latest there."""
        if resume:
            folder = cls(out or cls._latest(experiment_file))
            if not folder.config.is_file():
                raise InputError(f"there is no run to resume in {folder.path}")
            return folder
        if out is not None:
            cls(out)._require_unused()
            return cls(out)
        stem = f"{experiment_file.stem}-{datetime.now():%Y%m%d-%H%M%S}"
        names = (stem if attempt == 1 else f"{stem}-{attempt}" for attempt in count(1))
        return cls(next(RUNS / name for name in names if not (RUNS / name).exists()))

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def exports(self) -> Path:
        return self.path / "exports"

    @property
    def of_maturity_model(self) -> "RunFolder":
        return RunFolder(self.path / "maturity")

    def checkpoint(self, stage: str) -> Path:
        return self.path / "checkpoint" / f"{stage}.safetensors"

    def of_groups(self, groups: Sequence[Mapping[str, object]]) -> list["RunFolder"]:
        """A folder inside this one for each group, with a name that any file system takes and tells apart."""
        names: list[str] = []
        for number, group in enumerate(groups, 1):
            parts = (re.sub(r"[^\w.+-]+", "_", str(word))[:30] for pair in group.items() for word in pair)
            name = "-".join(parts).strip(".")[:80]
            names.append(f"{name}~{number}" if name.casefold() in map(str.casefold, names) else name)
        return [RunFolder(self.path / name) for name in names]

    @contextmanager
    def claimed(self, resume: bool, writes: bool = True) -> Iterator[None]:
        """Create the folder, and keep other processes out of it. One that never `writes` needs no claim."""
        if not writes:
            yield
            return
        lock = FileLock(self.path / "checkpoint" / "lock", timeout=0)
        try:
            (self.path / "checkpoint").mkdir(parents=True, exist_ok=True)
            if _has_locks(Path(lock.lock_file)):
                lock.acquire()
            else:
                warnings.warn(
                    f"{self.path} is on a file system without locks, so start no second run in it.", stacklevel=2
                )
        except Timeout:
            raise InputError(f"another process is running in {self.path}") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        try:
            if not resume:
                self._require_unused()
            yield
        finally:
            lock.release()

    @staticmethod
    def write_settings(path: Path, experiment: Experiment) -> None:
        needs = "".join(f"{NEEDS}{' '.join(source.split())}\n" for source in sources_of(experiment))
        write_text(path, CONFIG_HEADER + needs + experiment.to_yaml())

    def continued(self, experiment: Experiment) -> Experiment:
        """The settings to resume with. Lengths that the experiment leaves open stay as they were."""
        stored = load_experiment(self.config)
        if "\n# format: 1\n" in self.config.read_text("utf-8") and not stored.data.ties:
            stored = with_ties(stored, "heavy")
        experiment = with_earlier_defaults(experiment, stored)
        if experiment.sampler.length and not stored.sampler.length:
            if stored.by:
                raise InputError("these groups chose their own lengths; extend one by resuming its own folder")
            stored = stored.with_lengths(self._lengths_reached() or experiment.sampler.given)
        chains = (experiment if experiment.sampler.has_chains else stored).sampler.chains
        experiment = experiment.with_lengths(stored.sampler.given | experiment.sampler.given | {"chains": chains})
        if experiment.data.path and experiment.data.simulated is None:  # a moved file is as made up as it was
            data = experiment.data.model_copy(update={"simulated": stored.data.simulated})
            experiment = experiment.model_copy(update={"data": data})
        self._require_same_settings(stored, experiment)
        return experiment

    def device_type(self) -> str | None:
        """Where the run, or its first group, has been sampling."""
        from torchbnp.modelling.checkpoint import Checkpoint

        saved = [*self.path.glob("checkpoint/main.safetensors"), *self.path.glob("*/checkpoint/main.safetensors")]
        return Checkpoint.read(saved[0]).device_type if saved and self.config.exists() else None

    def _lengths_reached(self) -> dict[str, int]:
        """The warm-up and thinning of chains that have chosen their own so far."""
        from torchbnp.modelling.checkpoint import Checkpoint

        path = self.checkpoint("main")
        tensors = Checkpoint.read(path).tensors if path.exists() else {}
        return {name: int(tensors[name]) for name in ("warmup", "thin") if name in tensors}

    def _require_same_settings(self, stored: Experiment, experiment: Experiment) -> None:
        before, now = (flatten_settings(each.to_settings()) for each in (stored, experiment))
        changes = [
            f"  {key}: {before.get(key, 'not set')} before, {now.get(key, 'not set')} now"
            for key in before | now
            if not {key, key.partition(".")[0]} & set(MAY_CHANGE_ON_RESUME) and before.get(key) != now.get(key)
        ]
        if changes:
            command = f"python -m torchbnp.run {self.config} --resume"
            raise InputError(
                "\n".join(["cannot resume with other settings:", *changes, f"To keep the old ones: {command}"])
            )

    def _require_unused(self) -> None:
        """A process killed before it wrote its settings leaves only the lock, and no run."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file; --out takes a new folder")
        leftovers = {self.path / "checkpoint", self.path / "checkpoint" / "lock", self.path / ".config.yaml.partial"}
        if any(entry not in leftovers for entry in self.path.rglob("*")):
            raise InputError(f"{self.path} is not empty; choose another --out, or add --resume to continue a run there")

    @staticmethod
    def _latest(experiment_file: Path) -> Path:
        if (experiment_file.parent / "checkpoint").is_dir() and experiment_file.name == "config.yaml":
            return experiment_file.parent
        pattern = re.escape(experiment_file.stem) + r"-\d{8}-\d{6}(-\d+)?"
        earlier = sorted(path for path in RUNS.glob("*") if re.fullmatch(pattern, path.name))
        if not earlier:
            raise InputError(
                f"there is no run of {experiment_file.name} under {RUNS}/ to resume; name its folder with --out"
            )
        return earlier[-1]


def _has_locks(path: Path) -> bool:
    """Lustre and NFS may be mounted without. A marker file would outlive a killed job, and bar its requeued self."""
    try:
        import fcntl
    except ModuleNotFoundError:  # Windows, whose own locks serve
        return True
    with path.open("a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
    return True
