"""A user's own model, from examples/own_model, gets all that the shipped ones do."""

import ast
import re
import runpy
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbnp
from tests.cluster.test_processes import torchrun
from tests.runs import ROOT, board_of, run, summary_of, table_of
from torchbnp import extend
from torchbnp.__main__ import main
from torchbnp.testing import joint_distribution_test

FOLDER = ROOT / "examples" / "own_model"
SOURCE, ANALYSIS = FOLDER / "model.py", FOLDER / "analysis.yaml"
IMPORT = ("--import", str(SOURCE))
SHORT = ("--set", "sampler={warmup: 20, draws: 300, thin: 2}", "--set", "figures=false")
ROWS = pd.read_csv(FOLDER / "counts.csv")


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "torchbnp", *map(str, arguments)], capture_output=True, text=True)


def tiny(tmp_path, right="", wrong=""):
    """Under a kind of its own, so that no other test finds a planted error."""
    text = SOURCE.read_text().replace('"poisson_mixture"', '"planted"')
    assert right in text
    (tmp_path / "planted.py").write_text(text.replace(right, wrong))
    names = runpy.run_path(str(tmp_path / "planted.py"))
    return names["PoissonMixture"](response="visits", formula="exposure", truncation=4, sd=0.8)


def test_it_is_short_and_uses_public_names_alone():
    text = SOURCE.read_text()
    assert len(text.splitlines()) <= 100
    modules = {node.module for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)}
    assert modules == {"dataclasses", "torch", "torchbnp"}
    assert set(re.findall(r"extend\.(\w+)", text)) <= set(extend.__all__)
    assert not re.search(r"\._\w", text)


def test_the_manual_quotes_it_as_it_is():
    page = (ROOT / "docs" / "own-models.md").read_text().partition("## Test the sampler")[0]
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    assert len(blocks) > 3
    assert all(block in SOURCE.read_text() for block in blocks)


@pytest.mark.slow
def test_it_converges_and_writes_a_whole_run_folder(tmp_path):
    assert run(ANALYSIS, *IMPORT, "--out", tmp_path, "--set", "holdout={fraction: 0.1}") == 0
    summary = summary_of(tmp_path)
    assert summary["convergence"]["converged"]
    assert summary["run"]["stopped_by"] == "converged"
    assert summary["metrics"]["holdout_log_score"] == pytest.approx(summary["metrics"]["lpml"] / 300, abs=0.5)
    table = table_of(tmp_path, "counts_at_baseline")
    assert table["mean"][0] == pytest.approx(0.6 * np.exp(-np.exp(0.3)), abs=3 * table["sd"][0])
    assert (tmp_path / "figures" / "counts_at_baseline.png").exists()
    assert "Counts at baseline" in (tmp_path / "report.html").read_text()
    assert board_of(tmp_path).Scalars("trace_clusters/chain_0")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own") / "run"
    assert run(ANALYSIS, *IMPORT, *SHORT, "--out", folder) == 0
    return folder


def test_it_resumes_bit_for_bit(finished, tmp_path):
    out = tmp_path / "run"
    arguments = [ANALYSIS, *IMPORT, *SHORT, "--set", "checkpoint_seconds=0.01", "--out", out]
    with subprocess.Popen([sys.executable, "-m", "torchbnp.run", *arguments], stderr=subprocess.PIPE, text=True) as job:
        while job.poll() is None and not (out / "checkpoint" / "main.safetensors").exists():
            time.sleep(0.005)
        job.send_signal(signal.SIGTERM)
        said = job.communicate()[1]
    assert job.returncode == 128 + signal.SIGTERM
    assert f"--import {SOURCE} --resume" in said
    assert run(out / "config.yaml", *IMPORT, "--resume") == 0
    xr.testing.assert_identical(torchbnp.load(out).posterior, torchbnp.load(finished).posterior)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_it_runs_on_two_processes(finished, tmp_path):
    torchrun("torchbnp.run", ANALYSIS, *IMPORT, *SHORT, "--out", tmp_path)
    assert summary_of(tmp_path)["run"]["processes"] == 2
    assert summary_of(tmp_path)["metrics"]["lpml"] == pytest.approx(summary_of(finished)["metrics"]["lpml"], abs=5)
    assert main(["compare", str(tmp_path), str(finished), *IMPORT]) == 0


@pytest.mark.parametrize("action", ["compare", "check"])
def test_a_stored_run_says_what_to_import_and_imports_nothing(finished, action):
    given = [finished, finished / "posterior.nc"] if action == "compare" else [finished / "config.yaml"]
    done = command(action, *given)
    assert done.returncode == 2
    assert str(SOURCE) in done.stderr
    assert "--import" in done.stderr


def test_an_installed_package_needs_no_import(tmp_path, monkeypatch):
    (tmp_path / "counting.py").write_text(SOURCE.read_text().replace('"poisson_mixture"', '"installed_counts"'))
    (tmp_path / "counting-1.dist-info").mkdir()
    (tmp_path / "counting-1.dist-info" / "METADATA").write_text("Name: counting\nVersion: 1\n")
    entry = "[torchbnp.extensions]\ninstalled_counts = counting:PoissonMixture\n"
    (tmp_path / "counting-1.dist-info" / "entry_points.txt").write_text(entry)
    monkeypatch.syspath_prepend(tmp_path)
    assert main(["check", str(ANALYSIS), "--set", "model.kind=installed_counts"]) == 0


@pytest.mark.parametrize(
    ("source", "text", "message"),
    [
        ("absent.py", None, "there is no such file"),
        ("no_such_module", None, "No module named 'no_such_module'"),
        ("faulty.py", "x = 1\n1 / 0\n", "faulty.py, line 2: ZeroDivisionError"),
        ("garbled.py", "def (\n", "SyntaxError"),
    ],
)
def test_a_bad_import_is_explained(tmp_path, monkeypatch, capsys, source, text, message):
    monkeypatch.chdir(tmp_path)
    if text:
        (tmp_path / source).write_text(text)
    assert main(["check", str(ANALYSIS), "--import", source]) == 2
    assert message in capsys.readouterr().err


def test_it_passes_the_joint_distribution_test(tmp_path):
    result = joint_distribution_test(tiny(tmp_path), ROWS.head(8))
    assert result, result
    assert repr(result).startswith("PASSED")


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("new_fit - old_fit", "2 * (new_fit - old_fit)"),
        ("angle.sin() * self.sd", "angle.sin()"),
        ("weights.log_weights[..., None] + log_poisson(self.response", "log_poisson(self.response"),
    ],
)
def test_a_planted_error_fails_it(tmp_path, right, wrong):
    result = joint_distribution_test(tiny(tmp_path, right, wrong), ROWS.head(8))
    assert not result
    assert repr(result).startswith("FAILED")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("extend.normal(state.beta, rng)", "torch.randn_like(state.beta)", "'beta' different values under one seed"),
        ("angle.cos() * state.beta", "state.beta.mul_(angle.cos())", "changes 'beta' in place"),
        (', {"beta": accepted.double().mean(1)}', "", "should return the state and a dict"),
        ("accepted.double().mean(1)", "accepted.double()", "one number for each chain"),
        ('{"beta": state.beta}', '{"beta": state.beta[0]}', "'beta' should have the chain as its first axis"),
        ("self.weights.record(state.weights, counts) | ", "", "PoissonProblem.scalars"),
        ("    problem: PoissonProblem\n", "", "should declare `problem: YourProblem`"),
        ("extend.Model[PoissonFit]", "extend.Model", "should subclass Model"),
    ],
)
def test_a_slip_is_named_before_sampling(tmp_path, right, wrong, message):
    with pytest.raises(torchbnp.InputError, match=message):
        tiny(tmp_path, right, wrong).fit(ROWS)


def test_it_simulates_from_its_prior_and_refuses_what_is_no_count(tmp_path):
    model = tiny(tmp_path)
    simulated = model.simulate_prior(ROWS.head(8), draws=50)
    assert simulated.index.levshape == (50, 8)
    assert (simulated["visits"] % 1 == 0).all()
    with pytest.raises(torchbnp.InputError, match="is not a count"):
        model.fit(ROWS.assign(visits=ROWS["visits"] + 0.5))
