"""A sampler's snapshot within a saved fit. The draws that the file holds anyway are not stored again."""

import json

import numpy as np
import torch
import xarray as xr

from torchbnp.base.named import Named
from torchbnp.posterior.storage import Groups

SAMPLER_GROUP = "sampler_state"
_HOMES = {"posterior": "posterior", "statistics": "sample_stats"}


def sampler_to_dataset(snapshot: Named, groups: Groups) -> xr.Dataset:
    """Tensors are flattened and numbered, since NetCDF takes neither their names nor axes of length 0."""
    variables, entries = {}, list[dict[str, object]]()
    for name, tensor in snapshot.items():
        values, stored = tensor.numpy(), _in_groups(name, groups)
        is_stored = stored is not None and np.array_equal(values, stored, equal_nan=True)
        if values.size and not is_stored:
            variables[f"tensor_{len(entries)}"] = f"entry_{len(entries)}", values.ravel()
        entries.append({"name": name, "shape": values.shape, "dtype": str(values.dtype), "is_stored": is_stored})
    variables["entries"] = "byte", np.frombuffer(json.dumps(entries).encode(), np.uint8)
    return xr.Dataset(variables)


def stored_snapshot(groups: Groups) -> Named:
    dataset, snapshot = groups[SAMPLER_GROUP], {}
    for number, entry in enumerate(json.loads(dataset["entries"].to_numpy().tobytes())):
        values = _in_groups(entry["name"], groups) if entry["is_stored"] else dataset.get(f"tensor_{number}")
        values = np.empty(0) if values is None else values
        snapshot[entry["name"]] = torch.from_numpy(np.array(values, entry["dtype"]).reshape(entry["shape"]))
    return snapshot


def _in_groups(name: str, groups: Groups) -> np.ndarray | None:
    kind, _, variable = name.partition("/")
    return groups[_HOMES[kind]][variable].to_numpy() if kind in _HOMES and variable in groups[_HOMES[kind]] else None
