"""Generic functions on states: nested frozen records of tensors."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def map_tensors(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    """Apply `function` to every tensor of a record, leaving its other fields as they are."""
    return _map_named(lambda _, tensor: function(tensor), record, "")


def to_device(record: Record, device: torch.device | str) -> Record:
    return map_tensors(lambda tensor: tensor.to(device), record)


def flatten(record: Any) -> dict[str, Tensor]:
    """A record's tensors under dotted names."""
    named: dict[str, Tensor] = {}
    _map_named(named.setdefault, record, "")
    return named


def unflatten(named: Mapping[str, Tensor], like: Record) -> Record:
    """The record with the structure of `like` and the tensors that `flatten` named."""
    return _map_named(lambda name, _: named[name], like, "")


def concatenate(records: Sequence[Record], axis: int) -> Record:
    """Join records of one structure, tensor by tensor."""
    parts = [flatten(record) for record in records]
    return _map_named(lambda name, _: torch.cat([part[name] for part in parts], axis), records[0], "")


def _map_named(function: Callable[[str, Tensor], Tensor], record: Any, name: str) -> Any:
    if isinstance(record, Tensor):
        return function(name, record)
    prefix = f"{name}." if name else ""
    if isinstance(record, dict):
        return {key: _map_named(function, value, f"{prefix}{key}") for key, value in record.items()}
    if hasattr(record, "_fields"):
        return type(record)(*(_map_named(function, getattr(record, f), prefix + f) for f in record._fields))
    if not dataclasses.is_dataclass(record) or isinstance(record, type):
        return record
    fields = (field.name for field in dataclasses.fields(record))
    return dataclasses.replace(record, **{f: _map_named(function, getattr(record, f), prefix + f) for f in fields})
