"""What TensorBoard shows. Step i is iteration i, warm-up included; the final results stand one step later."""

import math
import re
import struct
import time
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard import summary

from torchbnp.base.options import flatten_settings
from torchbnp.base.yaml_text import block_text
from torchbnp.inference.diagnostics import diagnose
from torchbnp.posterior.standardised import marked
from torchbnp.reporting.event_files import EventFile

MOST_TRACED_CHAINS = 16
MOST_OVERLAID_CHAINS = 6  # TensorBoard has seven colours, and the main run takes one
FLUSH_SECONDS = 3
UNTHINNED_VALUES, FEWEST_UNTHINNED = 10_000, 48  # so many values, and at least so many iterations, are all logged


class Board:
    """A main run, and within it one for each of the first chains, since TensorBoard gives colours to runs alone.

    Opening it at a later iteration discards what was logged beyond that.
    """

    def __init__(self, folder: Path, settings: dict[str, Any], chains: int, iteration: int) -> None:
        first, overlaid = iteration + 1 if iteration else 0, min(chains, MOST_OVERLAID_CHAINS)
        self._main = EventFile(folder, first)
        self._overlays = [EventFile(folder / f"chain_{chain}", first) for chain in range(overlaid)]
        self._settings, self._flushed = flatten_settings(settings), time.monotonic()
        self._tags: dict[str, str] = {}
        indented = "".join(f"    {line}\n" for line in block_text(settings).splitlines())
        self._main.add(first, summary.text("config", indented))

    def iteration(
        self, step: int, scalars: Mapping[str, Tensor], statistics: Mapping[str, Tensor], rate: float
    ) -> None:
        """Log one value per chain of each scalar and statistic, and the chain-sweeps per second.

        After the first iterations, each doubling of their number adds only half as many points as those had.
        """
        unthinned = max(FEWEST_UNTHINNED, UNTHINNED_VALUES // (len(self._overlays) * 2 * (len(scalars) + 1)))
        if step > unthinned and step % 2 ** math.ceil(math.log2(step / unthinned)):
            return
        named = {self._tag(marked(name)): values for name, values in scalars.items()} | {"log_joint": statistics["lp"]}
        traces = {name: values[:MOST_TRACED_CHAINS].tolist() for name, values in named.items()}
        for chain, overlay in enumerate(self._overlays):
            overlay.scalars(step, {f"all_chains/{name}": values[chain] for name, values in traces.items()})
        values = {f"trace_{name}/chain_{c}": value for name, each in traces.items() for c, value in enumerate(each)}
        values |= {name.replace("_", "/", 1): float(v.mean()) for name, v in statistics.items() if name != "lp"}
        self.scalars(step, values | {"throughput/chain_sweeps_per_second": rate})

    def diagnostics(self, step: int, draws: Mapping[str, Tensor]) -> None:
        """R-hat, ESS and a histogram of each scalar's (chain, draw) values so far, of those that it can hold."""
        found = diagnose(torch.stack(list(draws.values()), -1))
        for measure, values in {"rhat": found.rhat, "ess_bulk": found.ess, "ess_tail": found.ess_tail}.items():
            self.scalars(
                step, {f"{measure}/{self._tag(name)}": v for name, v in zip(draws, values.tolist(), strict=True)}
            )
        for name, values in draws.items():
            if len(finite := values[values.float().isfinite()]):
                self._main.add(step, summary.histogram(f"posterior/{self._tag(marked(name))}", finite, "sturges"))

    def final(self, step: int, convergence: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """HParams reads only its first list of metrics, so it is told of the run now that they are all known."""
        verdict = {name: convergence[name] for name in ("max_rhat", "min_ess") if convergence[name] is not None}
        values = {f"final/{name}": value for name, value in (verdict | dict(metrics)).items()}
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in self._settings.items()}
        for event in summary.hparams(plain, values):  # not add_hparams, which would open another run
            self._main.add(step, event)
        self.scalars(step, values)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        self._main.scalars(step, values)
        if time.monotonic() > self._flushed + FLUSH_SECONDS:
            self.flush()

    def figure(self, step: int, name: str, png: bytes) -> None:
        from torchbnp.plots.chart import for_screens  # which loads matplotlib

        width, height = struct.unpack(">II", png[16:24])  # from the header
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=for_screens(png))
        self._main.add(step, Summary(value=[Summary.Value(tag=f"figures/{_plain(name)}", image=image)]))

    def flush(self) -> None:
        for file in (self._main, *self._overlays):
            file.flush()
        self._flushed = time.monotonic()

    def close(self) -> None:
        for file in (self._main, *self._overlays):
            file.close()

    def _tag(self, name: str) -> str:
        """Names that differ only in their signs, such as B+ and B-, are told apart by a number."""
        if name not in self._tags:
            plain = _plain(name)
            numbered = (plain if number == 1 else f"{plain}_{number}" for number in count(1))
            self._tags[name] = next(tag for tag in numbered if tag not in self._tags.values())
        return self._tags[name]


def _plain(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")
