"""A refused command changes no file, no trace hides another, and no limit waits for the sampling."""

import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.inputs import case
from tests.runs import ROOT, board_of, run
from torchbnp.experiment.config import load_experiment

BRIEF = "sampler: {warmup: 5, draws: 20, thin: 1}\nfigures: false\nseed: 1\n"


def test_a_refused_resume_of_groups_changes_no_file(tmp_path):
    frame = pd.DataFrame({"area": ["A", "B"] * 30, "y": np.random.default_rng(0).normal(size=60)})
    changed = frame.assign(y=frame["y"] + (frame["area"] == "B"))
    for name, each in {"data": frame, "changed": changed, "without_B": frame[::2]}.items():
        each.to_csv(tmp_path / f"{name}.csv", index=False)
    settings, out = tmp_path / "by.yaml", tmp_path / "run"
    settings.write_text(f"data: data.csv\nmodel: {{kind: mixture, columns: [y]}}\nby: [area]\n{BRIEF}")
    run(settings, "--out", out)

    def files():
        return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    before = files()
    for name in ("changed", "without_B"):
        assert run(settings, "--out", out, "--resume", "--data", tmp_path / f"{name}.csv") == 2
        assert files() == before


@pytest.mark.parametrize("most_bytes", [20_000, 80_000])
def test_a_file_that_cannot_grow_ends_the_run_with_one_line(tmp_path, most_bytes):
    """A limit on the size of files fails a write midway, as a full disk does. The larger stops posterior.nc."""

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    settings = tmp_path / "galaxy.yaml"
    settings.write_text(f"data: {{dataset: galaxy}}\nmodel: {{kind: mixture}}\n{BRIEF}")
    run(settings, "--out", tmp_path / "whole")  # which also leaves the kernels compiled
    assert (tmp_path / "whole" / "posterior.nc").stat().st_size > most_bytes
    command = [sys.executable, "-m", "torchbnp.run", settings, "--out", tmp_path / "run"]
    ended = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_files)
    assert ended.returncode == 1
    assert "File too large" in ended.stderr.splitlines()[-1]
    assert "Traceback" not in ended.stderr
    assert not (tmp_path / "run" / "posterior.nc").exists()


def test_levels_that_differ_in_a_sign_have_a_trace_each(tmp_path):
    model = "model: {kind: mixed, formula: y ~ blood + (1|id) + (1|site)}"
    (tmp_path / "blood.yaml").write_text(f"data: {case('tensorboard_tags_collide')}\n{model}\n{BRIEF}")
    run(tmp_path / "blood.yaml", "--out", tmp_path / "run")
    tags = board_of(tmp_path / "run").Tags()["scalars"]
    assert sum(tag.startswith("rhat/") and "blood" in tag for tag in tags) == 2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_too_many_for_their_labels_to_be_kept_are_labelled_all_the_same():
    truth = np.arange(20_001) % 3 == 0
    rows = np.random.default_rng(0).normal(size=(20_001, 2)) + 12 * truth[:, None]
    estimator = torchbnp.MixtureEstimator(chains=2, warmup=50, draws=10, thin=1, truncation=6, random_state=0).fit(rows)
    assert "labels" not in estimator.fit_.posterior
    assert (pd.crosstab(estimator.labels_, truth) > 0).sum(axis=1).eq(1).all()
    assert np.mean(estimator.predict(rows) == estimator.labels_) > 0.8


@pytest.mark.parametrize("release", ["format_1", "format_2"])
def test_a_stored_run_keeps_the_priors_that_it_began_with(release):
    stored = ROOT / "tests" / "stored" / release
    assert load_experiment(stored / "mixed" / "config.yaml").model.standardise == "separate"
    assert torchbnp.load(stored / "mixed").model.standardise == "separate"
    assert torchbnp.load(stored / "mixture").model.nominal_prior == "uniform"
