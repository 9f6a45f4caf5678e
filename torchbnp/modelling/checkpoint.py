"""Checkpoints: one safetensors file, replaced atomically, with a checksum."""

import json
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from torchbnp.base.errors import InputError
from torchbnp.base.files import replacing
from torchbnp.base.named import Named

FORMAT = 2
# The states' fields that format 1 named otherwise.
_RENAMED = {"law": "hyper", "mean_law": "mean_hyper"}


@dataclass(frozen=True)
class Checkpoint:
    tensors: Named
    data_digest: str
    device_type: str
    seconds: float  # spent sampling so far

    def write(self, path: Path) -> None:
        tensors = {name: tensor.contiguous() for name, tensor in self.tensors.items()}
        facts = {"data_digest": self.data_digest, "device_type": self.device_type, "seconds": self.seconds}
        metadata = {"format": str(FORMAT), "checksum": _checksum(tensors), "facts": json.dumps(facts)}
        with replacing(path) as partial:
            try:
                save_file(tensors, partial, metadata)
            except SafetensorError as error:
                raise OSError(f"{path}: {error}") from error

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata()
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
            if int(metadata["format"]) > FORMAT:
                raise InputError(
                    f"{path} has format {metadata['format']}; upgrade torchbnp, which reads up to {FORMAT}"
                )
            if metadata["checksum"] == _checksum(tensors):
                return cls(_migrated(tensors, int(metadata["format"])), **json.loads(metadata["facts"]))
        except (SafetensorError, KeyError, TypeError, json.JSONDecodeError):
            pass
        raise InputError(
            f"the checkpoint {path} is damaged; restore it from a copy, or delete it to sample from the start"
        )


def _migrated(tensors: Named, stored_format: int) -> Named:
    if stored_format > 1:
        return tensors
    return {re.sub(r"\w+", lambda word: _RENAMED.get(word[0], word[0]), name): each for name, each in tensors.items()}


def _checksum(tensors: Named) -> str:
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().data, checksum)
    return f"{checksum:08x}"
