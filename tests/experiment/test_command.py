"""The `torchbnp` command, and the wheel that brings it."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.runs import ROOT
from torchbnp.__main__ import main


def test_an_example_is_copied_and_checked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["examples"]) == 0
    assert "Lake chemistry (simulated data)" in capsys.readouterr().out
    assert main(["examples", "lakes"]) == main(["check", "lakes.yaml"]) == 0
    assert "400 of 400 simulated rows" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"lakes.yaml", "lakes_simulated.csv"}
    for arguments, message in [
        (["examples", "lakes"], "exists"),
        (["examples", "lake"], "did you mean 'lakes'"),
        (["check", "lakes.yaml", "--set", "model.columns.deep=continuous"], "did you mean 'depth'"),
        (["gather", "."], "no readable sweep.json"),
    ]:
        assert main(arguments) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "status"), [(["--help"], 0), (["run", "experiments/hearing.yaml", "--set", "model.sujbect=a"], 2)]
)
def test_help_and_mistakes_do_not_wait_for_torch(arguments, status):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchbnp", *arguments], cwd=ROOT, capture_output=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert done.returncode == status
    assert "pydantic" in imported
    assert not imported & {"torch", "pandas", "numba"}


@pytest.mark.slow
def test_the_wheel_runs_the_main_job_outside_the_checkout(tmp_path):
    """The new environment borrows this one's other packages."""
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "runs", "tests")
    source, environment = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored), tmp_path / "environment"
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    shutil.rmtree(source)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    subprocess.run([*pip, "--python", environment, "install", "--no-deps", *tmp_path.glob("*.whl")], check=True)
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    short = [
        "--set",
        "sampler={chains: 2, warmup: 0, draws: 8, thin: 1}",
        "--set",
        "holdout=null",
        "--set",
        "model.truncation=3",
        "--set",
        "maturity_model=false",
    ]
    for arguments in (
        ["examples", "rockfish"],
        ["run", "rockfish.yaml", "--out", "run", "--set", "kernels=reference", "--set", "figures=false", *short],
    ):
        subprocess.run(
            [environment / "bin" / "torchbnp", *arguments],
            cwd=tmp_path,
            check=True,
            env=os.environ | {"PYTHONPATH": ""},
        )
    assert "These data are simulated" in (tmp_path / "run" / "report.html").read_text()
    assert (packages / "torchbnp" / "py.typed").exists()


def test_kernels_are_compiled_ahead_by_name(capsys):
    assert main(["compile", "galaxy"]) == 0
    assert "galaxy" in capsys.readouterr().out
    assert main(["compile", "galaxie"]) == 2
    assert "did you mean 'galaxy'" in capsys.readouterr().err
