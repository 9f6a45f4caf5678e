"""Jobs on the Slurm whose slurm.conf TORCHBNP_TEST_SLURM names, or else on submitit's local executor."""

import hashlib
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
import xarray as xr

import torchbnp
from tests.runs import ROOT, run, summary_of
from torchbnp.__main__ import main
from torchbnp.data.examples.datasets import RemoteFile
from torchbnp.modelling import memory

pytest.importorskip("submitit")

SLURM = os.environ.get("TORCHBNP_TEST_SLURM")
OUT = "my runs; touch injected"
EXPERIMENT = """
title: "$(touch injected) `touch injected`"
data: {dataset: galaxy}
model: {kind: mixture, columns: [velocity], truncation: 15}
sampler: {chains: 2, warmup: 10, draws: 20, thin: 1}
checkpoint_seconds: 0.05
figures: false
"""


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """From a home folder that cannot be written, into a folder whose name a shell would act on."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "galaxy.yaml").write_text(EXPERIMENT)
    (tmp_path / "home").touch()
    for name, value in {"HOME": tmp_path / "home", "OMP_NUM_THREADS": 1, "SLURM_CONF": SLURM}.items():
        monkeypatch.setenv(name, str(value))
    settings = ["--config", str(ROOT / "configs" / "slurm.yaml"), "--set", "slurm.cpus=1"]
    settings += ["--set", f"slurm.executor={'slurm' if SLURM else 'local'}"]
    return lambda *more: main(["submit", "galaxy.yaml", "--out", OUT, *settings, *more])


def wait_for(condition, folder):
    deadline = time.monotonic() + 300
    while not condition():
        logs = "\n".join(path.read_text() for path in folder.glob("slurm/*.err"))
        assert time.monotonic() < deadline, logs
        assert not list(folder.glob("jobs/*.failed")), logs
        time.sleep(0.05)


def task_of(process):
    """The local executor's job number is that of a controller, whose last descendant does the work."""
    children = subprocess.run(["pgrep", "-P", str(process)], capture_output=True, text=True).stdout.split()
    return task_of(children[0]) if children else int(process)


def test_a_sweep_is_requeued_and_gathered(submit, tmp_path, capsys):
    out = tmp_path / OUT
    assert submit("--sweep", "sampler.draws=20,600") == 0
    job = capsys.readouterr().out.splitlines()[1].rpartition(" ")[2]

    wait_for((out / "run_2" / "checkpoint" / "main.safetensors").exists, out)
    if SLURM:  # as it does before a time limit
        subprocess.run(["scancel", "--signal=USR2", job], check=True)
    else:
        os.kill(task_of(job), signal.SIGUSR2)
    wait_for(lambda: all((out / name / "summary.json").exists() for name in ("run_1", "run_2")), out)
    assert "Stopped." in "".join(path.read_text() for path in out.glob("slurm/*.err"))

    assert main(["gather", OUT]) == 0
    table = pd.read_csv(out / "summary.csv")
    assert table[["sampler.draws", "status"]].to_numpy().tolist() == [[20, "finished"], [600, "finished"]]
    assert table["clusters"][1] == pytest.approx(float(torchbnp.load(out / "run_2").posterior["clusters"].mean()))
    assert run(out / "jobs" / "run_2.yaml", "--out", "whole") == 0
    xr.testing.assert_identical(*(torchbnp.load(folder).posterior for folder in ("whole", out / "run_2")))
    assert not list(tmp_path.rglob("injected"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--sweep", "model.columns=[velocity],[speed]"], "no column 'speed'"),
        (["--sweep", "seed=1..100000000"], "more than 1000 jobs"),
        (["--sweep", "seed"], "KEY=A,B,C"),
        (["--sweep", "slurm.cpus=1,2"], "cannot be swept"),
        (["--set", "slurm.partition='gpu; touch injected'"], "slurm.partition"),
        (["--set", "slurm.minutes=5", "--set", "slurm.warning_seconds=300"], "told to stop as it starts"),
        (["--set", "slurm.tasks_per_node=3"], "at least as many chains"),
        (["--set", "slurm.memory_gb=0.1"], "the limit is 0.1 GB"),
        (["--out", "100%"], "has a %"),
    ],
)
def test_nothing_is_queued_if_any_job_is_wrong(submit, tmp_path, capsys, options, message):
    assert submit(*options) == 2
    assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"galaxy.yaml", "home"}


def test_a_job_imports_the_users_own_model(submit, tmp_path):
    example = ROOT / "examples" / "own_model"
    (tmp_path / "galaxy.yaml").write_text((example / "analysis.yaml").read_text())
    options = "--data", str(example / "counts.csv"), "--set", "sampler={warmup: 5, draws: 10}", "--set", "figures=false"
    assert submit("--import", os.path.relpath(example / "model.py"), *options) == 0
    wait_for((tmp_path / OUT / "run_1" / "summary.json").exists, tmp_path / OUT)
    assert torchbnp.load(tmp_path / OUT / "run_1").model.kind == "poisson_mixture"


def test_a_job_of_two_tasks_gets_its_cpus_and_ignores_an_inherited_rendezvous(submit, tmp_path, monkeypatch):
    for name, value in {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1", "GLOO_SOCKET_IFNAME": "lo"}.items():
        monkeypatch.setenv(name, value)
    assert submit("--set", "slurm.tasks_per_node=2", "--set", "slurm.cpus=2") == 0
    out = tmp_path / OUT
    wait_for((out / "run_1" / "summary.json").exists, out)
    assert summary_of(out / "run_1")["run"]["processes"] == 2
    if SLURM:
        (line,) = [line for line in next(out.glob("slurm/*.sh")).read_text().splitlines() if line.startswith("srun")]
        assert "--cpus-per-task=2" in line


def test_data_in_a_home_that_cannot_be_written_are_still_found(tmp_path, monkeypatch):
    (tmp_path / ".cache" / "torchbnp").mkdir(parents=True)
    (tmp_path / ".cache" / "torchbnp" / "a.csv").write_bytes(b"x")
    monkeypatch.delenv("TORCHBNP_DATA", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "moved"))
    remote = RemoteFile(url="nowhere/a.csv", sha256=hashlib.sha256(b"x").hexdigest())
    assert remote.fetch() == tmp_path / ".cache" / "torchbnp" / "a.csv"


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_control_group_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.joinpath("step_0").mkdir(parents=True)
    (tmp_path / file).write_text("1500000000\n")
    (tmp_path / file).parent.joinpath("step_0", "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    with pytest.raises(torchbnp.InputError, match=r"the limit is 1\.5 GB"):
        memory.Memory(1, 0, 0).require(None)


def test_caches_leave_a_home_that_cannot_be_written(tmp_path):
    (tmp_path / "home").touch()
    script = "import torchbnp, os; print(*(os.environ[name] for name in torchbnp.base.caches.CACHES))"
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "MPLCONFIGDIR": "mine"}
    *moved, kept = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=ROOT, text=True).split()
    assert kept == "mine"
    assert [path.startswith(str(tmp_path / "torchbnp-")) for path in moved] == [True]
