"""What TensorBoard shows. Step i is iteration i, warm-up included; the final results stand one step later."""

import math
import os
import re
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from torchbnp.experiment.config import Experiment, flatten_settings
from torchbnp.inference.diagnostics import diagnose
from torchbnp.posterior.standardised import marked

MOST_TRACED_CHAINS = 16
FLUSH_SECONDS = 3
FINAL_METRICS = ("final/max_rhat", "final/min_ess")


class Board:
    """One TensorBoard run in one folder. Opening it at a later iteration discards what was logged beyond that."""

    def __init__(self, folder: Path, experiment: Experiment, iteration: int) -> None:
        # Readers take the files in the order of their names, which hold the time in whole seconds.
        if any(path.name.startswith(f"events.out.tfevents.{int(time.time()):010d}") for path in folder.glob("*")):
            time.sleep(1)
        folder.mkdir(exist_ok=True)
        # Not a SummaryWriter, whose thread reopens the file for every event and dies noisily on a full disk.
        self._file = (folder / f"events.out.tfevents.{int(time.time()):010d}.{os.getpid()}").open("xb")
        self._records, self._flushed = RecordWriter(self._file), time.monotonic()
        first = iteration + 1 if iteration else 0
        self._write(Event(file_version="brain.Event:2"))
        self._write(Event(step=first, session_log=SessionLog(status=SessionLog.START)))
        self._chains = min(experiment.sampler.chains, MOST_TRACED_CHAINS)
        self._laid_out = iteration > 0
        indented = "".join(f"    {line}\n" for line in experiment.to_yaml().splitlines())
        self._add(summary.text("config", indented), first)
        settings = flatten_settings(experiment.to_settings())
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
        # Not add_hparams, which would open a second run in a subfolder.
        for event in summary.hparams(plain, dict.fromkeys(FINAL_METRICS, 0.0))[:2]:
            self._add(event, first)

    def iteration(
        self, step: int, scalars: Mapping[str, Tensor], statistics: Mapping[str, Tensor], rate: float
    ) -> None:
        """Log one value per chain of each scalar and statistic, and the chain-sweeps per second."""
        traces = {_tag(marked(name)): values for name, values in scalars.items()} | {"log_joint": statistics["lp"]}
        if not self._laid_out:
            charts = {name: ["Multiline", [f"^trace_{re.escape(name)}/"]] for name in traces}
            self._add(summary.custom_scalars({"All chains": charts}), 0)
            self._laid_out = True
        values = {
            f"trace_{name}/chain_{chain}": value
            for name, chains in traces.items()
            for chain, value in enumerate(chains[: self._chains].tolist())
        }
        values |= {name.replace("_", "/", 1): float(v.mean()) for name, v in statistics.items() if name != "lp"}
        self.scalars(step, values | {"throughput/chain_sweeps_per_second": rate})

    def diagnostics(self, step: int, draws: Mapping[str, Tensor]) -> None:
        """R-hat, ESS and a histogram of each scalar's (chain, draw) values so far."""
        found = diagnose(torch.stack(list(draws.values()), -1))
        for measure, values in {"rhat": found.rhat, "ess_bulk": found.ess, "ess_tail": found.ess_tail}.items():
            self.scalars(step, {f"{measure}/{_tag(name)}": v for name, v in zip(draws, values.tolist(), strict=True)})
        for name, values in draws.items():
            self._add(summary.histogram(f"posterior/{_tag(marked(name))}", values.flatten(), "sturges"), step)

    def final(self, step: int, convergence: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        verdict = {name: convergence[name.removeprefix("final/")] for name in FINAL_METRICS}
        known = {name: value for name, value in verdict.items() if value is not None}
        self.scalars(step, known | {f"final/{name}": value for name, value in metrics.items()})

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """One event for them all: `add_scalar` would cost one each."""
        self._add(
            Summary(value=[{"tag": tag, "simple_value": v} for tag, v in values.items() if math.isfinite(v)]), step
        )

    def figure(self, step: int, name: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])  # from the header
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._add(Summary(value=[Summary.Value(tag=f"figures/{_tag(name)}", image=image)]), step)

    def flush(self) -> None:
        self._file.flush()
        self._flushed = time.monotonic()

    def close(self) -> None:
        self._file.close()

    def _add(self, event: Any, step: int) -> None:
        self._write(Event(step=step, summary=event))
        if time.monotonic() > self._flushed + FLUSH_SECONDS:
            self.flush()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())


def _tag(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")
