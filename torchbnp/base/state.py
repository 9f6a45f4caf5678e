"""Generic functions on states: nested frozen records of tensors."""

import dataclasses
import functools
from collections import defaultdict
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


def copied(record: Record) -> Record:
    """With contiguous copies of its tensors."""
    copy = map_tensors(lambda tensor: tensor.new_empty(tensor.shape), record)
    copy_into(copy, record)
    return copy


def copy_into(targets: Any, sources: Any) -> None:
    """Between records of one structure. A GPU takes a launch for each dtype."""
    pairs, named = defaultdict(list), flatten(sources)
    for name, target in flatten(targets).items():
        pairs[target.dtype].append((target, named[name]))
    for alike in pairs.values():
        torch._foreach_copy_([target for target, _ in alike], [source for _, source in alike])


def flatten(record: Any) -> dict[str, Tensor]:
    """A record's tensors under dotted names."""
    named: dict[str, Tensor] = {}
    _collect(record, "", named)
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
    fields = _fields_of(type(record))
    if not fields:
        return record
    return type(record)(**{field: _map_named(function, getattr(record, field), prefix + field) for field in fields})


def _collect(record: Any, name: str, named: dict[str, Tensor]) -> None:
    if isinstance(record, Tensor):
        named[name] = record
        return
    prefix = f"{name}." if name else ""
    for key in record if isinstance(record, dict) else _fields_of(type(record)):
        _collect(record[key] if isinstance(record, dict) else getattr(record, key), f"{prefix}{key}", named)


def _find_fields(kind: type) -> tuple[str, ...]:
    """Of a dataclass or a named tuple. Anything else has none."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ())


_fields_of: Callable[[Any], tuple[str, ...]] = functools.cache(_find_fields)
