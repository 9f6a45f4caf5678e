"""The command, on a user's small file."""

import errno
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest
import torch
import xarray as xr
from filelock import FileLock
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import torchbnp
from tests.fish import small_survey
from tests.runs import board_of, run, summary_of, table_of
from torchbnp.experiment.folder import RunFolder
from torchbnp.reporting.board import Board

PLAIN = ("--set", "figures=false")
EXPERIMENT = """
title: Fish <script>alert(1)</script>
data: fish.csv
model:
  kind: dynamic_ordinal
  time: year
  response: maturity
  levels: {young: 1, grown: [2, 3]}
  covariates: {length: continuous}
  truncation: 8
sampler: {chains: 2, warmup: 20, draws: 120, thin: 1}
holdout: {fraction: 0.25}
checkpoint_seconds: 0.1
"""


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    frame = small_survey()
    frame.assign(length=frame["length"] / 10).to_csv(folder / "fish.csv", index=False)
    (folder / "fish.yaml").write_text(EXPERIMENT)
    return folder / "fish.yaml"


@pytest.fixture(scope="module")
def finished(experiment):
    assert run(experiment, "--out", experiment.parent / "run") == 0
    return experiment.parent / "run"


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def assert_same_run(folder, finished):
    xr.testing.assert_identical(torchbnp.load(folder).posterior, torchbnp.load(finished).posterior)
    for name in ("ordinal_probabilities", "holdout"):
        assert table_of(folder, name).equals(table_of(finished, name))
    traces = [board_of(each).Scalars("trace_log_joint/chain_1") for each in (folder, finished)]
    assert [event.step for event in traces[0]] == list(range(1, 141))
    assert [event.value for event in traces[0]] == [event.value for event in traces[1]]


def test_the_run_folder(finished):
    summary = summary_of(finished)
    assert (summary["format"], summary["model"], summary["run"]["kernels"]) == (1, "dynamic_ordinal", "numba")
    assert (summary["data"]["simulated"], summary["data"]["rows_read"], summary["data"]["rows_used"]) == (
        False,
        240,
        240,
    )
    assert set(summary["estimates"]["concentration"]) >= {"mean", "sd", "lower", "upper", "mcse", "rhat", "ess"}
    assert summary["metrics"]["holdout_rows"] == len(table_of(finished, "holdout")) == pytest.approx(60, abs=2)

    curves = table_of(finished, "ordinal_probabilities")
    assert set(curves["level"]) == {"young", "grown"}
    assert curves["value"].between(10, 70).all()
    assert summary["convergence"]["max_rhat"] >= curves["rhat"].max() - 1e-9
    assert list(table_of(finished, "density"))[:6] == ["time", "variable", "value", "mean", "lower", "upper"]
    assert torchbnp.load(finished).estimates()["mean"][0] == summary["estimates"]["concentration"]["mean"]

    report = (finished / "report.html").read_text()
    assert report.count("data:image/png") == len(list((finished / "figures").glob("*.png"))) > 5
    assert "<script>" not in report
    assert "simulated" not in report


def test_tensorboard_has_a_run_with_everything_and_one_for_each_chain(finished):
    assert {path.name for path in (finished / "tensorboard").iterdir() if path.is_dir()} == {"chain_0", "chain_1"}
    own, shared = (
        board_of(finished, "chain_1").Scalars("all_chains/clusters"),
        board_of(finished).Scalars("trace_clusters/chain_1"),
    )
    assert [(event.step, event.value) for event in own] == [(event.step, event.value) for event in shared]
    tags = board_of(finished).Tags()
    expected = {"trace_clusters/chain_0", "trace_log_joint/chain_1", "acceptance/label_swap", "rhat/concentration"}
    assert expected | {"ess_tail/clusters", "throughput/chain_sweeps_per_second"} <= set(tags["scalars"])
    assert "posterior/concentration" in tags["histograms"]
    assert "figures/ordinal_probabilities_length" in tags["images"]
    assert "config/text_summary" in tags["tensors"]
    content = board_of(finished).PluginTagToContent("hparams")["_hparams_/experiment"]
    sortable = {info.name.tag for info in HParamsPluginData.FromString(content).experiment.metric_infos}
    assert {"final/lpml", "final/holdout_log_score", "final/max_rhat"} <= sortable <= set(tags["scalars"])


def test_a_histogram_leaves_out_infinite_values(tmp_path):
    with closing(Board(tmp_path / "tensorboard", {}, 2, 0)) as board:
        values = torch.arange(40.0).double().view(2, 20)
        board.diagnostics(1, {"some": 1 / values, "all": torch.inf + values})
    assert board_of(tmp_path).Tags()["histograms"] == ["posterior/some"]
    assert board_of(tmp_path).Histograms("posterior/some")[0].histogram_value.num == 39


def test_a_finished_run_can_be_extended(experiment, finished, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(experiment, "--set", "sampler.draws=9", *PLAIN) == 0
    (folder,) = (tmp_path / "runs").iterdir()
    printed = capsys.readouterr().out
    assert "NOT CONVERGED" in printed
    assert f"Report: runs/{folder.name}/report.html" in printed
    assert "NOT CONVERGED" in (folder / "report.html").read_text()
    assert run(experiment, "--resume", *PLAIN) == 0
    assert_same_run(folder, finished)
    # As the default loader reads them, which heeds no mark of a restart.
    events = [
        event
        for path in sorted((folder / "tensorboard").glob("events*"))
        for event in LegacyEventFileLoader(str(path)).Load()
    ]
    assert [event.step for event in events for value in event.summary.value if value.tag == "final/max_rhat"] == [141]


def test_one_flag_starts_a_run_or_continues_it(experiment, finished, tmp_path, capsys):
    assert run(experiment, "--start-or-resume") == 2
    assert "needs --out" in capsys.readouterr().err
    for draws in (9, 120):
        assert (
            run(experiment, "--out", tmp_path / "run", "--start-or-resume", "--set", f"sampler.draws={draws}", *PLAIN)
            == 0
        )
    assert_same_run(tmp_path / "run", finished)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_serves_with_a_warning(copied, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "not supported")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="without locks"), RunFolder(copied).claimed(resume=True):
        pass


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_a_stopped_run_resumes_bit_for_bit(experiment, finished, tmp_path, number):
    folder = tmp_path / "run"
    command = [sys.executable, "-m", "torchbnp.run", experiment, "--out", folder, *PLAIN]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (folder / "checkpoint" / "main.safetensors").exists():
            time.sleep(0.01)
        time.sleep(0.2)  # so that TensorBoard is ahead of the checkpoint
        process.send_signal(number)
        said = process.communicate()[1]
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert number == signal.SIGKILL or "--resume" in said
    assert not (folder / "summary.json").exists()
    assert run(folder / "config.yaml", "--resume") == 0
    assert_same_run(folder, finished)


def test_an_older_checkpoint_discards_the_later_tensorboard_steps(experiment, finished, copied, tmp_path):
    assert run(experiment, "--out", tmp_path / "early", "--set", "sampler.draws=30", *PLAIN) == 0
    shutil.copy(tmp_path / "early" / "checkpoint" / "main.safetensors", copied / "checkpoint")
    assert run(copied / "config.yaml", "--resume", *PLAIN) == 0
    assert_same_run(copied, finished)


def refused(capsys, *arguments):
    assert run(*arguments) == 2
    return capsys.readouterr().err


def test_an_existing_run_is_never_changed_by_a_refusal(experiment, copied, tmp_path, capsys):
    before = {path: path.read_bytes() for path in copied.rglob("*.*")}
    resume = (experiment, "--out", copied, "--resume")
    small_survey(200).to_csv(tmp_path / "other.csv")
    assert "is not empty" in refused(capsys, experiment, "--out", copied)
    assert "model.truncation: 8 before, 9 now" in refused(capsys, *resume, "--set", "model.truncation=9")
    assert "fewer draws than the 120" in refused(capsys, *resume, "--set", "sampler.draws=50")
    assert "have changed" in refused(capsys, *resume, "--data", tmp_path / "other.csv")
    with FileLock(copied / "checkpoint" / "lock"):
        assert "another process" in refused(capsys, *resume)
    assert {path: path.read_bytes() for path in copied.rglob("*.*")} == before


def test_a_damaged_checkpoint_is_detected(copied, capsys):
    path = copied / "checkpoint" / "main.safetensors"
    content = path.read_bytes()
    for damaged in (content[:-100], content[:-9000] + bytes([content[-9000] ^ 1]) + content[-8999:]):
        path.write_bytes(damaged)
        assert "is damaged" in refused(capsys, copied / "config.yaml", "--resume")


def test_bad_input_makes_no_folder(experiment, tmp_path, capsys):
    out = ("--out", tmp_path / "run")
    assert "cannot read" in refused(capsys, tmp_path / "absent.yaml", *out)
    assert "cannot read" in refused(capsys, experiment, "--data", tmp_path / "absent.csv", *out)
    assert "no column 'stage'" in refused(capsys, experiment, "--set", "model.response=stage", *out)
    assert "unknown device" in refused(capsys, experiment, "--device", "gpu", *out)
    assert "no run to resume" in refused(capsys, experiment, "--resume", *out)
    assert not list(tmp_path.iterdir())


def test_a_run_too_large_for_memory_is_refused(experiment, tmp_path, capsys):
    said = refused(capsys, experiment, "--out", tmp_path / "run", "--set", "sampler.draws=1e10")
    assert "GB of memory" in said
    assert "Lower sampler.draws" in said
    assert not list(tmp_path.iterdir())


def test_an_unwritable_folder_is_named(experiment, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert "cannot write to" in refused(capsys, experiment, "--out", tmp_path / "file" / "run")


def test_a_full_disk_leaves_the_last_checkpoint(copied, capsys, monkeypatch):
    def fill_the_disk(_tensors, path, _metadata):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {path: path.read_bytes() for path in (copied / "checkpoint").iterdir()}
    monkeypatch.setattr("torchbnp.modelling.checkpoint.save_file", fill_the_disk)
    assert run(copied / "config.yaml", "--resume", "--set", "sampler.draws=121") == 1
    assert "No space left on device. To continue" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (copied / "checkpoint").iterdir()} == before
