"""Fits on disk: one NetCDF file in ArviZ's layout. It holds numbers and text only, so opening it runs no code."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from torchbnp.base.errors import InputError
from torchbnp.base.files import replacing

FORMAT = 1
SMALLEST_COMPRESSED = 2**18  # bytes in a variable

Groups = Mapping[str, xr.Dataset]


def write_groups(path: Path, groups: Groups, settings: Mapping[str, Any]) -> None:
    root = xr.Dataset(attrs={"torchbnp_format": FORMAT, "torchbnp_settings": json.dumps(settings)})
    # Made in memory, since HDF5 can crash the process if the disk fills while it writes.
    content = io.BytesIO()
    encoding = {f"/{name}": _compression(group) for name, group in groups.items()}
    xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path) as partial:
        partial.write_bytes(content.getbuffer())


def _compression(group: xr.Dataset) -> dict[Any, Any]:
    """NetCDF's own, which loses nothing and which every reader undoes."""
    large = [name for name, each in group.items() if each.nbytes >= SMALLEST_COMPRESSED and each.dtype.kind in "fi"]
    return {name: {"zlib": True, "shuffle": True, "complevel": 1} for name in large}


def read_groups(path: Path) -> tuple[Groups, dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"there is no saved fit at {path}; a run that was stopped early needs --resume first")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            attributes = tree.attrs
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not a NetCDF file: {error}") from None
    if "torchbnp_format" not in attributes:
        raise InputError(f"{path} was not saved by torchbnp")
    if attributes["torchbnp_format"] > FORMAT:
        raise InputError(
            f"{path} has format {attributes['torchbnp_format']}; upgrade torchbnp, which reads up to {FORMAT}"
        )
    return groups, json.loads(attributes["torchbnp_settings"])
