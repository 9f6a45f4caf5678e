"""Checkpoints: one safetensors file, replaced atomically, with a checksum.

That of a finished run is compact. It leaves the draws that the run's posterior file holds to that file, and compresses
any others.
"""

import json
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.files import replacing
from torchbnp.base.named import Named
from torchbnp.posterior.storage import read_groups

PLAIN_FORMAT, FORMAT = 2, 3  # the latter for a compact one
SMALLEST_COMPACTED = 2**18  # bytes in a tensor
POSTERIOR_FILE, _DRAWS = "posterior.nc", "posterior/"
# The states' fields that format 1 named otherwise.
_RENAMED = {"law": "hyper", "mean_law": "mean_hyper"}


@dataclass(frozen=True)
class Checkpoint:
    tensors: Named
    data_digest: str
    device_type: str
    seconds: float  # spent sampling so far

    def write(self, path: Path) -> None:
        self._write(path, {}, {})

    def write_compactly(self, path: Path, posterior: xr.Dataset | None) -> None:
        """posterior: as the run's posterior file has it, if that is this checkpoint's."""
        packed, layouts = {}, {}
        for name, tensor in self.tensors.items():
            if tensor.nbytes >= SMALLEST_COMPACTED:
                values, stored = tensor.contiguous().numpy(), _among(posterior, name)
                layouts[name] = {"shape": values.shape, "dtype": str(values.dtype)}
                if stored is None or not np.array_equal(values, stored, equal_nan=True):
                    packed[name] = _packed(values)
        if layouts:
            self._write(path, packed, layouts)

    def _write(self, path: Path, packed: Named, layouts: dict[str, Any]) -> None:
        tensors = {name: tensor.contiguous() for name, tensor in self.tensors.items()}
        facts = {"data_digest": self.data_digest, "device_type": self.device_type, "seconds": self.seconds}
        metadata = {"format": str(PLAIN_FORMAT), "checksum": _checksum(tensors), "facts": json.dumps(facts)}
        metadata |= {"format": str(FORMAT), "compacted": json.dumps(layouts)} if layouts else {}
        with replacing(path) as partial:
            try:
                save_file({name: t for name, t in tensors.items() if name not in layouts} | packed, partial, metadata)
            except SafetensorError as error:
                raise OSError(f"{path}: {error}") from error

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        beside = ""
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata()
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
            if int(metadata["format"]) > FORMAT:
                raise InputError(
                    f"{path} has format {metadata['format']}; upgrade torchbnp, which reads up to {FORMAT}"
                )
            layouts = json.loads(metadata.get("compacted", "{}"))
            tensors |= {name: _unpacked(tensors[name], **layouts[name]) for name in layouts.keys() & tensors.keys()}
            if left_out := {name: layout["shape"] for name, layout in layouts.items() if name not in tensors}:
                beside = f", or the {POSTERIOR_FILE} that holds its draws has changed"
                tensors |= _from_posterior(path, left_out)
            if metadata["checksum"] == _checksum(tensors):
                return cls(_migrated(tensors, int(metadata["format"])), **json.loads(metadata["facts"]))
        except (SafetensorError, KeyError, TypeError, json.JSONDecodeError, zlib.error):
            pass
        raise InputError(
            f"the checkpoint {path} is damaged{beside}; restore it from a copy, or delete it to sample from the start"
        )


def _among(posterior: xr.Dataset | None, name: str) -> np.ndarray | None:
    variable = name.removeprefix(_DRAWS)
    is_there = posterior is not None and name.startswith(_DRAWS) and variable in posterior
    return posterior[variable].to_numpy() if posterior is not None and is_there else None


def _from_posterior(path: Path, shapes: dict[str, list[int]]) -> Named:
    """A posterior that has since grown still begins with the same draws."""
    if not (file := path.parents[1] / POSTERIOR_FILE).is_file():
        raise InputError(
            f"the checkpoint {path} keeps its draws in {file}, which is missing; restore that, or delete the "
            "checkpoint to sample from the start"
        )
    posterior = read_groups(file)[0]["posterior"]
    return {
        name: torch.tensor(posterior[name.removeprefix(_DRAWS)].to_numpy()[:, : shape[1]]).contiguous()
        for name, shape in shapes.items()
    }


def _packed(values: np.ndarray) -> Tensor:
    """The values' first bytes come first, and so on, which compresses better."""
    by_byte = values.reshape(-1, 1).view(np.uint8).T.tobytes()
    return torch.frombuffer(bytearray(zlib.compress(by_byte, 1)), dtype=torch.uint8)


def _unpacked(packed: Tensor, shape: list[int], dtype: str) -> Tensor:
    by_byte = np.frombuffer(zlib.decompress(packed.numpy().data), np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    return torch.from_numpy(by_byte.T.copy().view(dtype).reshape(shape))


def _migrated(tensors: Named, stored_format: int) -> Named:
    if stored_format > 1:
        return tensors
    return {re.sub(r"\w+", lambda word: _RENAMED.get(word[0], word[0]), name): each for name, each in tensors.items()}


def _checksum(tensors: Named) -> str:
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().data, checksum)
    return f"{checksum:08x}"
