"""A finished run keeps its draws once."""

import shutil

import pytest
import xarray as xr
from safetensors import safe_open

import torchbnp
from tests.runs import ROOT, board_of, run
from torchbnp.modelling.checkpoint import Checkpoint


def galaxy(out, draws, *more):
    lengths = f"sampler={{chains: 4, warmup: 10, draws: {draws}, thin: 1}}"
    settings = lengths, "figures=false", "model.truncation=30", "holdout={fraction: 0.2, effort: 1}"
    return run(ROOT / "experiments" / "galaxy.yaml", "--out", out, *(f"--set={each}" for each in settings), *more)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("compact") / "run"
    assert galaxy(out, 1000, "--set", "sampler.adaptive=false") == 0
    return out


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_the_checkpoint_leaves_its_draws_to_the_posterior(finished):
    with safe_open(path := finished / "checkpoint" / "main.safetensors", "pt") as file:
        assert "posterior/means" not in file.keys()  # noqa: SIM118
    means = Checkpoint.read(path).tensors["posterior/means"]
    assert (means.numpy() == torchbnp.load(finished).posterior["means"]).all()


def test_a_refits_draws_are_compressed(finished):
    path = finished / "checkpoint" / "holdout.safetensors"
    assert path.stat().st_size < 0.9 * sum(each.nbytes for each in Checkpoint.read(path).tensors.values())


def test_it_goes_on_as_an_unbroken_run_would(copied, tmp_path):
    assert run(copied / "config.yaml", "--resume", "--set", "sampler.draws=1020") == 0
    assert galaxy(tmp_path / "whole", 1020, "--set", "sampler.adaptive=false") == 0
    xr.testing.assert_identical(*(torchbnp.load(each).posterior for each in (copied, tmp_path / "whole")))


def test_a_posterior_that_is_missing_or_changed_is_named(copied, capsys):
    fit = torchbnp.load(copied)
    fit.posterior["means"][0, 0] += 1
    fit.save(copied / "posterior.nc")
    assert run(copied / "config.yaml", "--resume") == 2
    assert "posterior.nc that holds its draws has changed" in capsys.readouterr().err
    (copied / "posterior.nc").unlink()
    assert run(copied / "config.yaml", "--resume") == 2
    assert "posterior.nc, which is missing" in capsys.readouterr().err


def test_tensorboard_has_every_early_step_and_ever_fewer_later_ones(finished):
    steps = [event.step for event in board_of(finished).Scalars("trace_log_joint/chain_0")]
    assert steps[:200] == list(range(1, 201))
    assert steps[-100:] == list(range(812, 1011, 2))
