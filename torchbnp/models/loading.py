"""Opening a saved fit."""

from pathlib import Path
from typing import Any

from torchbnp.models.base import model_type
from torchbnp.models.fit import Fit
from torchbnp.models.problem import Source
from torchbnp.posterior.storage import read_groups


def load(path: str | Path) -> Fit:
    """Open a run folder, or a file written by `Fit.save`."""
    path = Path(path)
    groups, settings = read_groups(path / "posterior.nc" if path.is_dir() else path)
    model_settings: dict[str, Any] = settings["model"]
    model = model_type(model_settings["kind"])(**model_settings)
    problem = model._restore(groups, Source(**settings["source"]))
    return problem.make_fit(groups["posterior"], groups["sample_stats"])
