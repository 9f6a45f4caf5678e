"""Writing one TensorBoard run's events."""

import math
import os
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import google_crc32c
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary

PREFIX = "events.out.tfevents."
HEADER, FOOTER = 12, 4  # bytes around each event: its length with a checksum, and its own checksum


class EventFile:
    """Events begin at step `first`. Any that the folder holds from there on are removed.

    Not a SummaryWriter, whose thread reopens the file for every event and dies noisily on a full disk.
    """

    def __init__(self, folder: Path, first: int) -> None:
        folder.mkdir(exist_ok=True)
        # Readers take the files in the order of their names, which hold the time in whole seconds.
        earlier = sorted(folder.glob(f"{PREFIX}*"))
        seconds = max([int(time.time()), *(int(path.name.split(".")[3]) + 1 for path in earlier)])
        for path in earlier:
            _cut_from(path, first)
        self._file = (folder / f"{PREFIX}{seconds:010d}.{os.getpid()}").open("xb")
        self._write(Event(file_version="brain.Event:2"))
        self._write(Event(step=first, session_log=SessionLog(status=SessionLog.START)))

    def add(self, step: int, summary: Any) -> None:
        self._write(Event(step=step, summary=summary))

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """One event for them all: `add_scalar` would cost one each."""
        finite = [{"tag": tag, "simple_value": value} for tag, value in values.items() if math.isfinite(value)]
        self.add(step, Summary(value=finite))

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        content = event.SerializeToString()
        self._file.write(_checked(struct.pack("<Q", len(content))) + _checked(content))


def _checked(content: bytes) -> bytes:
    """With TFRecord's masked checksum. TensorBoard's own writer takes it in Python, at a millisecond an iteration."""
    checksum = google_crc32c.value(content)
    return content + struct.pack("<I", ((checksum >> 15 | checksum << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def _cut_from(path: Path, step: int) -> None:
    """TensorBoard's default loader ignores a session's start, and would still show those steps. A torn end goes too."""
    content, kept = path.read_bytes(), 0
    while kept + HEADER <= len(content):
        end = kept + HEADER + struct.unpack_from("<Q", content, kept)[0] + FOOTER
        try:
            if end > len(content) or Event.FromString(content[kept + HEADER : end - FOOTER]).step >= step:
                break
        except DecodeError:
            break
        kept = end
    if kept:
        os.truncate(path, kept)
    else:
        path.unlink()
