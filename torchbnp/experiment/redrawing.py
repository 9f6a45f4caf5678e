"""Drawing a finished run's figures and report again, without sampling."""

import json
from pathlib import Path

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.experiment import outputs
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.groups import write_comparison
from torchbnp.experiment.sources import add_truth
from torchbnp.modelling.loading import load
from torchbnp.modelling.presenting import all_charts, all_results
from torchbnp.reporting.results import Tables

# Tables that the stored draws cannot give again.
OF_REFITS = ("holdout", "comparison", "retrospective", "mohns_rho", "maturity_ogive")


def redraw(path: Path, vector: str | None) -> Tables:
    """The tables and summary.json stay as they are."""
    folder = RunFolder(path)
    if not (folder.config.is_file() and folder.summary.is_file()):
        remedy = "; finish it with --resume" if folder.config.is_file() else ""
        raise InputError(f"{path} is not the folder of a finished run{remedy}")
    try:
        summary = json.loads(folder.summary.read_text("utf-8"))
    except ValueError as error:
        raise InputError(f"{folder.summary} is damaged ({error}); --resume writes it again") from None
    changes = {"figures": True} | ({"vector_figures": vector} if vector else {})
    experiment = load_experiment(folder.config).model_copy(update=changes)
    with folder.claimed(resume=True):
        if experiment.by:
            groups = [(each["group"], redraw(path / Path(each["folder"]).name, vector)) for each in summary["groups"]]
            stored_differences = path / "tables" / "differences.csv"
            differences = pd.read_csv(stored_differences) if stored_differences.is_file() else None
            write_comparison(experiment, folder, summary, groups, differences)
            return {}
        fit = load(path)
        results = all_results(fit, experiment.interval)
        stored = {name: path / "tables" / f"{name}.csv" for name in OF_REFITS}
        results.tables |= {name: pd.read_csv(file) for name, file in stored.items() if file.is_file()}
        add_truth(experiment, results)
        results.metrics = {
            name: value for name, value in summary["metrics"].items() if value is not None
        } | results.metrics
        figures = outputs.write_figures(
            folder, experiment, all_charts(fit, results.tables, experiment.interval), summary
        )
        outputs.write_report(folder, experiment, fit, results, summary, figures)
    return results.tables
