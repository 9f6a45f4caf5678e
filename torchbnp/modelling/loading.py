"""Opening a saved fit."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from torchbnp.base.errors import InputError
from torchbnp.base.named import Named
from torchbnp.data.structures.row_labels import stored_index
from torchbnp.modelling.checkpoint import Checkpoint
from torchbnp.modelling.registry import model_type
from torchbnp.modelling.source import Source
from torchbnp.modelling.stored_sampler import SAMPLER_GROUP, stored_snapshot
from torchbnp.posterior.storage import read_groups

CHECKPOINT = Path("checkpoint", "main.safetensors")  # within a run folder


def load(path: str | Path) -> Any:
    """Open a run folder, or a file written by `Fit.save`.

    It runs no code, so define any model, component or weights of your own first.

    path: of the folder or file.

    Returns the fit of its model.

    >>> torchbnp.Mixture().fit(torchbnp.example_data("galaxy")).save("galaxy.nc")
    >>> torchbnp.load("galaxy.nc")
    """
    path = Path(path)
    if path.is_dir() and not (path / "posterior.nc").exists() and (inner := sorted(path.glob("*/posterior.nc"))):
        raise InputError(f"{path} holds several runs; open one of them, such as {inner[0].parent}")
    groups, settings = read_groups(path / "posterior.nc" if path.is_dir() else path)
    model = _stored_model(path, settings)
    index = stored_index(groups["row_labels"]) if "row_labels" in groups else None
    problem_type = model.problem_type()
    data = problem_type.data_type.from_groups(groups, model)
    problem = problem_type(model, data, Source(**settings["source"], index=index))
    fit = model.fit_type()(problem, groups["posterior"], groups["sample_stats"])
    fit.run = settings.get("run", {})
    if SAMPLER_GROUP in groups:
        fit._snapshot = partial(stored_snapshot, groups)
        fit._extend = partial(_extended, problem, fit.run, fit._snapshot)
    elif (checkpoint := path / CHECKPOINT).is_file() and (summary := path / "summary.json").is_file():
        run = json.loads(summary.read_text())["run"] | fit.run
        fit._extend = partial(_extended, problem, run, partial(_snapshot_in, checkpoint))
    return fit


def _extended(*arguments: Any) -> Any:
    from torchbnp.modelling.interactive import extend_stored  # which few loaded fits need

    return extend_stored(*arguments)


def _snapshot_in(checkpoint: Path) -> Named:
    return Checkpoint.read(checkpoint).tensors


def _stored_model(path: Path, settings: dict[str, Any]) -> Any:
    try:
        kind = model_type(settings["model"]["kind"])
        return kind(**{**kind.before_correction, **settings["model"]})
    except InputError as error:
        if not (imports := settings.get("imports")):
            raise
        raise InputError(f"cannot open {path}, which needs code from {' and '.join(imports)}:\n{error}") from None
