"""Opening a saved fit."""

from pathlib import Path
from typing import Any

from torchbnp.data.structures.row_labels import stored_index
from torchbnp.errors import InputError
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.model import model_type
from torchbnp.modelling.problem import Source
from torchbnp.posterior.storage import read_groups


def load(path: str | Path) -> Fit:
    """Open a run folder, or a file written by `Fit.save`."""
    path = Path(path)
    if path.is_dir() and not (path / "posterior.nc").exists() and (inner := sorted(path.glob("*/posterior.nc"))):
        raise InputError(f"{path} holds several runs; open one of them, such as {inner[0].parent}")
    groups, settings = read_groups(path / "posterior.nc" if path.is_dir() else path)
    model_settings: dict[str, Any] = settings["model"]
    model = model_type(model_settings["kind"])(**model_settings)
    index = stored_index(groups["row_labels"]) if "row_labels" in groups else None
    problem = model._restore(groups, Source(**settings["source"], index=index))
    return problem.make_fit(groups["posterior"], groups["sample_stats"])
